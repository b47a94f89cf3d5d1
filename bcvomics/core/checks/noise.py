"""Noise that is uneven or shared, either of which moves the rank."""

from collections.abc import Iterator

import numpy as np

from ..curves import Bulk
from ..job import Stream
from ..linalg import effects
from ..linalg.effects import Centred, Design
from ..linalg.eigen import all_eigenvalues, leading_spectrum
from ..linalg.matching import unit_rows
from ..matrix import blocks
from ..matrix.blocks import Block
from ..notices import Notice, alert, count, remark, some, use
from ..options import Options
from ..prepare import whitening
from ..prepare.dependent import Groups, Relations
from ..prepare.gaps import Filler
from ..prepare.survey import Labels, Surveyed
from .values import MOST_COLUMNS, MOST_ROWS, leave_out

# Noise variances whose standard deviation passes this share of their mean begin to move the choice.
_UNEVEN = 0.6
# Smoothing is suspected from this rank on, in data with at least this share of nonzero cells.
_SMOOTH_RANK, _SMOOTH_DENSITY = 8, 0.25
_SIGNAL_COMPONENTS = 10
_LINKED_RANK, _RUN = 5, 25
# The typical row's best correlation with another, once the leading components are gone: at least, and above chance.
_ALIKE, _ALIKE_BEYOND_CHANCE = 0.45, 0.25
_UNCORRECTED = "That looks like signal, and raises the rank. "


