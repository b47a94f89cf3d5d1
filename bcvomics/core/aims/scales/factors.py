"""Factors of a correlation matrix: their extraction and rotation, and the splits into subscales."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ...linalg.eigen import top_eigenpairs
from ...models.base import membership, strongest
from ...runtime.workers import checkpoint

_MOST_ROUNDS = 200
_SETTLED = 1e-4
# Keeps a factor that the correlations do not support from vanishing, which no rotation could undo.
_LEAST_EIGENVALUE = 1e-4
_VARIMAX_STEPS = 30
_OBLIMIN_STEPS = 2000
# Two items that are worded alike go together without being a scale.
FEWEST_ITEMS = 3
_MOST_LOADING, _NEARLY_ZERO = 0.95, 1e-3
# Factors that others all but determine would get huge loadings of opposite signs.
_LEAST_DISTINCT = 0.05
_LOADING_ROUNDS, _MOVING_ROUNDS = 8, 20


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


class Clusters(NamedTuple):
    """Items x factors `loadings`, with one entry in each row, and the factors' `correlations`."""

    loadings: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(cls, observed: np.ndarray, groups: np.ndarray) -> Self:
        """One factor for each group. Their correlations are those of their scores, corrected for unreliability."""
        loadings = _loadings(observed, groups)
        weights = _score_weights(loadings)
        np.fill_diagonal(between := weights.T @ observed @ weights, 1)
        values, vectors = np.linalg.eigh(between)
        between = (vectors * np.maximum(values, _NEARLY_ZERO)) @ vectors.T
        return cls(loadings, between / np.sqrt(np.outer(between.diagonal(), between.diagonal())))

    def likelihood(self, observed: np.ndarray) -> float:
        """The Gaussian log likelihood for one person of a sample with these correlations, by Woodbury's identity."""
        unique = 1 - np.sum(self.loadings**2, axis=1)
        scaled = self.loadings / unique[:, None]
        inner = np.eye(len(self.correlations)) + self.correlations @ (self.loadings.T @ scaled)
        shared = np.trace(np.linalg.solve(inner, self.correlations @ (scaled.T @ observed @ scaled)))
        return -(np.log(unique).sum() + np.linalg.slogdet(inner)[1] + np.sum(observed.diagonal() / unique) - shared) / 2


