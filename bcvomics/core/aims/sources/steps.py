"""A count of sources, from start to end.

A mixture of k sources has k components, whatever their shapes, so they are counted with the SVD and no NMF is needed.
Hold-outs tell which components are real. Technical effects are real too, so the count ends where strength falls most.
"""

from dataclasses import replace

import numpy as np

from ...advice.values import value_notices
from ...answer import fall, rules
from ...jobs import holdouts
from ...jobs.job import Job, Stream
from ...matrix import blocks
from ...matrix.readers import MemoryReader
from ...matrix.source import Source
from ...models.sources.unmixing import LowRank
from ...models.sources.weighting import Weighted
from ...models.svd.model import SVD
from ...plan.design import require_countable
from ...plan.groups import most_folds
from ...plan.options import Options
from ...plan.refusals import require_suitable
from ...prepare.survey import Labels
from ...result import Result, with_notices
from ...wording import named, say, use
from ..record import resolved_params
from . import advice, minor

CEILING = 50
_FOLDS = (4, 4)
# Of a matrix that is large both ways, the hold-outs have only its most dispersed columns.
_MOST_COLUMNS = 2000
# The strengths go on past the real components, to show the noise.
_BEYOND, _FEWEST_STRENGTHS = 3, 10
# Small matrices get several groupings, since each is noisy and costs next to nothing.
_MOST_REPEATS, _CHEAP_CELLS = 8, 100_000


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the sources."""
    require_suitable(source, options)
    data = options.surveyed(source, labels)
    notices = [*advice.about_the_values(data, labels), *value_notices(data, options, labels)]
    weighted = Weighted.of(data, options.settings, options.workers)
    if most_folds(len(weighted.rows), weighted.groups) < 2:
        raise ValueError(say("Only one of the ", named("groups"), " has any value but zero. Leave that option out."))
    job, n_repeats = _job(weighted, options)
    limit = min(min(each.rows.n_kept, each.columns.n_kept) for each in job.holdouts)
    ranks = _ranks(options, limit)
    scores = SVD.scorer(replace(job, workers=SVD.vet(job, int(ranks[-1]))))(ranks)
    choices = rules.choose(ranks, scores.held, scores.n_held, scores.rounding, centred=False, n_repeats=n_repeats)

    n_real = choices.by_rule[options.rule]
    leading = LowRank.of(weighted.filled, wanted := max(min(n_real + _BEYOND, ranks[-1] + 1), _FEWEST_STRENGTHS))
    variances = np.pad(np.sum(leading.left**2, axis=0), (0, wanted - leading.left.shape[1]))
    strengths = variances[1:] / variances[0]
    rank = int(fall.ranked_counts(strengths, ranks, n_real)[0][0])
    finer = minor.count(weighted, leading, rank, n_real, options) if rank > 1 and options.ranks is None else rank
    result = Result(
        rank=rank,
        rank_min=choices.by_rule["min"],
        rank_1se=choices.by_rule["1se"],
        rank_knee=choices.by_rule["knee"],
        ranks=ranks,
        error=choices.error,
        se=choices.se,
        holdout_error=scores.held,
        train_error=scores.n_train @ scores.train / scores.n_train.sum(),
        params=resolved_params(source.shape, options, ranks, _FOLDS, n_repeats) | {"strengths": strengths.tolist()},
        converged=scores.converged,
        notes=[],
        levels=[rank, finer] if finer > rank else [rank],
    )
    notices += advice.about_the_count(result, limit, len(weighted.rows), data, options)
    return with_notices(result, sorted(notices, key=lambda notice: not notice.urgent))


def _job(weighted: Weighted, options: Options) -> tuple[Job, int]:
    """The hold-outs, and the number of groupings that they come from."""
    block = weighted.block
    if min(block.shape) > _MOST_COLUMNS:
        block = blocks.columns(block, np.sort(np.argsort(-weighted.dispersion, kind="stable")[:_MOST_COLUMNS]))
    m, n = block.shape
    n_repeats = options.n_repeats or int(np.clip(_CHEAP_CELLS // (m * n), 1, _MOST_REPEATS))
    folds = (min(_FOLDS[0], most_folds(m, weighted.groups)), min(_FOLDS[1], n))
    require_countable(folds[0] * folds[1] * n_repeats, use(n_repeats=n_repeats), "A few are plenty.")
    made = holdouts.folded((m, n), folds, n_repeats, options.settings.rng(Stream.HOLDOUTS), weighted.groups)
    if folds == _FOLDS:
        made = holdouts.diagonal(made, folds)
    settings = replace(options.settings, residual="I", loss="frobenius")
    return Job(Source(MemoryReader(block)), made, settings, options.workers, weighted.has_gaps), n_repeats


def _ranks(options: Options, limit: int) -> np.ndarray:
    if options.highest_rank == 0:
        raise ValueError(say("There is at least one source. Raise ", named("max_rank"), " or ", named("ranks"), "."))
    if options.ranks is None:
        return np.arange(min(options.max_rank or CEILING, limit) + 1)
    if options.ranks[-1] > limit:
        text = f"This matrix has room for at most {limit} sources, not {options.ranks[-1]}. Lower "
        raise ValueError(say(text, named("ranks"), "."))
    return options.ranks
