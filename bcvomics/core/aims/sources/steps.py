"""A count of sources, from start to end.

A mixture of k sources has k components, whatever their shapes, so they are counted with the SVD and no NMF is needed.
Detection tells which components are real. Technical effects are real too, so the count ends where strength falls most.
"""

from dataclasses import replace

import numpy as np

from ...advice.dependence import repeats_alert
from ...advice.values import value_notices
from ...answer import fall
from ...job import Stream
from ...matrix import blocks
from ...matrix.readers import MemoryReader
from ...matrix.source import Source
from ...models.sources.unmixing import LowRank
from ...models.sources.weighting import Weighted
from ...plan.design import block_design
from ...plan.groups import most_folds
from ...plan.options import Options
from ...plan.refusals import require_suitable
from ...prepare import dependent
from ...prepare.survey import Labels
from ...result import Result, with_notices
from .. import detect
from ..record import resolved_params
from . import advice, minor

# Of a matrix that is large both ways, the hold-outs have only its most dispersed columns.
_MOST_COLUMNS = 2000
# The noise of a column with fewer nonzero values cannot be measured.
_FEWEST_VALUES = 5
# The strengths go on past the real components, to show the noise.
_BEYOND, _FEWEST_STRENGTHS = 3, 10


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the sources."""
    require_suitable(source, options)
    data = options.surveyed(source, labels)
    notices = [*advice.about_the_values(data, labels), *value_notices(data, options, labels)]
    if (repeats := dependent.repeated(data, options.workers)) is not None:
        notices.append(repeats_alert(repeats, labels, mended=True))
    weighted = Weighted.of(data, options.settings, options.workers)
    if most_folds(len(weighted.rows), weighted.groups) < 2:
        raise ValueError("Only one of the `groups` has any value but zero. Leave that option out.")
    detected, limit = _detected(weighted, repeats, options)
    ranks, n_real = detected.ranks, detected.rank
    leading = LowRank.of(weighted.filled, wanted := max(min(n_real + _BEYOND, ranks[-1] + 1), _FEWEST_STRENGTHS))
    variances = np.pad(np.sum(leading.left**2, axis=0), (0, wanted - leading.left.shape[1]))
    strengths = variances[1:] / variances[0]
    rank = int(fall.ranked_counts(strengths, ranks, n_real)[0][0])
    finer = minor.count(weighted, leading, rank, n_real, options) if rank > 1 and options.ranks is None else rank
    params = resolved_params(source.shape, options, ranks, detected.params["folds"], detected.params["n_repeats"])
    result = replace(
        detected,
        rank=rank,
        params=params | {"strengths": strengths.tolist(), "n_real": n_real},
        levels=[rank, finer] if finer > rank else [rank],
    )
    notices += advice.about_the_count(result, limit, len(weighted.rows), data, options)
    return with_notices(result, sorted(notices, key=lambda notice: not notice.urgent))


def _detected(weighted: Weighted, repeats: np.ndarray | None, options: Options) -> tuple[Result, int]:
    """The components that stand above the noise, and the most that the matrix has room for.

    The weighted matrix will not do for this. Its rows sum to a constant, which gives away the held-out values, and its
    noise is not quite even. Either lets noise be predicted.
    """
    block, scales, totals = weighted.block, weighted.scales, weighted.totals
    chosen = np.flatnonzero(blocks.n_nonzero(block, axis=0) >= min(_FEWEST_VALUES, block.shape[0] // _FEWEST_VALUES))
    if min(block.shape[0], len(chosen)) > _MOST_COLUMNS:
        chosen = np.sort(chosen[np.argsort(-weighted.dispersion[chosen], kind="stable")[:_MOST_COLUMNS]])
    if 2 <= len(chosen) < len(scales):
        block, scales = blocks.columns(block, chosen), scales[chosen]
    if np.allclose(totals, totals.mean(), rtol=0.01, atol=0):
        # The rows came as shares. The sources do not depend on their totals, so random ones can hide the constant.
        totals = options.settings.rng(Stream.SAMPLE, 2).lognormal(0, 0.5, len(totals))
    source = Source(MemoryReader(blocks.scaled(block, totals / weighted.level, scales)), groups=weighted.groups)
    if repeats is not None:
        source = source.rows(np.flatnonzero(~repeats[weighted.rows]))
    settings = replace(options.settings, residual="I", loss="frobenius")
    svd = replace(options, model_name="svd", aim="detect", whiten=True, settings=settings)
    limit = block_design(source, replace(svd, max_rank=None, ranks=None)).limit
    if options.highest_rank == 0:
        raise ValueError("There is at least one source. Raise max_rank or `ranks`.")
    if options.ranks is not None and options.ranks[-1] > limit:
        text = f"This matrix has room for at most {limit} sources, not {options.ranks[-1]}. Lower "
        raise ValueError(f"{text}`ranks`.")
    return detect.run(source, replace(svd, max_rank=svd.max_rank and min(svd.max_rank, limit)), Labels()), limit
