"""The number of components that stand above the noise.

Whitened 4 x 4 folds keep a component as soon as it can be told from independent noise. Dependent noise can be
predicted too, so where the spectrum shows it, only the components that stand apart from the bulk are counted.
"""

from dataclasses import replace

import numpy as np

from ..advice import answer, dependent_columns, noise
from ..answer.bulk import Bulk
from ..jobs.job import Job, Scorer
from ..matrix.source import Source
from ..models.svd import whole
from ..models.svd.model import BlockScorer
from ..notices import Notice, alert
from ..plan.design import DETECTION_FOLDS
from ..plan.options import Options, cannot_apply
from ..prepare.survey import Labels
from ..result import Result
from ..wording import say, use
from . import curve

# The range of ranks goes this far past the components that the spectrum suggests.
_FEWEST_RANKS, _RANKS_BEYOND = 10, 1.3
# From this many cells on, each hold-out is so precise that half of the 16 are enough. Every row is still used.
_LARGE_CELLS = 5e7


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the components of `source`."""
    if options.model_name not in ("pca", "svd"):
        why = "it rests on the singular values of the noise"
        raise cannot_apply(use(aim="detect"), options.model_name, why, ["pca", "svd"])
    plan = _with_fewer_holdouts(curve.plan(source, options, labels))
    options, job = plan.options, plan.job()
    relations = dependent_columns.examine(plan.data, labels)
    notices = list(relations.notices)
    if relations.shared_level is not None:
        job = replace(job, row_level=relations.shared_level) if plan.can_free_levels else job
        notices += dependent_columns.constant_sum_notices(plan.data, mended=plan.can_free_levels)
    scorer = plan.scorer(job)

    # A masked fit has no spectrum.
    bulk = None if plan.masked else _bulk(plan, job, scorer)
    if bulk is not None and job.may_stop_early:
        plan = _with_range_from(bulk, plan)
    scored = curve.score(plan, scorer)
    rank = scored.choices.by_rule[options.rule]
    if bulk is not None and (apart := _apart_under_dependence(bulk, rank)) is not None:
        notices += list(noise.smoothing_alerts(plan.data, options, rank)) or [_dependence_alert(rank, apart, options)]
        rank = int(scored.ranks[scored.ranks <= apart].max(initial=scored.ranks[0]))
        if rank == 0:
            notices.append(answer.zero_alert(plan.data, plan.design, options))
    else:
        notices += answer.answer_alerts(plan.data, plan.design, scored.ranks, scored.choices, options)
    notices += answer.convergence_alerts(scored.ranks, scored.scores.converged)
    return replace(curve.result(plan, scored, notices), rank=rank)


def _with_fewer_holdouts(plan: curve.Plan) -> curve.Plan:
    design, options = plan.design, plan.options
    is_default = options.folds == "auto" and options.n_repeats is None and design.folds == DETECTION_FOLDS
    if not is_default or np.prod(plan.shape, dtype=float) < _LARGE_CELLS:
        return plan
    chequered = [each for at, each in enumerate(design.holdouts) if sum(divmod(at, DETECTION_FOLDS[1])) % 2 == 0]
    return replace(plan, design=replace(design, holdouts=chequered))


def _bulk(plan: curve.Plan, job: Job, scorer: Scorer) -> Bulk:
    source, centred, found = plan.data.without_gaps(job.source), job.settings.centred, plan.data.found
    total = scorer.total if isinstance(scorer, BlockScorer) else None
    values, unlisted = whole.eigenvalues(source, plan.workers, total, centred=centred)
    # Centring, columns that do not vary and rows that sum to a constant force some values to zero.
    n_rows = source.shape[0] - (source.transform.n_effects if centred else 0)
    n_columns = int(np.sum(~found.constant if centred else found.nonzero > 0)) - (0 if job.row_level is None else 1)
    shape = (max(n_rows, 1), max(n_columns, 1))
    return Bulk(values[: min(shape)], shape, unlisted)


def _apart_under_dependence(bulk: Bulk, rank: int) -> int | None:
    """How many of the first `rank` components stand apart, if the noise is dependent."""
    apart = bulk.apart(rank)
    # Once most of a wide bulk is taken away, the rest can pass for a narrow one.
    return apart if bulk.is_too_wide(max(apart, min(rank, min(bulk.shape) // 4))) else None


def _with_range_from(bulk: Bulk, plan: curve.Plan) -> curve.Plan:
    """Try a few more ranks than the spectrum suggests. Under dependent noise, where the curve never turns, no more."""
    design, above = plan.design, min(bulk.above_the_edge(), plan.design.ceiling)
    apart = _apart_under_dependence(bulk, above)
    top = min(_FEWEST_RANKS + int(_RANKS_BEYOND * (above if apart is None else apart)), design.ceiling)
    return replace(
        plan, design=replace(design, ranks=np.arange(top + 1), ceiling=design.ceiling if apart is None else top)
    )


def _dependence_alert(rank: int, apart: int, options: Options) -> Notice:
    causes = "Correlated neighbouring columns, smoothing and a long tail of small effects all do that."
    if not options.whiten:
        causes = say(causes, " So does uneven noise, which ", use(whiten=True), " evens out.")
    counted = "Only the components that stand apart from it are counted"
    return alert(
        "dependent_noise",
        say("The noise is not independent: the bulk of the spectrum is wider than such noise makes it. ", causes),
        f" {counted}, although the held-out error goes on falling." if apart < rank else f" {counted}.",
    )