def _excerpt(data: Surveyed, options: Options, *, in_runs: bool = False) -> tuple[Block, Design, np.random.Generator]:
    """The sample's values in some columns that vary, singly or in runs of neighbours; their design; and a generator."""
    transform, (rows, block) = data.shifted().transform, data.sample
    rng = options.settings.rng(Stream.WHITENING)
    varying = np.flatnonzero(~data.found.constant)
    if in_runs:
        runs = np.arange(len(varying)) // _RUN
        chosen = varying[rng.permutation(len(varying) // _RUN + 1)[runs] < MOST_COLUMNS // _RUN]
    else:
        chosen = np.sort(rng.permutation(varying)[:MOST_COLUMNS])
    return blocks.columns(transform.apply(block, rows), chosen), transform.design(rows), rng


def _correlated_residual(
    data: Surveyed, options: Options, rank: int, *, in_runs: bool = False
) -> tuple[np.ndarray, np.random.Generator] | None:
    """An excerpt less its leading components, if the bulk of its spectrum is too wide for independent noise."""
    dense_enough = data.found.nonzero.sum() >= _SMOOTH_DENSITY * np.prod(data.source.shape, dtype=float)
    if not dense_enough or data.suits_masked_fit or not options.model.can_whiten:
        return None
    block, design, rng = _excerpt(data, options, in_runs=in_runs)
    if min(block.shape) < 5 * _SIGNAL_COMPONENTS:
        return None  # The signal's components would leave so few dimensions that rows are alike by chance.
    if design.ndim > 1 and effects.n_effects(design) > block.shape[0] / 10:
        return None  # Taking away the means of small groups ties their rows together too.
    block, design = block[:MOST_ROWS], design[:MOST_ROWS]
    matrix = Centred.of(Filler.fitted(block, design)[1] if data.has_missing else block, design).toarray()
    matrix /= np.maximum(matrix.std(axis=0), 1e-300)
    centred = Centred.of(matrix, None)
    bulk = Bulk(all_eigenvalues(centred.gram(of_rows=len(matrix) < matrix.shape[1])), matrix.shape)
    if not bulk.is_too_wide(min(rank, min(matrix.shape) // 4)):
        return None
    # The range may have ended before the signal did.
    if not bulk.is_too_wide(n_spikes := bulk.n_spikes(max(rank, min(matrix.shape) // 2))):
        return None
    signal = leading_spectrum(centred, max(_SIGNAL_COMPONENTS, n_spikes)).vectors
    return matrix - matrix @ signal @ signal.T, rng


def _rows_are_alike(residual: np.ndarray, rng: np.random.Generator) -> bool:
    alike = _typical_best_correlation(residual)
    shuffled = residual * rng.choice((-1, 1), residual.shape)
    return alike > _ALIKE and alike > _ALIKE_BEYOND_CHANCE + _typical_best_correlation(shuffled)


def is_smoothed(data: Surveyed, options: Options, rank: int) -> bool:
    """Averaging over neighbours leaves nearly every row with another that shares most of its noise."""
    found = _correlated_residual(data, options, rank) if rank >= _SMOOTH_RANK else None
    return found is not None and _rows_are_alike(*found)


def smoothing_alert(*, mended: bool) -> Notice:
    """The rows were smoothed."""
    return alert(
        "smoothed_rows",
        "The noise is not independent: most rows share much of theirs with a neighbour, as after imputation or "
        "smoothing. Shared noise can be predicted, so the held-out error goes on falling"
        + (", and only the components that stand apart from the rest are counted. " if mended else ". ")
        + "It is better to choose the rank on the values from before that step.",
    )


def linkage_alerts(data: Surveyed, options: Options, rank: int) -> Iterator[Notice]:
    """The same among the columns. Which allele a SNP counts is arbitrary, so signs do not matter."""
    if rank < _LINKED_RANK or not options.model.is_linear:
        return
    if (found := _correlated_residual(data, options, rank, in_runs=True)) is None:
        return
    residual, rng = found
    flips = np.where(np.sum(residual[:, 1:] * residual[:, :-1], axis=0) < 0, -1, 1)
    if _rows_are_alike(residual.T * np.cumprod(np.append(1, flips))[:, None], rng):
        yield alert(
            "linked_columns",
            "Most columns are correlated with a few neighbouring ones, as linked SNPs, overlapping probes and the "
            "bands of a spectrum are. Each such group predicts itself, which raises the rank. To count only the "
            'components that stand apart from that, use aim="detect".',
        )


def _typical_best_correlation(residual: np.ndarray) -> float:
    unit = unit_rows(residual)
    correlations = unit @ unit.T
    np.fill_diagonal(correlations, 0.0)
    return float(np.median(correlations.max(axis=1)))


def unevenness_notes(data: Surveyed, options: Options) -> Iterator[Notice]:
    """Say so if whitening would be likely to change the answer."""
    if options.whiten or data.source.transform.intercept is not None or data.found.constant.all():
        return
    if not (options.model.can_whiten and options.settings.loss.is_quadratic):
        return
    unevenness = whitening.unevenness(*_excerpt(data, options))
    if uneven := [axis for axis, each in zip(("rows", "columns"), unevenness, strict=True) if each > _UNEVEN]:
        yield remark(
            "uneven_noise",
            f"The noise is uneven across {' and '.join(uneven)}, which can move the rank either way. To even it out, "
            "pass whiten=True.",
        )


def repeats_alert(repeats: np.ndarray, labels: Labels, *, mended: bool) -> Notice:
    """Some rows are copies."""
    names = list(map(str, labels.names_of_rows(repeats)[:100]))
    return alert(
        "repeated_rows",
        f"{repeats.sum():,} of the {len(repeats):,} rows are copies of earlier ones (first {some(names[:5])}), so the "
        "noise is not independent. "
        + ("The rank was chosen with each repeated row counted once. " if mended else _UNCORRECTED)
        + "Check where they come from, and drop them, as drop_copies=True in bcv.read does.",
        concerns=names,
    )


def centred_groups_alert(groups: Groups, *, mended: bool) -> Notice:
    """The means of small groups were taken away."""
    where = count(groups.codes.max() + 1, "group") if groups.name is None else f"each {groups.name!r}"
    option = "covariates=" if groups.name is None else use(covariates=[groups.name])
    return alert(
        "centred_groups",
        f"The rows sum to zero within {where}, as after sc.pp.regress_out, so their noise is not independent. "
        + ("The rank was chosen with those groups as a covariate. " if mended else _UNCORRECTED)
        + f"To remove an effect soundly, leave it in the matrix and pass {option}.",
        concerns=() if groups.name is None else (groups.name,),
    )


def total_alerts(relations: Relations, labels: Labels) -> Iterator[Notice]:
    """Some columns add up others."""
    for what, affected in relations.totals:
        yield alert(
            "total_column",
            f"{what} is itself in the matrix, as {labels.columns(affected)}. A total shares the noise of its parts, "
            f"which looks like signal and raises the rank. {leave_out(labels.names(affected))}",
            concerns=labels.names(affected),
        )


def constant_sum_notices(data: Surveyed, *, mended: bool) -> Iterator[Notice]:
    """The rows sum to a constant. Where the columns are centred too, as in a table of interactions, its maker knows."""
    cause = "Each row sums to a constant, as after CLR or scaling to shares, so the columns' noise is not independent. "
    values = blocks.dense(data.sample.block)
    if mended:
        done = "The hold-outs allowed for that."
        yield alert("constant_row_sums", f"{cause}{done}")
    elif np.any(np.abs(np.nansum(values, axis=0)) > 1e-5 * np.nansum(np.abs(values), axis=0)):
        yield remark("constant_row_sums", f"{cause}That can mislead only at ranks near the number of columns.")