def _loadings(observed: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The principal axis of each group, by a few power steps from its best-connected item."""
    np.fill_diagonal(within := np.where(groups[:, None] == groups, observed, 0), 0)
    members, communalities = membership(groups, groups.max() + 1), np.abs(within).max(axis=1)
    hubs = np.argmax(members * (1 + np.einsum("ij,ij->i", within, within))[:, None], axis=0)
    loadings = within[hubs[groups], np.arange(len(groups))]
    loadings[hubs] = communalities[hubs]
    for _ in range(_LOADING_ROUNDS):
        step = within @ loadings + communalities * loadings
        sizes = np.maximum(np.bincount(groups, step * loadings), _NEARLY_ZERO**2)
        loadings = np.clip(step / np.sqrt(sizes[groups]), -_MOST_LOADING, _MOST_LOADING)
        communalities = loadings**2
    return members * np.where(loadings == 0, _NEARLY_ZERO, loadings)[:, None]


def _score_weights(loadings: np.ndarray) -> np.ndarray:
    """Bartlett's, which give unbiased scores."""
    weights = loadings / (1 - loadings**2)
    return weights / np.maximum(np.sum(weights * loadings, axis=0), _NEARLY_ZERO**2)


def _settled(observed: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Move items to the factor with whose other items they correlate most. A group gives up one in each round."""
    groups, between = groups.copy(), observed - np.diag(observed.diagonal())
    for _ in range(_MOVING_ROUNDS):
        checkpoint()
        loadings = _loadings(observed, groups)
        weights, sizes = _score_weights(loadings), np.bincount(groups)
        fits = np.abs(between @ weights) / np.maximum(1 - weights * loadings, 1 - _MOST_LOADING)
        gains, gave = fits.max(axis=1) - fits[np.arange(len(groups)), groups], set()
        for item in np.argsort(-gains)[: np.count_nonzero(gains)]:
            if sizes[own := groups[item]] > FEWEST_ITEMS and own not in gave:
                gave.add(own)
                groups[item] = fits[item].argmax()
                sizes = np.bincount(groups)
        if not gave:
            break
    return groups


def _best_cut(observed: np.ndarray) -> tuple[float, np.ndarray]:
    """The gain in likelihood from two factors for these items in place of one, and the items of the second."""
    n_items = len(observed)
    if n_items < 2 * FEWEST_ITEMS:
        return -np.inf, np.zeros(0, np.int64)
    whole = Clusters.of(observed, np.zeros(n_items, np.int64))
    loadings, cuts = whole.loadings[:, 0], []
    np.fill_diagonal(left := observed - np.outer(loadings, loadings), 0)
    # The leading directions of what one factor leaves, with reversed items turned round, are where to start.
    for direction in np.linalg.eigh(left / np.sqrt(np.outer(1 - loadings**2, 1 - loadings**2)))[1].T[-2:]:
        direction, sides = direction * np.sign(loadings), np.zeros(n_items, np.int64)
        sides[np.argsort(-direction)[: np.clip(np.sum(direction > 0), FEWEST_ITEMS, n_items - FEWEST_ITEMS)]] = 1
        sides = _settled(observed, sides)
        cuts.append((Clusters.of(observed, sides).likelihood(observed) - whole.likelihood(observed), sides))
    gain, sides = max(cuts, key=lambda cut: cut[0])
    return gain, np.flatnonzero(sides)


def groupings(observed: np.ndarray, n_scales: int) -> Iterator[np.ndarray]:
    """Each item's group: first the scales, and then one group more each time. An item may change its scale."""
    values, vectors = top_eigenpairs(observed, n_scales)
    groups = strongest(np.abs(promax(varimax(vectors * np.sqrt(np.maximum(values, 0))))))
    groups = np.unique(np.maximum(groups, 0), return_inverse=True)[1]
    cuts: dict[bytes, tuple[float, np.ndarray]] = {}
    while True:
        yield (groups := _settled(observed, groups))
        members = [np.flatnonzero(each) for each in membership(groups, groups.max() + 1).T]
        for own in (own for own in members if own.tobytes() not in cuts):
            cuts[own.tobytes()] = _best_cut(observed[np.ix_(own, own)])
        own = max(members, key=lambda each: cuts[each.tobytes()][0])
        if not len(leaving := cuts[own.tobytes()][1]):
            return
        groups = groups.copy()
        groups[own[leaving]] = len(members)


def subscales(observed: np.ndarray, n_scales: int, n_subscales: int) -> np.ndarray:
    """The grouping into that many subscales, or as many as the items allow. An item that never varies is in none."""
    varies, groups = observed.diagonal() > 0, np.full(len(observed), -1)
    for grouping in groupings(observed[np.ix_(varies, varies)], n_scales):
        groups[varies] = grouping
        if groups.max() + 1 >= n_subscales:
            break
    return groups


def group_factors(observed: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern and the correlations of factors that pass through the groups: Thurstone's multiple group method.

    `loadings` are each item's on its own factor. A free rotation of so many factors would not keep to the groups.
    """
    weights = _score_weights(loadings)
    reduced = observed - np.diag(observed.diagonal() - np.sum(loadings**2, axis=1))
    structure = reduced @ weights
    values, vectors = np.linalg.eigh(weights.T @ structure)
    covariance = (vectors * np.maximum(values, _LEAST_DISTINCT)) @ vectors.T
    std = np.sqrt(covariance.diagonal())
    return np.linalg.solve(covariance, structure.T).T * std, covariance / std / std[:, None]
