"""Noise that neighbouring rows or columns share. It can be predicted, so the curve alone would count it."""

from collections.abc import Iterator

import numpy as np

from ...checks.noise import excerpt
from ...checks.values import MOST_ROWS
from ...curves import Bulk
from ...linalg import effects
from ...linalg.effects import Centred
from ...linalg.eigen import all_eigenvalues, leading_spectrum
from ...linalg.matching import unit_rows
from ...notices import Notice, alert
from ...options import Options
from ...prepare.gaps import Filler
from ...prepare.survey import Surveyed

# Smoothing is suspected from this rank on, in data with at least this share of nonzero cells.
_SMOOTH_RANK, _SMOOTH_DENSITY = 8, 0.25
_SIGNAL_COMPONENTS = 10
_LINKED_RANK = 5
# The typical row's best correlation with another, once the leading components are gone: at least, and above chance.
_ALIKE, _ALIKE_BEYOND_CHANCE = 0.45, 0.25


def _correlated_residual(
    data: Surveyed, options: Options, rank: int, *, in_runs: bool = False
) -> tuple[np.ndarray, np.random.Generator] | None:
    """An excerpt less its leading components, if the bulk of its spectrum is too wide for independent noise."""
    dense_enough = data.found.nonzero.sum() >= _SMOOTH_DENSITY * np.prod(data.source.shape, dtype=float)
    if not dense_enough or data.suits_masked_fit or not options.model.can_whiten:
        return None
    block, design, rng = excerpt(data, options, in_runs=in_runs)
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
