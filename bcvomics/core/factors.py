"""Fit all of the data at one rank, and return factors on the data's own scale."""

from contextlib import closing

import numpy as np

from .aims import themes
from .jobs.job import Factors
from .matrix.source import Source, Transform
from .models.masked import speckled
from .notices import warn
from .plan.options import Options
from .prepare.survey import Labels
from .prepare.surveyed import Surveyed
from .runtime.workers import one_blas_thread


def factorize(source: Source, rank: int, options: Options, labels: Labels) -> Factors:
    """The factors of `source`, prepared exactly as it is when its rank is chosen."""
    model, settings, workers = options.model, options.settings, options.workers
    with one_blas_thread(), closing(source.reader):
        if options.aim == "themes":
            return themes.factorize(source, rank, options, labels)
        data = Surveyed.of(source, labels, settings, workers, whiten=options.whiten, non_negative=model.non_negative)
        if data.has_missing and model.masked is None:
            raise ValueError(f"model={options.model_name!r} takes no missing values. Impute or drop them.")
        source = data.for_fitting(settings, workers, whiten=options.whiten)
        if data.has_missing and model.masked is not None:
            speckled.vet(source, rank, 1, workers)
            solver = model.masked(settings)
            factors = speckled.factorize(source, solver, rank, settings, workers, orthogonal=not model.non_negative)
        else:
            factors = model.factorize(source, rank, settings, workers)
    if not factors.converged:
        warn(
            f"The fit at rank {rank} stopped at its iteration limit, so the factors are approximate. Try a lower rank."
        )
    factors = untransformed(factors, source.transform)
    return _in_standard_form(factors) if model.non_negative else factors


def untransformed(factors: Factors, transform: Transform) -> Factors:
    """Factors of the transformed matrix, as factors of the original."""
    scores, loadings, mean = factors[:3]
    if transform.row_weights is not None and transform.column_weights is not None:
        scores, loadings = scores / transform.row_weights[:, None], loadings / transform.column_weights[:, None]
        mean = None if mean is None else mean / transform.column_weights
    if mean is not None and transform.shift is not None:
        mean = mean + transform.shift
    return factors._replace(scores=scores, loadings=loadings, mean=mean)


def _in_standard_form(factors: Factors) -> Factors:
    """NMF fixes neither scale nor order: give each loading vector length 1, and put the largest component first."""
    lengths = np.linalg.norm(factors.loadings, axis=0)
    scores, loadings = factors.scores * lengths, factors.loadings / np.where(lengths > 0, lengths, 1)
    order = np.argsort(-np.linalg.norm(scores, axis=0), kind="stable")
    return factors._replace(scores=scores[:, order], loadings=loadings[:, order])
