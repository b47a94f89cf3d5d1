"""Score rows that a fit has not seen, and say where they are unlike those that it has."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from .linalg.effects import Design
from .matrix import blocks
from .matrix.blocks import Block
from .matrix.source import Source
from .models.base import Fit, Magnitudes, Placed
from .notices import Notice, alert, count, some
from .prepare.terms import Terms, is_numeric
from .runtime.workers import Workers, one_blas_thread

_ROWS_COMPARED, _VALUES_LISTED = 200, 5
_OTHER_SCALE = 3.0
# A kind of value that makes up this share of one matrix should not be absent from the other.
_COMMON = 0.2


def score_new(
    fit: Fit,
    source: Source,
    covariates: pd.DataFrame | None,
    workers: Workers,
    prepare: Callable[[Block], Block] | None = None,
) -> tuple[Placed, list[Notice]]:
    """The scores of every row, in one pass. `prepare` first turns each block into rows of the fit's variables."""
    if not source.shape[0]:
        raise ValueError("The new data has no rows. Check the filtering.")
    design, notices = (None, []) if fit.terms is None or covariates is None else _design(fit.terms, covariates)
    with one_blas_thread():
        parts, first, odd, n_blank = source.reduce(
            partial(_score_block, fit, design, prepare), workers, "Scoring each row"
        )
    notices += _about_the_scale(fit.magnitudes, first[0]) + _about_the_answers(fit, odd, n_blank)
    return Placed.stacked(parts), notices


def _score_block(
    fit: Fit, design: Design | None, prepare: Callable[[Block], Block] | None, start: int, block: Block
) -> tuple[list[Placed], list[Magnitudes], list[float], int]:
    block = block if prepare is None else prepare(block)
    values = blocks.stored(block)
    low, high = np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)
    if np.isinf([low, high]).any():
        raise ValueError("The new data has infinite values. Set them to NaN to treat them as missing.")
    if fit.non_negative and low < 0:
        raise ValueError(f"NMF needs non-negative data, but the new data has {low:.6g}. Prepare it as the reference.")
    odd, n_blank = [], 0
    if (known := fit.magnitudes) is not None:
        if np.isfinite(known.low):
            odd = np.unique(values[(values < known.low) | (values > known.high)])[:_VALUES_LISTED].tolist()
        if np.isnan(values.sum()):
            n_blank = int(np.sum(np.bincount(blocks.gaps(block)[0]) == block.shape[1]))
    first = [] if start else [Magnitudes.of(block[:_ROWS_COMPARED])]
    return [fit.place(design, start, block)], first, odd, n_blank


def _about_the_answers(fit: Fit, odd: list[float], n_blank: int) -> list[Notice]:
    notices = []
    if odd and fit.magnitudes is not None:
        text = (
            f"The reference's values run from {fit.magnitudes.low:g} to {fit.magnitudes.high:g}, but the new data also "
            f"has {', '.join(f'{value:g}' for value in sorted(set(odd))[:_VALUES_LISTED])}. These were scored as they "
            "stand. Code the answers as in the reference, and read codes for no answer with "
        )
        notices.append(alert("other_scale", f"{text}`missing` in bcv.read."))
    if n_blank:
        text = f"There is no value at all in {count(n_blank, 'row')}. Their scores say nothing, so leave them out."
        notices.append(alert("empty_rows", text))
    return notices


def _design(terms: Terms, covariates: pd.DataFrame) -> tuple[Design, list[Notice]]:
    for name, (_, values) in zip(terms.names, covariates.items(), strict=True):
        if terms.is_slope[terms.covariate == name].all() and not is_numeric(values):
            raise ValueError(f"The covariate {name!r} has a slope in the fit, but here it is not numbers. Convert it.")
    design, unknown = terms.design(covariates)
    return design, [
        alert(
            "unseen_levels",
            f"In {count(int(rows.sum()), 'row')}, the covariate {name!r} has a value that the reference never had "
            f"({some(levels := list(values[rows].astype(object).unique()))}). They get the reference's average effect, "
            "so whatever is peculiar to them stays in their scores.",
            concerns=levels,
        )
        for name, (_, values), rows in zip(terms.names, covariates.items(), unknown.T, strict=True)
        if rows.any()
    ]


def _about_the_scale(fitted: Magnitudes | None, new: Magnitudes) -> list[Notice]:
    """Raw counts beside logged ones, or unscaled beside scaled, give scores that mean nothing."""
    if fitted is None or not (fitted.size and new.size):
        return []
    causes = {
        f"their typical size is {new.size:.3g}, not {fitted.size:.3g}": (
            max(new.size / fitted.size, fitted.size / new.size) > _OTHER_SCALE
        ),
        "only one has negative values": _differ(fitted.negative, new.negative),
        "only one has fractions": _differ(fitted.fractional, new.fractional),
    }
    found = " and ".join(cause for cause, holds in causes.items() if holds)
    text = f"The new values are unlike the reference's: {found}. Prepare both alike, or the scores mean little."
    return [alert("other_scale", text)] if found else []


def _differ(*shares: float) -> bool:
    return min(shares) == 0 and max(shares) > _COMMON
