"""The rank at which a factorization predicts best."""

import numpy as np

from ...models import MODELS
from ...notices import count
from ...result import Description, Result, by_the_rule
from ..base import Aim
from .counting import count_predictive

_NAMES = {"pca": "principal component", "kmeans": "cluster", "nmf": "NMF component", "svd": "component", "sdd": "term"}
_CHOSEN_AS = {
    "1se": "the lowest rank that predicts about as well as the best",
    "min": "the rank that predicts best",
    "knee": "the knee, where the curve bends",
}
_ANSWERS = {
    "1se": "need {} for about the best prediction",
    "min": "are best predicted with {}",
    "knee": "have {} up to the knee of their error curve",
    "apart": "have {} apart from their shared noise",
}


def describe(result: Result) -> Description:
    """A curve of held-out errors."""
    params, ranks, rank, noun = result.params, result.ranks, result.rank, _NAMES[result.params["model"]]
    at_choice = result.error[np.searchsorted(ranks, rank)]
    share = f", or {at_choice / result.error[0]:.1%} of the error at rank {ranks[0]}" if result.error[0] > 0 else ""
    nearly = f"; rank {result.rank_1se} is within one standard error of that" * (result.rank_1se != result.rank_min)
    chosen_as = _CHOSEN_AS[params["rule"]]
    if rank < by_the_rule(result):
        chosen_as = "the components that stand apart from shared noise"
    return Description(
        title=f"{params['model']}, {chosen_as}",
        question=f"The number of {noun}s that predicts best",
        answer=_ANSWERS["apart" if rank < by_the_rule(result) else params["rule"]].format(count(rank, noun)),
        noun=noun,
        caption="The error in predicting held-out values at each number of components. Lower is better.",
        facts={
            "hold-outs": _holdouts(result),
            "ranks": f"{len(ranks)} tried, from {ranks[0]} to {ranks[-1]}",
            "prediction": f"the held-out error is least at rank {result.rank_min}{nearly}",
            "error": f"{at_choice:.4g} for each held-out value{share}",
        },
    )


def _holdouts(result: Result) -> str:
    """What was held out. The residual and the loss are named only if the user chose them."""
    params, folds, number = result.params, result.params["folds"], len(result.holdout_error)
    if folds == "speckled":
        text = f"{count(number, 'set')} of scattered values"
    else:
        text = f"{count(number, 'block')} of rows and columns"
        text += " (from {} x {} folds)".format(*folds) if not isinstance(folds, str) else ""
    text += ", each predicted from the rest" if number > 1 else ", predicted from the rest"
    if params["residual"] != MODELS[params["model"]].residuals[0]:
        text += f", with the residual {params['residual']!r}"
    return text + ", scored by the Kullback-Leibler loss" * (params["loss"] == "kl")


AIM = Aim(name="predict", count=count_predictive, describe=describe, models=tuple(MODELS))
