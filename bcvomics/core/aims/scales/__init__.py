"""The scales of a questionnaire."""

from ...result import Description, Result
from .. import grouping
from ..base import Aim
from .counting import WHY_NOT_THE_PEAK, count_scales
from .fit import Scales


def describe(result: Result) -> Description:
    """It is the items that form scales."""
    described = grouping.describe(result, "scale", WHY_NOT_THE_PEAK)
    answer = described.answer.replace("have", "form", 1).replace("no scales", "no scale")
    return described._replace(subject=f"The {result.params['shape'][1]:,} items", answer=answer)


AIM = Aim(
    name="themes",
    count=count_scales,
    describe=describe,
    models=("pca",),
    why_these_models="it finds the scales of a questionnaire by PCA, and the topics of a corpus by NMF",
    refuses=grouping.REFUSED,
    fit=Scales,
    noun="scale",
    rows="people",
    curve="scores",
    rivals=("parallel_correlations", "empirical_kaiser", "velicer_map"),
)
