"""Predict some coordinates of a row from the others, allowing for noise that is correlated within clusters.

The work is done on a few leading principal axes of the retained rows, turned at random. That keeps covariances small
and sparse data sparse, and spreads cluster differences over both sides when a few columns carry them, as in PCA scores.
"""

from typing import NamedTuple

import numpy as np

from ...linalg.operators import Centred
from ...linalg.singular import leading_spectrum
from ...matrix import blocks
from ...matrix.blocks import Block
from .hartigan import Partition

MOST_AXES = 50
ROWS_PER_AXIS = 4
# Shares of the mean variance, within clusters and in all, that keep the covariance of noise-free data invertible.
_RIDGE, _FLOOR = 1e-5, 1e-14


def orthonormalised(square: np.ndarray) -> np.ndarray:
    """The Gram-Schmidt basis of the columns, which is a uniformly random rotation if they are Gaussian."""
    q, r = np.linalg.qr(square)
    return q * np.where(r.diagonal() < 0, -1.0, 1.0)


class Axes(NamedTuple):
    """A linear map from rows to coordinates about `mean`."""

    mean: np.ndarray
    basis: np.ndarray

    @classmethod
    def leading(cls, rows: Block) -> "Axes":
        """The leading principal axes."""
        m = rows.shape[0]
        centred, count = Centred.of(rows, np.ones(m)), max(2, min(MOST_AXES, m // ROWS_PER_AXIS))
        return cls(centred.mean, leading_spectrum(centred, count).vectors)

    def turned(self, rng: np.random.Generator) -> "Axes":
        """A random basis of the same subspace, padded with zeros to the two axes that a hold-out needs."""
        # The result depends on the subspace alone, not on the signs that the eigensolver happened to give.
        basis = self.basis @ orthonormalised(self.basis.T @ rng.standard_normal(self.basis.shape))
        return Axes(self.mean, np.pad(basis, ((0, 0), (0, max(0, 2 - basis.shape[1])))))

    def coordinates(self, rows: Block) -> np.ndarray:
        """One row of coordinates for each of `rows`."""
        return blocks.dot(rows, self.basis) - self.mean @ self.basis


def noise_covariance(points: np.ndarray, fit: Partition) -> np.ndarray:
    """The covariance of centred `points` within their clusters, pooled, and positive definite."""
    residuals = points - fit.centres[fit.labels]
    pooled = residuals.T @ residuals / max(len(points) - len(fit.centres), 1)
    ridge = _RIDGE * pooled.diagonal().mean() + _FLOOR * np.mean(points**2)
    return pooled + (ridge or 1.0) * np.eye(len(pooled))


class Conditional(NamedTuple):
    """E[a | b] for rows (b, a) from Gaussian clusters with centres (c_g, m_g) and one covariance S.

    It is b slope + sum_g P(g | b) (m_g - c_g slope), with slope = S_bb^-1 S_ba, and P from linear discriminants.
    """

    slope: np.ndarray
    intercepts: np.ndarray
    discriminants: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, sizes: np.ndarray, covariance: np.ndarray, n_kept: int) -> "Conditional":
        """The predictor whose b is the first `n_kept` coordinates."""
        c, m = centres[:, :n_kept], centres[:, n_kept:]
        solved = np.linalg.solve(covariance[:n_kept, :n_kept], np.hstack((covariance[:n_kept, n_kept:], c.T)))
        slope, discriminants = solved[:, : m.shape[1]], solved[:, m.shape[1] :]
        return cls(slope, m - c @ slope, discriminants, np.einsum("ij,ji->i", c, discriminants) / 2 - np.log(sizes))

    def loss(self, points: np.ndarray) -> float:
        """The summed squared error in a."""
        b, a = points[:, : len(self.slope)], points[:, len(self.slope) :]
        odds = b @ self.discriminants - self.thresholds
        odds = np.exp(odds - odds.max(axis=1, keepdims=True))
        return blocks.sum_of_squares(a - b @ self.slope - odds @ self.intercepts / odds.sum(axis=1, keepdims=True))
