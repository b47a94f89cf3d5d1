"""Common factors of a correlation matrix: extraction and rotation. Loadings are items x factors."""

import numpy as np

from ...linalg.eigen import top_eigenpairs
from ...runtime.workers import checkpoint

_MOST_ROUNDS = 200
_SETTLED = 1e-4
# Keeps a factor that the correlations do not support from vanishing, which no rotation could undo.
_LEAST_EIGENVALUE = 1e-4
_VARIMAX_STEPS = 30
_OBLIMIN_STEPS = 2000


def principal_axes(correlations: np.ndarray, rank: int) -> tuple[np.ndarray, bool]:
    """Iterated principal axis factors, and whether their communalities settled. An item with a zero row gets zeros."""
    varies = correlations.diagonal() > 0
    reduced = correlations - np.diag(correlations.diagonal())
    communalities, settled = np.abs(reduced).max(axis=1), False
    for _ in range(_MOST_ROUNDS):
        checkpoint()
        # Adding the identity moves every eigenvalue up by one, and so keeps the matrix positive.
        np.fill_diagonal(reduced, np.where(varies, 1 + communalities, 0))
        values, vectors = top_eigenpairs(reduced, rank)
        loadings = np.where(varies[:, None], vectors, 0) * np.sqrt(np.maximum(values - 1, _LEAST_EIGENVALUE))
        before, communalities = communalities, np.minimum(np.sum(loadings**2, axis=1), 1)
        if settled := bool(np.abs(communalities - before).max() < _SETTLED):
            break
    return loadings, settled


def varimax(loadings: np.ndarray) -> np.ndarray:
    """Kaiser's rotation, roughly. Counting scales takes hundreds, and statsmodels' general method is far slower."""
    rotated, criterion = loadings, 0.0
    for _ in range(_VARIMAX_STEPS):
        squares = rotated * rotated
        left, values, right = np.linalg.svd(loadings.T @ (rotated * (squares - squares.mean(axis=0))))
        rotated, before, criterion = loadings @ (left @ right), criterion, values.sum()
        if criterion <= before * (1 + _SETTLED):
            break
    return rotated


def promax(rotated: np.ndarray) -> np.ndarray:
    """The oblique pattern that comes nearest to the cubes of varimax loadings."""
    mixing = np.linalg.lstsq(rotated, rotated**3)[0]
    return rotated @ (mixing * np.sqrt(np.abs(np.linalg.pinv(mixing.T @ mixing, hermitian=True).diagonal())))


def oblimin(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern and the factors' correlations under direct oblimin (quartimin), started from varimax."""
    if loadings.shape[1] == 1:
        return loadings, np.ones((1, 1))
    from statsmodels.multivariate.factor_rotation import rotate_factors

    pattern, axes = rotate_factors(varimax(loadings), "quartimin", max_tries=_OBLIMIN_STEPS)
    return pattern, axes.T @ axes
