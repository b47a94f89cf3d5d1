"""Fit all of the data at one rank, and score rows by the fit."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .covariates import Covariates, removed_from
from .design import require_able_to_skip_cells
from .job import Factors
from .linalg.effects import Design
from .matrix.blocks import Block
from .matrix.source import Source, Transform
from .models import masked
from .models.base import Fit, Magnitudes, Placed
from .notices import Notice, alert, announce
from .options import Options
from .prepare.survey import Labels, Surveyed
from .runtime.workers import one_blas_thread

# Up to this size a masked fit, which is exact, is quick enough for a few gaps too.
_MOST_CELLS_MASKED = 2e6


class Fitted(NamedTuple):
    """A fit, its verdict on the rows that it was fitted to, and what to know about it."""

    fit: Fit
    placed: Placed
    notices: list[Notice]


def factorize(
    source: Source, rank: int, options: Options, labels: Labels, covariates: Any = None, levels: Sequence[int] = ()
) -> Fitted:
    """Fit `source`, prepared exactly as it is when its rank is chosen, and warn of what needs action.

    If `rank` is one of a result's `levels`, themes get their subthemes too.
    """
    with one_blas_thread(), closing(source.reader):
        fitted = fit_and_score(source, rank, options, labels, covariates, levels)
    announce(fitted.notices)
    return fitted


def fit_and_score(
    source: Source, rank: int, options: Options, labels: Labels, covariates: Any = None, levels: Sequence[int] = ()
) -> Fitted:
    """Survey, prepare, fit and score."""
    if not options.model.can_whiten:
        # A row's noise scale would spoil discrete scores, so these models describe a whitened matrix as it is.
        source = Source(source.reader)
    source, options, removed = removed_from(source, options, covariates)
    settings, workers, placed = options.settings, options.workers, None
    data = options.surveyed(source, labels)
    fit: Fit
    if (aim := options.aim).fit is not None:
        seen = data.shifted() if settings.centred else source
        levels = levels if rank in levels else [rank]
        fit, converged, notices = aim.fit.fitted(data, rank, levels, settings, workers, labels)
    else:
        factors, seen = _factors(data, rank, options)
        fit = options.model.fit.of(factors, seen, data.sample, settings, workers)
        converged, notices = factors.converged, []
        if options.model.is_linear and not data.has_missing:
            # These scores are a projection already, which saves a pass.
            placed = Placed(factors.scores / seen.transform.mean_direction(slice(0, source.shape[0]))[:, None], {})
    fit = _on_own_scale(fit, seen.transform, removed)
    original = source.unwhitened()
    if aim.rows != "documents":
        # Topics take documents of any length.
        magnitudes = Magnitudes.of(original.transform.apply(data.sample.block, data.sample.rows))
        low, high = float(data.found.low.min()), float(data.found.high.max())
        # Counts start at 0 and have no top, so a scale from 0 is known only by its aim.
        if data.found.are_ratings and (low == 1 or aim.rows == "people"):
            magnitudes = magnitudes._replace(low=low, high=high)
        # Shares do not depend on a row's total.
        fit = replace(fit, magnitudes=magnitudes._replace(size=0.0) if aim.gives_shares else magnitudes)
    if placed is None:
        task = partial(_score_block, fit, None if removed is None else removed.by_term)
        placed = Placed.stacked(original.reduce(task, workers, "Scoring each row"))
    if not converged:
        text = f"The fit at rank {rank} stopped at its iteration limit, so the factors are approximate."
        notices.append(alert("not_converged", f"{text} Try a lower rank."))
    return Fitted(fit, placed, notices)


def _factors(data: Surveyed, rank: int, options: Options) -> tuple[Factors, Source]:
    """The factors of the matrix as the model sees it; and that matrix, with the gaps filled for a linear model."""
    model, settings, workers = options.model, options.settings, options.workers
    if data.has_missing:
        require_able_to_skip_cells(options)
    source = data.for_fitting(settings, workers, whiten=options.whiten)
    if not model.is_linear:
        # The general fill can be negative, so NMF skips the gaps itself.
        return model.factorize(source, rank, settings, workers), source
    filled = data.without_gaps(source)
    small = source.transform.covariates is None and np.prod(source.shape, dtype=float) <= _MOST_CELLS_MASKED
    if data.suits_masked_fit or (data.has_missing and small and not options.aim.whitens):
        return masked.truncated_svd(source, rank, settings, workers), filled
    return model.factorize(filled, rank, settings, workers), filled


def _on_own_scale(fit: Fit, transform: Transform, covariates: Covariates | None) -> Fit:
    """A fit to the transformed matrix, whose `mean` has the design's coefficients, as a fit to the original."""
    scales, mean, effects = transform.noise_scales(), fit.mean, None
    units = np.ones(len(fit.loadings)) if scales is None else scales
    if mean is not None:
        mean, effects = (mean * units, None) if covariates is None else covariates.effects(mean * units)
        mean = mean if transform.shift is None else mean + transform.shift
    terms = None if covariates is None else covariates.terms
    loadings = fit.loadings * units[:, None]
    scales = fit.noise_scale if scales is None else scales
    return replace(fit, loadings=loadings, mean=mean, effects=effects, terms=terms, noise_scale=scales).standardised()


def _score_block(fit: Fit, design: Design | None, start: int, block: Block) -> list[Placed]:
    return [fit.place(design, start, block)]
