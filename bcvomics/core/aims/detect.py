"""The number of components that stand above the noise.

Whitened 4 x 4 folds keep a component as soon as it can be told from independent noise. Dependent noise can be
predicted too, so where the spectrum shows it, only the components that stand apart from the bulk are counted.
"""

from dataclasses import replace

import numpy as np

from ..advice import answer, dependent_columns, noise, spectrum
from ..answer.bulk import Bulk
from ..matrix.source import Source
from ..notices import Notice
from ..plan.design import DETECTION_FOLDS
from ..plan.options import Options, cannot_apply
from ..prepare.survey import Labels
from ..result import Result
from ..wording import use
from . import curve

# The range of ranks goes this far past the components that the spectrum suggests.
_FEWEST_RANKS, _RANKS_BEYOND = 10, 1.3
# From this many cells on, each hold-out is so precise that the diagonal four are enough. Every row is still used.
_LARGE_CELLS = 5e7


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the components of `source`."""
    if options.model_name not in ("pca", "svd"):
        why = "it rests on the singular values of the noise"
        raise cannot_apply(use(aim="detect"), options.model_name, why, ["pca", "svd"])
    plan = _with_fewer_holdouts(curve.plan(source, options, labels))
    options, job = plan.options, plan.job()
    notices: list[Notice] = []
    if plan.shared_level is not None:
        job = replace(job, row_level=plan.shared_level) if plan.can_free_levels else job
        notices += dependent_columns.constant_sum_notices(plan.data, mended=plan.can_free_levels)
    scorer = plan.scorer(job)

    # A masked fit has no spectrum.
    bulk = None if plan.masked else curve.bulk(plan, job, scorer)
    if bulk is not None and job.has_default_range:
        plan = _with_range_from(bulk, plan)
    scored = curve.score(plan, scorer)
    rank = scored.choices.by_rule[options.rule]
    if bulk is not None:
        rank, about_noise = _allowing_for(bulk, rank, plan)
        rank, notices = scored.at_most(rank), [*notices, *about_noise]
    if rank == scored.ranks[-1] > 0:
        notices += answer.answer_alerts(
            plan.data, plan.design, scored.ranks, scored.choices, options, has_strangers=plan.has_strangers
        )
    elif rank == 0 and len(scored.ranks) > 1:
        notices.append(answer.zero_alert(plan.data, plan.design, options, has_strangers=plan.has_strangers))
    notices += answer.convergence_alerts(scored.ranks, scored.scores.converged)
    return curve.result(plan, scored, notices, rank)


def _allowing_for(bulk: Bulk, rank: int, plan: curve.Plan) -> tuple[int, list[Notice]]:
    """The count once the spectrum has had its say, and what it shows of the noise."""
    apart = _apart_under_dependence(bulk, rank)
    counted = min(rank, bulk.above_the_edge()) if apart is None else apart
    if bulk.is_short and (apart is not None or not counted):
        return counted, [spectrum.too_short(plan.shape, counted)]
    # The noise scales of few columns are uncertain by about their leverage, which widens the bulk too.
    if apart is None or not bulk.is_too_wide(_judged_after(bulk, apart, rank), (apart / min(bulk.shape)) ** 2):
        return counted, [spectrum.fewer_than_the_curve(rank, counted)] if 0 < counted < rank else []
    smoothed = list(noise.smoothing_alerts(plan.data, plan.options, rank, counted_apart=True))
    return apart, smoothed or [spectrum.dependent_noise(rank, apart, plan.options)]


def _with_fewer_holdouts(plan: curve.Plan) -> curve.Plan:
    design, options = plan.design, plan.options
    is_default = options.folds == "auto" and options.n_repeats is None and design.folds == DETECTION_FOLDS
    if not is_default or np.prod(plan.shape, dtype=float) < _LARGE_CELLS:
        return plan
    diagonal = design.holdouts[:: DETECTION_FOLDS[1] + 1]
    return replace(plan, design=replace(design, holdouts=diagonal))


def _apart_under_dependence(bulk: Bulk, rank: int) -> int | None:
    """How many of the first `rank` components stand apart, if the noise is dependent."""
    apart = bulk.apart(rank)
    return apart if bulk.is_too_wide(_judged_after(bulk, apart, rank)) else None


def _judged_after(bulk: Bulk, apart: int, rank: int) -> int:
    """Where the bulk is taken to begin. Once most of a wide one is taken away, the rest can pass for a narrow one."""
    return max(apart, min(rank, min(bulk.shape) // 4))


def _with_range_from(bulk: Bulk, plan: curve.Plan) -> curve.Plan:
    """Try a few more ranks than the spectrum suggests. Under dependent noise, where the curve never turns, no more."""
    design, above = plan.design, min(bulk.above_the_edge(), plan.design.ceiling)
    apart = _apart_under_dependence(bulk, above)
    top = min(_FEWEST_RANKS + int(_RANKS_BEYOND * (above if apart is None else apart)), design.ceiling)
    return replace(
        plan, design=replace(design, ranks=np.arange(top + 1), ceiling=design.ceiling if apart is None else top)
    )
