"""Fit all of the data at one rank, and score rows by the fit: its own, or new ones, which are checked against those."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import misfit
from .checks.new_rows import VALUES_LISTED, Examined
from .checks.values import evenly
from .covariates import Covariates, Terms, is_numeric
from .design import removed_from, require_able_to_skip_cells
from .job import Factors
from .linalg.effects import Design
from .matrix import blocks
from .matrix.blocks import Block
from .matrix.source import Source, Transform, rows_in_block
from .models import masked
from .models.base import Fit, Magnitudes, RowScores
from .notices import Notice, alert, announce, count, some
from .options import Options
from .prepare.survey import Labels, Surveyed
from .runtime.workers import Workers, one_blas_thread

# Up to this size a masked fit, which is exact, is quick enough for a few gaps too.
_MOST_CELLS_MASKED = 2e6
# So many new rows are searched for the cause of a misfit.
_CELLS_EXAMINED, _FEWEST_EXAMINED, _MOST_EXAMINED = 4_000_000, 50, 1000


class Fitted(NamedTuple):
    """A fit, the scores of the rows that it was fitted to, and what to know about it."""

    fit: Fit
    scored: RowScores
    notices: list[Notice]


def factorize(
    source: Source, rank: int, options: Options, labels: Labels, covariates: Any = None, levels: Sequence[int] = ()
) -> Fitted:
    """Fit `source`, prepared exactly as it is when its rank is chosen, and warn of what needs action.

    If `rank` is one of a result's `levels`, themes get their subthemes too.
    """
    with one_blas_thread(), closing(source.reader):
        fitted = fit_and_score(source, rank, options, labels, covariates, levels, with_baseline=True)
    announce(fitted.notices)
    return fitted


def fit_and_score(
    source: Source,
    rank: int,
    options: Options,
    labels: Labels,
    covariates: Any = None,
    levels: Sequence[int] = (),
    *,
    with_baseline: bool = False,
) -> Fitted:
    """Survey, prepare, fit and score. `with_baseline` also measures how well each row fits."""
    if not options.model.can_whiten:
        # A row's noise scale would spoil discrete scores, so these models describe a whitened matrix as it is.
        source = Source(source.reader)
    source, options, removed = removed_from(source, options, covariates)
    settings, workers, scored = options.settings, options.workers, None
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
            scored = RowScores(factors.scores / seen.transform.mean_direction(slice(0, source.shape[0]))[:, None], {})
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
    design = None if removed is None else removed.by_term
    if scored is None:
        scored = row_scores(fit, source, options, design)
    if with_baseline:
        fit, scored = misfit.with_baseline(fit, scored, original, design, workers)
    if not converged:
        text = f"The fit at rank {rank} stopped at its iteration limit, so the factors are approximate."
        notices.append(alert("not_converged", f"{text} Try a lower rank."))
    return Fitted(fit, scored, notices)


def row_scores(fit: Fit, source: Source, options: Options, design: Design | None = None) -> RowScores:
    """Score each row of the source by the fit."""
    values = source.unwhitened() if options.model.can_whiten else Source(source.reader)
    return RowScores.stacked(values.reduce(partial(_score_block, fit, design), options.workers, "Scoring each row"))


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


def _score_block(fit: Fit, design: Design | None, start: int, block: Block) -> list[RowScores]:
    return [fit.score_rows(design, start, block)]


def score_new(
    fit: Fit,
    source: Source,
    covariates: pd.DataFrame | None,
    workers: Workers,
    labels: Labels,
    prepare: Callable[[Block], Block] | None = None,
) -> tuple[RowScores, list[Notice]]:
    """Each row's scores and fit, in one pass. `prepare` first turns each block into rows of the fit's variables."""
    if not (m := source.shape[0]):
        raise ValueError("The new data has no rows. Check the filtering.")
    design, notices = (None, []) if fit.terms is None or covariates is None else _design(fit.terms, covariates)
    rows = evenly(m, int(np.clip(_CELLS_EXAMINED // len(fit.loadings), _FEWEST_EXAMINED, _MOST_EXAMINED)))
    with one_blas_thread():
        task = partial(_score_new_block, fit, design, prepare, rows)
        parts, examined, odd = source.reduce(task, workers, "Scoring each row")
        scored = RowScores.stacked(parts)
        is_blank, p_values = np.isnan(scored.slots["explained"]), scored.slots["fit_pvalue"]
        block, rows = blocks.stack(examined)[~is_blank[rows]], rows[~is_blank[rows]]
        own = misfit.rows_of(design, rows, len(rows))
        notices += Examined(fit, block, own, scored.scores[rows], p_values[rows], labels).alerts(p_values, odd)
    if is_blank.any():
        names = labels.names_of_rows(is_blank)
        text = f"There is no value at all in {count(len(names), 'row')} ({some(names)})."
        notices.append(alert("empty_rows", f"{text} Their scores say nothing, so leave them out.", concerns=names))
    return scored, notices


def _score_new_block(
    fit: Fit,
    design: Design | None,
    prepare: Callable[[Block], Block] | None,
    examined: np.ndarray,
    start: int,
    block: Block,
) -> tuple[list[RowScores], list[Block], list[float]]:
    # A recipe would turn an infinite value into gaps.
    if np.isinf(blocks.stored(block)).any():
        raise ValueError("The new data has infinite values. Set them to NaN to treat them as missing.")
    block = block if prepare is None else prepare(block)
    values, odd = blocks.stored(block), []
    if fit.non_negative and (low := np.fmin.reduce(values, initial=0.0)) < 0:
        raise ValueError(f"NMF needs non-negative data, but the new data has {low:.6g}. Prepare it as the reference.")
    if (known := fit.magnitudes) is not None and np.isfinite(known.low):
        odd = np.unique(values[(values < known.low) | (values > known.high)])[:VALUES_LISTED].tolist()
    scored = fit.score_rows(design, start, block)
    own = misfit.rows_of(design, slice(start, start + block.shape[0]), block.shape[0])
    scored = misfit.Measures.of(fit, block, own, scored.scores).beside(scored, fit.baseline, are_new=True)
    return [scored], [block[rows_in_block(examined, start, block)]], odd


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
