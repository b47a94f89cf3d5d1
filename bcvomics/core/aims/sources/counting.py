"""A count of sources, from start to end.

A mixture of k sources has k components, whatever their shapes, so they are counted with the SVD and no NMF is needed.
Detection tells which components are real. Technical effects are real too, so the main sources end where strength falls
most. In a catalogue of mutations the rare signatures are the point, so there every real component counts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...checks.logs import logged_alert
from ...checks.profile import check
from ...curves import near_the_edge
from ...design import block_design, most_folds
from ...job import SQUARED_ERROR, Stream
from ...matrix import blocks
from ...matrix.readers import MemoryReader
from ...matrix.source import Source
from ...mutations import is_catalogue
from ...notices import Notice, alert, count, named, remark
from ...options import Options
from ...prepare import dependent
from ...prepare.survey import Labels, Surveyed
from ...result import Result
from .. import detect
from ..base import Curves, Run
from .fit import Weighted
from .unmixing import LowRank

# Of a matrix that is large both ways, the hold-outs have only its most dispersed columns.
_MOST_COLUMNS = 2000
# The noise of a column with fewer nonzero values cannot be measured.
_FEWEST_VALUES = 5
# There the faintest component decides the answer, and one grouping into folds leaves that to the seed.
_REPEATS_IN_A_CATALOGUE = 4
# The strengths go on past the real components, to show the noise.
_BEYOND, _FEWEST_STRENGTHS = 3, 10
# A strength is a variance, as a share of that of the level which all rows have in common. Technical effects, which
# move values by a few percent, are about this strong, so falls among such components count for little.
_TECHNICAL = 0.002
# A main source must be this strong.
LEAST_STRENGTH = 2 * _TECHNICAL
# By chance, successive strengths differ most among the first few.
_LATER_COUNTS_MORE = 0.75
# The last source should be this many times as strong as the next component.
_CLEAR_FALL = 1.2


def count_sources(source: Source, run: Run) -> Result:
    """Count the main sources, and all that stand above the noise."""
    options = run.options
    data = options.surveyed(source, run.labels)
    run.notices.extend([*_about_the_values(data, run.labels), *check(data, options, run.labels)])
    weighted = Weighted.of(data, options.settings, options.workers)
    if most_folds(len(weighted.rows), weighted.groups) < 2:
        raise ValueError("Only one of the `groups` has any value but zero. Leave that option out.")
    run.methods.append(f"We counted the sources that are mixed in {run.matrix(source.shape)}.")
    if len(weighted.rows) < source.shape[0] - data.found.n_empty_rows:
        run.methods.append(text := f"The sources were counted in {len(weighted.rows):,} rows drawn at random.")
        run.notices.append(remark("sampled", text))
    counts_all = run.labels.column_names is not None and is_catalogue(run.labels.column_names)
    if counts_all and not options.is_resample:
        run = replace(run, options=replace(options, n_repeats=options.n_repeats or _REPEATS_IN_A_CATALOGUE))
    n_real, curves, limit = _detected(weighted, dependent.repeated(data, options.workers), run)
    ranks = curves.ranks
    leading = LowRank.of(weighted.filled, wanted := max(min(n_real + _BEYOND, ranks[-1] + 1), _FEWEST_STRENGTHS))
    variances = np.pad(np.sum(leading.left**2, axis=0), (0, wanted - leading.left.shape[1]))
    strengths = variances[1:] / variances[0]
    n_main = _n_main(strengths, ranks, n_real)
    if counts_all:
        run.methods.append("The variables are types of mutation, so each real component was taken for a signature.")
    else:
        how = "none after the first was both real and strong enough for a source"
        if n_main > 1:
            how = "the main sources ended at the largest weighted fall in their variance, where later falls weigh more"
        run.methods.append(
            f"With each row scaled by its total and each variable by its expected noise, {how}. That gave {n_main}."
        )
    rank = max(n_main, n_real) if counts_all else n_main
    is_unclear = not counts_all and rank > 1 and strengths[rank - 2] < _CLEAR_FALL * strengths[rank - 1]
    run.notices.extend(_about_the_count(rank, n_real, ranks, limit, options, is_unclear=is_unclear))
    return run.result(rank, curves, n_real, strengths=strengths.tolist(), n_real=n_real, n_main=n_main)


def _detected(weighted: Weighted, repeats: np.ndarray | None, run: Run) -> tuple[int, Curves, int]:
    """How many components stand above the noise, their curves, and the most that the matrix has room for.

    The weighted matrix will not do for this. Its rows sum to a constant, which gives away the held-out values, and its
    noise is not quite even. Either lets noise be predicted.
    """
    options = run.options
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
        run.note_copies(repeats, mended=True)
    settings = replace(options.settings, residual="I", loss=SQUARED_ERROR)
    svd = replace(options, model_name="svd", aim=detect.AIM, whiten=True, settings=settings)
    limit = block_design(source, replace(svd, max_rank=None, ranks=None)).limit
    if options.highest_rank == 0:
        raise ValueError("There is at least one source. Raise max_rank or `ranks`.")
    if options.ranks is not None and options.ranks[-1] > limit:
        raise ValueError(f"This matrix has room for at most {limit} sources, not {options.ranks[-1]}. Lower `ranks`.")
    inner = Run(svd.up_to(limit), Labels(rows=run.labels.rows), source.shape)
    n_real, curves, _ = detect.detect(source, inner)
    run.methods.extend(["First we found the real components.", *inner.methods])
    return n_real, curves, limit


def _falls(strengths: np.ndarray) -> np.ndarray:
    """The size of the fall after 2, 3, ... sources, given the strengths of components 2, 3, ..."""
    return -np.diff(np.log(strengths + _TECHNICAL)) * np.arange(1, len(strengths)) ** _LATER_COUNTS_MORE


def _n_main(strengths: np.ndarray, ranks: np.ndarray, n_real: int) -> int:
    """The one of `ranks` that has the largest fall after it. Only the first `n_real` components are real."""
    counts = ranks[(ranks >= 2) & (ranks <= min(n_real, len(strengths), 1 + np.sum(strengths >= LEAST_STRENGTH)))]
    return int(counts[_falls(strengths)[counts - 2].argmax()] if len(counts) else ranks[ranks >= 1][0])


def _about_the_values(data: Surveyed, labels: Labels) -> Iterator[Notice]:
    """Logs, values below zero, and gaps."""
    if logged := logged_alert(data, labels):
        yield logged
    elif data.found.low.min() < 0:
        text = f"There are values below zero, down to {data.found.low.min():.3g}. They are kept, as noise around zero."
        yield remark("not_counts", text)
    if data.has_missing:
        yield remark("missing_values", f"{data.about_gaps(labels)}They are not scored, and not taken for zeros.")


def _about_the_count(
    rank: int, n_real: int, ranks: np.ndarray, limit: int, options: Options, *, is_unclear: bool
) -> Iterator[Notice]:
    """A count that is not clear."""
    is_last = rank == ranks[-1] or (is_unclear and near_the_edge(ranks, n_real))
    if is_last and ranks[-1] < limit and np.sum(ranks > 0) > 1:
        yield alert(
            "end_of_range",
            f"Component {n_real} still stands above the noise, and the largest rank tried is {ranks[-1]}, so there may "
            f"be more sources. Raise {named('max_rank' if options.ranks is None else 'ranks')} (the limit is {limit}).",
        )
    elif rank == limit:
        yield alert("end_of_range", f"So small a matrix can show only {count(limit, 'source')}. There may be more.")
    elif is_unclear:
        yield remark("not_settled", "The components fade gradually, so this count is a guide. Look at others too.")
