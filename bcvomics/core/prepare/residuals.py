"""Sums of the squared residuals of a low-rank fit."""

import numpy as np

from ..linalg import effects
from ..linalg.operators import Centred
from ..matrix import blocks
from .variances import RESOLUTION

_CELLS_EXAMINED, _FEWEST_EXAMINED = 200_000, 100


class Residual:
    """The squares of Y - Y V V', summed by row or by column without forming it. Y is `matrix`, which is centred."""

    def __init__(self, matrix: Centred, vectors: np.ndarray) -> None:
        self.matrix, self.vectors = matrix, vectors
        self.squared = blocks.squared(matrix.block)
        self.design, self.mean = effects.as_matrix(matrix.direction), np.atleast_2d(matrix.mean)
        self.scores = matrix.dot(vectors)

    def by_row(self) -> np.ndarray:
        """Each row's sum."""
        total = self.squared.sum(axis=1)
        centred = self.matrix.row_squares(total)
        return np.maximum(centred - np.einsum("ij,ij->i", self.scores, self.scores), RESOLUTION * total)

    def by_column(self, weights: np.ndarray) -> np.ndarray:
        """Each column's sum, with a weight for each row."""
        total, weighted = weights @ self.squared, self.scores * weights[:, None]
        design = effects.weighted(self.matrix.direction, weights)
        overlap = effects.as_matrix(design).T @ self.design
        of_the_means = np.sum(self.mean * (2 * effects.sums(self.matrix.block, design) - overlap @ self.mean), axis=0)
        cross = 2 * self.matrix.tdot(weighted) - self.vectors @ (self.scores.T @ weighted)
        return np.maximum(total - of_the_means - np.einsum("ij,ij->i", self.vectors, cross), RESOLUTION * total)

    def chance_variance(self) -> float:
        """How much the log of a row's sum varies by chance, from how two random halves of its columns differ."""
        m, n = self.matrix.shape
        rows = slice(None, None, max(min(m * n // _CELLS_EXAMINED, m // _FEWEST_EXAMINED), 1))
        fitted = self.design[rows] @ self.mean + self.scores[rows] @ self.vectors.T
        squares = (blocks.dense(self.matrix.block[rows]) - fitted) ** 2
        in_first = np.random.default_rng(0).permuted(np.arange(squares.size).reshape(squares.shape) % n < n / 2, axis=1)
        first, second = np.sum(squares, axis=1, where=in_first), np.sum(squares, axis=1, where=~in_first)
        known = (first > 0) & (second > 0)
        return float(np.var(np.log(first[known] / second[known])) / 4) if known.any() else 0.0

    def row_leverage(self) -> np.ndarray:
        """Each row's pull on the components, and on a plain mean."""
        left = np.column_stack((self.design, self.scores)) if self.matrix.direction.ndim == 1 else self.scores
        return np.sum(left**2 / np.maximum(np.sum(left**2, axis=0), 1e-300), axis=1)
