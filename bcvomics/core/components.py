"""What each component of a fit is like: how large, how repeatable, and how many rows carry it."""

from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import fitting
from .covariates import encode, is_numeric, numbers
from .design import removed_from
from .job import Stream
from .linalg import effects
from .linalg.matching import recurrence, unit_rows
from .matrix import blocks
from .matrix.blocks import Block
from .matrix.source import Source, Transform
from .models.base import Fit, Themes
from .options import Options
from .prepare.survey import Labels
from .resampling import halves
from .runtime.workers import one_blas_thread

_TINY = 1e-300


class Description(NamedTuple):
    """One number of each kind for each component."""

    variance_share: np.ndarray
    recurrence: np.ndarray
    n_rows: np.ndarray


def describe(
    fit: Fit, scores: np.ndarray, source: Source, options: Options, labels: Labels, covariates: Any = None
) -> Description:
    """Set a fit and its scores beside the matrix that they came from, and beside fits to each half of its rows."""
    weights = np.ones((len(fit.loadings), 1))
    with one_blas_thread(), closing(source.reader):
        if (share := fit.variance_shares(scores)) is not None:
            noise = np.zeros(fit.rank)
            if fit.noise_scale is not None:
                # All profiles have the same highly expressed genes, which would make any two alike.
                weights = 1 / fit.noise_scale[:, None]
        else:
            seen, removed, _ = removed_from(source, options, covariates)
            data = removed.surveyed(seen, labels)
            seen = data.without_gaps(data.for_fitting(removed.settings, options.workers, whiten=options.whiten))
            if (scales := seen.transform.noise_scales()) is not None:
                weights = 1 / scales[:, None]
                scores = scores * seen.transform.mean_direction(slice(0, len(scores)))[:, None]
            share, noise = _shares_and_noise(scores, fit.loadings * weights, seen, removed)
        rng = options.settings.rng(Stream.HOLDOUTS)
        loadings = [
            _loadings_of(source, rows, fit, options, labels, covariates) for rows in halves(source, covariates, rng)
        ]
    recurs, (first, second) = np.full(fit.rank, np.nan), loadings
    if first is not None and second is not None:
        # Each half has its own noise scales, so loadings are compared under those of all rows.
        compared = ((each * weights).T for each in (fit.loadings, first, second))
        recurs = recurrence(*compared, mix_freely=options.model.is_linear and not isinstance(fit, Themes))
    return Description(share, recurs, _n_carrying(scores, noise))


def _sums(transform: Transform, start: int, block: Block) -> tuple[np.ndarray, np.ndarray, Block]:
    design = transform.design(slice(start, start + block.shape[0]))
    return blocks.column_squares(block), effects.sums(block, design), effects.weight(design)


def _shares_and_noise(
    scores: np.ndarray, loadings: np.ndarray, source: Source, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's share of the sum of squares that the model saw, and the noise variance in its scores."""
    squares, sums, weight = source.reduce(partial(_sums, source.transform), options.workers, "Summing squares")
    if options.settings.centred:
        squares = squares - np.sum(sums * effects.solve(weight, sums), axis=0)
    if options.model.is_linear:
        # The scores are along unit vectors, whatever a refit has added to the loadings.
        loadings = unit_rows(loadings.T).T
    fitted = np.sum(scores**2, axis=0) * loadings**2
    share = fitted.sum(axis=0) / max(squares.sum(), _TINY)
    if options.model.non_negative:
        return share, np.zeros(len(share))
    return share, np.maximum(squares - fitted.sum(axis=1), 0.0) @ loadings**2 / len(scores)


def _n_carrying(scores: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The participation ratio (sum s^2)^2 / sum s^4 of the scores' signal, by taking Gaussian noise's moments away."""
    second = np.maximum(np.nanmean(scores**2, axis=0) - noise, 0.0)
    fourth = np.nanmean(scores**4, axis=0) - 6 * noise * second - 3 * noise**2
    ratio = np.divide(second**2, fourth, out=np.ones(len(second)), where=fourth > second**2)
    return np.where(scores.any(axis=0), np.maximum(np.round(len(scores) * ratio), 1), 0).astype(np.int64)


def _loadings_of(
    source: Source, rows: np.ndarray, fit: Fit, options: Options, labels: Labels, covariates: Any
) -> np.ndarray | None:
    """The loadings of some rows; None if they are too few."""
    rank, levels = fit.rank, fit.levels if isinstance(fit, Themes) and fit.is_fine else ()
    if len(rows) <= rank + 1:
        return None
    theirs = None if covariates is None else covariates.iloc[rows]
    try:
        half = fitting.fit_and_score(source.rows(rows), rank, options, labels, theirs, levels).fit
    except ValueError:
        return None
    return half.loadings if half.rank == rank else None


def explained(scores: np.ndarray, values: pd.Series) -> np.ndarray:
    """The share of each score's variance that a slope or a mean for each level explains, beyond chance (adjusted R^2).

    Rows without a value are left out.
    """
    known = np.isfinite(numbers(values)) if is_numeric(values) else values.notna().to_numpy()
    known = known & np.isfinite(scores).all(axis=1)
    if known.sum() < 4 or (not is_numeric(values) and values[known].nunique() > known.sum() - 2):
        return np.full(scores.shape[1], np.nan)
    design, centred = encode(values[known].to_frame()).design, scores[known] - scores[known].mean(axis=0)
    sums = effects.sums(centred, design)
    total = np.maximum(np.sum(centred**2, axis=0), _TINY)
    left = 1 - np.sum(sums * effects.solve(effects.weight(design), sums), axis=0) / total
    return np.clip(1 - left * (len(centred) - 1) / (len(centred) - design.shape[1]), 0.0, 1.0)
