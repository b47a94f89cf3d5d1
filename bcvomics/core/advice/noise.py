"""What the noise is like, where that moves the rank."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..jobs.job import Stream
from ..matrix import blocks
from ..notices import Notice, alert, remark
from ..plan.options import Options
from ..prepare import whitening
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed
from ..wording import named, say, use

_GLANCE_COLUMNS = 500
# Noise variances whose standard deviation passes this share of their mean begin to move the choice.
_UNEVEN = 0.6
# In a smaller table, a column of whole numbers can be the sum of the others by chance.
_FEWEST_FOR_A_TOTAL = 5
_TOTAL_TOLERANCE = 1e-12


def total_alerts(data: Surveyed, labels: Labels) -> Iterator[Notice]:
    """A total gives away the held-out columns' noise to any fit that can subtract the retained ones from it."""
    block = data.sample.block
    if min(block.shape) < _FEWEST_FOR_A_TOTAL:
        return
    if data.has_missing:
        block = blocks.with_values(block, np.nan_to_num(block.data)) if sparse.issparse(block) else np.nan_to_num(block)
    sums, squares = block.sum(axis=1), blocks.squared(block).sum(axis=0)
    cross = blocks.tdot(block, sums[:, None])[:, 0]
    # With s the sum of a whole row, a total x has s = 2 x, and a mean of the other columns has s = n x.
    for noun, times in (("sum", 2.0), ("mean", float(block.shape[1]))):
        fits = times**2 * squares - 2 * times * cross + sums @ sums < _TOTAL_TOLERANCE * (sums @ sums)
        if fits.sum() == 1 and not data.found.constant[fits].any():
            yield alert(
                "total_column",
                f"The {noun} of all other columns is itself in the matrix, as {labels.columns(fits)}. It shares their "
                "noise, which looks like signal and raises the rank. Drop it, or leave it out with ",
                named("mask_var"),
                ".",
                concerns=labels.names(fits),
            )


def unevenness_notes(data: Surveyed, options: Options) -> Iterator[Notice]:
    """Say so if whitening would be likely to change the answer."""
    if options.whiten or data.source.transform.intercept is not None or data.found.constant.all():
        return
    if options.model.can_whiten and options.settings.loss == "frobenius" and (where := _uneven_axes(data, options)):
        yield remark(
            "uneven_noise",
            f"The noise is uneven across {where}, which can move the rank either way. For the number of ",
            say("components that stand above the noise, pass ", use(whiten=True), "."),
        )


def _uneven_axes(data: Surveyed, options: Options) -> str:
    source, (rows, block) = data.shifted(), data.sample
    rng = options.settings.rng(Stream.WHITENING)
    varying = np.flatnonzero(~data.found.constant)
    chosen = np.sort(rng.permutation(varying)[:_GLANCE_COLUMNS])
    block = blocks.columns(source.transform.apply(block, rows), chosen)
    unevenness = whitening.unevenness(block, source.transform.mean_direction(rows), rng)
    return " and ".join(axis for axis, each in zip(("rows", "columns"), unevenness, strict=True) if each > _UNEVEN)
