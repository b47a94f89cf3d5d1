"""What the noise is like, where that moves the rank."""

from collections.abc import Iterator

import numpy as np

from ..answer.bulk import Bulk
from ..jobs.job import Stream
from ..linalg import effects
from ..linalg.effects import Design
from ..linalg.operators import Centred
from ..linalg.singular import leading_spectrum
from ..matrix import blocks
from ..matrix.blocks import Block
from ..notices import Notice, alert, remark
from ..plan.options import Options
from ..prepare import whitening
from ..prepare.fill import Filler
from ..prepare.surveyed import Surveyed
from ..wording import say, use

_EXCERPT_ROWS, _EXCERPT_COLUMNS = 1000, 500
# Noise variances whose standard deviation passes this share of their mean begin to move the choice.
_UNEVEN = 0.6
# Smoothing is suspected from this rank on, in data with at least this share of nonzero cells.
_SMOOTH_RANK, _SMOOTH_DENSITY = 8, 0.25
_SIGNAL_COMPONENTS = 10
# The typical row's best correlation with another, once the leading components are gone: at least, and above chance.
_ALIKE, _ALIKE_BEYOND_CHANCE = 0.45, 0.25


def _excerpt(data: Surveyed, options: Options) -> tuple[Block, Design, np.random.Generator]:
    """The sample's values in some columns that vary; their design; and a generator."""
    transform, (rows, block) = data.shifted().transform, data.sample
    rng = options.settings.rng(Stream.WHITENING)
    chosen = np.sort(rng.permutation(np.flatnonzero(~data.found.constant))[:_EXCERPT_COLUMNS])
    return blocks.columns(transform.apply(block, rows), chosen), transform.design(rows), rng


def smoothing_alerts(data: Surveyed, options: Options, rank: int, *, by_the_spectrum: bool) -> Iterator[Notice]:
    """Averaging over neighbours leaves nearly every row with another that shares most of its noise."""
    dense_enough = data.found.nonzero.sum() >= _SMOOTH_DENSITY * np.prod(data.source.shape, dtype=float)
    if rank < _SMOOTH_RANK or not dense_enough or data.suits_masked_fit or not options.model.can_whiten:
        return
    block, design, rng = _excerpt(data, options)
    if min(block.shape) < 5 * _SIGNAL_COMPONENTS:
        return  # The signal's components would leave so few dimensions that rows are alike by chance.
    if design.ndim > 1 and effects.n_effects(design) > block.shape[0] / 10:
        return  # Taking away the means of small groups ties their rows together too.
    block, design = block[:_EXCERPT_ROWS], design[:_EXCERPT_ROWS]
    matrix = Centred.of(Filler.fitted(block, design)[1] if data.has_missing else block, design).toarray()
    matrix /= np.maximum(matrix.std(axis=0), 1e-300)
    values, vectors = leading_spectrum(Centred.of(matrix, None), min(matrix.shape))
    bulk = Bulk(np.pad(values, (0, min(matrix.shape) - len(values))), matrix.shape)
    # The range may have ended before the signal did.
    n_spikes = bulk.n_spikes(max(rank, min(matrix.shape) // 2))
    if not bulk.is_too_wide(min(rank, min(matrix.shape) // 4)) or not bulk.is_too_wide(n_spikes):
        return
    signal = vectors[:, : max(_SIGNAL_COMPONENTS, n_spikes)]
    residual = matrix - matrix @ signal @ signal.T
    alike = _typical_best_correlation(residual)
    if alike > _ALIKE and alike > _ALIKE_BEYOND_CHANCE + _typical_best_correlation(
        residual * rng.choice((-1, 1), residual.shape)
    ):
        yield alert(
            "smoothed_rows",
            "The noise is not independent: most rows share much of theirs with a neighbour, as after imputation or "
            "smoothing. Shared noise can be predicted, so the held-out error goes on falling",
            ", and only the components that stand apart from the rest are counted. " if by_the_spectrum else ". ",
            "It is better to choose the rank on the values from before that step.",
        )


def _typical_best_correlation(residual: np.ndarray) -> float:
    unit = residual / np.maximum(np.linalg.norm(residual, axis=1, keepdims=True), 1e-300)
    correlations = unit @ unit.T
    np.fill_diagonal(correlations, 0.0)
    return float(np.median(correlations.max(axis=1)))


def unevenness_notes(data: Surveyed, options: Options) -> Iterator[Notice]:
    """Say so if whitening would be likely to change the answer."""
    if options.whiten or data.source.transform.intercept is not None or data.found.constant.all():
        return
    if options.model.can_whiten and options.settings.loss == "frobenius" and (where := _uneven_axes(data, options)):
        yield remark(
            "uneven_noise",
            f"The noise is uneven across {where}, which can move the rank either way. ",
            say("To even it out, pass ", use(whiten=True), "."),
        )


def _uneven_axes(data: Surveyed, options: Options) -> str:
    unevenness = whitening.unevenness(*_excerpt(data, options))
    return " and ".join(axis for axis, each in zip(("rows", "columns"), unevenness, strict=True) if each > _UNEVEN)
