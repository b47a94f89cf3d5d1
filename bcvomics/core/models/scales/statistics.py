"""The figures that a paper on a questionnaire reports, as R's psych defines them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .correlations import Correlations
from .factors import principal_axes

_SINGULAR = 1e-10


class Adequacy(NamedTuple):
    """Whether the items suit a factor analysis. NaN if their correlations are not positive definite."""

    kmo: float
    bartlett_chi2: float
    bartlett_df: int
    bartlett_p: float


def adequacy(found: Correlations, n_people: int) -> Adequacy:
    """Kaiser, Meyer and Olkin's measure, and Bartlett's test that no items correlate, on Pearson's correlations."""
    observed = _pearson(found, np.flatnonzero(found.std > 0))
    (values, vectors), n_items = np.linalg.eigh(observed), len(observed)
    degrees = n_items * (n_items - 1) // 2
    if values[0] < _SINGULAR:
        return Adequacy(np.nan, np.nan, degrees, np.nan)
    inverse = (vectors / values) @ vectors.T
    plain, partial = np.sum(observed**2) - n_items, np.sum(inverse**2 / np.outer(*[inverse.diagonal()] * 2)) - n_items
    chi2 = max(-(n_people - 1 - (2 * n_items + 5) / 6) * np.log(values).sum(), 0.0)
    return Adequacy(float(plain / max(plain + partial, _SINGULAR)), float(chi2), degrees, float(chdtrc(degrees, chi2)))


def reliability(found: Correlations, items: np.ndarray, signs: np.ndarray) -> tuple[float, float]:
    """Cronbach's alpha of the items' sum, and McDonald's omega under one factor. Reversed items are turned round."""
    if (n_items := len(items)) < 2:
        return np.nan, np.nan
    observed = _pearson(found, items) * np.outer(signs, signs)
    covariance = observed * np.outer(found.std[items], found.std[items])
    if not min(covariance.sum(), observed.sum()) > 0:
        return np.nan, np.nan
    unique = 1 - np.minimum(principal_axes(observed, 1)[0] ** 2, 1)
    return n_items / (n_items - 1) * (1 - covariance.trace() / covariance.sum()), 1 - unique.sum() / observed.sum()


def residual_size(found: Correlations, axes: np.ndarray) -> float:
    """The root mean square of the correlations that the factors leave (RMSR)."""
    left = (found.latent - axes @ axes.T)[np.ix_(found.std > 0, found.std > 0)]
    return float(np.sqrt(np.mean(left[np.triu_indices(len(left), 1)] ** 2)))


def _pearson(found: Correlations, items: np.ndarray) -> np.ndarray:
    """A pair that nobody answered takes the value that it was factored with."""
    chosen = np.ix_(items, items)
    np.fill_diagonal(observed := np.where(found.degrees[chosen] > 0, found.pearson[chosen], found.latent[chosen]), 1)
    return observed
