"""Fit all of the data at one rank, and return factors on the data's own scale."""

from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .aims import themes
from .jobs.job import Factors
from .matrix.source import Source, Transform
from .models.masked import speckled
from .models.svd.refit import true_to_all_rows
from .notices import alert, warn
from .plan.covariates import removed_from
from .plan.design import require_able_to_skip_cells
from .plan.options import Options
from .prepare.survey import Labels
from .prepare.surveyed import Surveyed
from .runtime.workers import one_blas_thread

# Up to this size a masked fit, which is exact, is quick enough for a few gaps too.
_MOST_CELLS_MASKED = 2e6


class Fit(NamedTuple):
    """Factors of the matrix as the model saw it; that matrix; and a function that gives it with any gaps filled."""

    factors: Factors
    source: Source
    filled: Callable[[], Source]
    centred: bool


def factorize(source: Source, rank: int, options: Options, labels: Labels, covariates: Any = None) -> Factors:
    """The factors of `source`, prepared exactly as it is when its rank is chosen."""
    with one_blas_thread(), closing(source.reader):
        fitted = fit(source, rank, options, labels, covariates)
    if not fitted.factors.converged:
        text = (
            f"The fit at rank {rank} stopped at its iteration limit, so the factors are approximate. Try a lower rank."
        )
        warn(alert("not_converged", text))
    return as_reported(fitted, options)[0]


def fit(source: Source, rank: int, options: Options, labels: Labels, covariates: Any = None) -> Fit:
    """Survey, prepare and fit."""
    source, options, _ = removed_from(source, options, covariates)
    model, settings, workers = options.model, options.settings, options.workers
    if options.aim == "themes":
        return Fit(themes.factorize(source, rank, options, labels), source, lambda: source, settings.centred)
    data = Surveyed.of(source, labels, settings, workers, whiten=options.whiten, non_negative=model.non_negative)
    if data.has_missing:
        require_able_to_skip_cells(options)
    masked = data.has_missing and _takes_masked_fit(data, options)
    source = data.for_fitting(settings, workers, whiten=options.whiten)
    filled = cache(partial(data.without_gaps, source))
    if masked and model.masked is not None:
        source = source.loaded(workers, "There are missing values")
        speckled.vet(source, rank, 1, workers)
        solver = model.masked(settings)
        factors = speckled.factorize(source, solver, rank, settings, workers, orthogonal=not model.non_negative)
    else:
        # The general fill can be negative, so NMF makes its own.
        factors = model.factorize(source if model.non_negative else filled(), rank, settings, workers)
    if not model.non_negative and (options.whiten or source.transform.intercept is not None):
        factors = true_to_all_rows(factors, filled(), workers)
    return Fit(factors, source, filled, settings.centred)


def _takes_masked_fit(data: Surveyed, options: Options) -> bool:
    source = data.source
    small = source.transform.covariates is None and np.prod(source.shape, dtype=float) <= _MOST_CELLS_MASKED
    return data.suits_masked_fit or (small and options.aim == "predict")


def as_reported(fitted: Fit, options: Options) -> tuple[Factors, np.ndarray]:
    """The factors that the user gets, and which of the fit's components each one is."""
    order = np.arange(fitted.factors.scores.shape[1])
    if options.aim == "themes":
        return fitted.factors, order
    factors = untransformed(fitted.factors, fitted.source.transform)
    if not options.model.non_negative:
        return factors, order
    # NMF fixes neither scale nor order: give each loading vector length 1, and put the largest component first.
    lengths = np.linalg.norm(factors.loadings, axis=0)
    scores, loadings = factors.scores * lengths, factors.loadings / np.where(lengths > 0, lengths, 1)
    order = np.argsort(-np.linalg.norm(scores, axis=0), kind="stable")
    return factors._replace(scores=scores[:, order], loadings=loadings[:, order]), order


def untransformed(factors: Factors, transform: Transform) -> Factors:
    """Factors of the transformed matrix, as factors of the original."""
    scores, loadings, mean = factors[:3]
    if mean is not None and transform.covariates is not None:
        # With covariates, the mean is the average of the rows' fitted values.
        mean = transform.covariates.mean(axis=0) @ mean
    if transform.row_weights is not None and transform.column_weights is not None:
        scores, loadings = scores / transform.row_weights[:, None], loadings / transform.column_weights[:, None]
        mean = None if mean is None else mean / transform.column_weights
    if mean is not None and transform.shift is not None:
        mean = mean + transform.shift
    return factors._replace(scores=scores, loadings=loadings, mean=mean)
