"""Matrices known through their products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from ..matrix import blocks, kernels
from ..matrix.blocks import Block


class Operator(Protocol):
    """What the iterative solver and the error formulas need of a matrix."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""

    def dot(self, thin: np.ndarray) -> np.ndarray:
        """Y @ thin."""

    def tdot(self, thin: np.ndarray) -> np.ndarray:
        """Y' @ thin."""

    def columns(self, index: np.ndarray) -> "Operator":
        """Y[:, index]."""

    def squares(self) -> float:
        """The squared Frobenius norm."""


def column_means(block: Block, direction: np.ndarray) -> np.ndarray:
    """The regression of each column on `direction`: the plain means when it is all ones."""
    return blocks.tdot(block, direction[:, None])[:, 0] / (direction @ direction)


def centre_gram(gram: np.ndarray, sums: np.ndarray, weight: float, mean: np.ndarray) -> np.ndarray:
    """Turn X'X into (X - u mean')'(X - u mean') in place, given sums = X'u and weight = u'u."""
    half = sums - weight / 2 * mean
    if mean.any():
        for rows in blocks.slabs(gram.shape, 32_000):
            gram[rows] -= np.column_stack((half[rows], mean[rows])) @ np.vstack((mean, half))
    return gram


@dataclass(frozen=True)
class Centred:
    """Y = block - direction mean', never formed, so that a sparse block stays sparse."""

    block: Block
    direction: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, block: Block, direction: np.ndarray | None) -> "Centred":
        """`block` less its own means along `direction`, or as it is when that is None."""
        if direction is None:
            return cls(block, np.zeros(block.shape[0]), np.zeros(block.shape[1]))
        return cls(block, direction, column_means(block, direction))

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return self.block.shape

    def dot(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        return blocks.dot(self.block, thin) - np.outer(self.direction, self.mean @ thin)

    def tdot(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        return blocks.tdot(self.block, thin) - np.outer(self.mean, self.direction @ thin)

    def columns(self, index: np.ndarray) -> "Centred":  # noqa: D102
        return Centred(blocks.columns(self.block, index), self.direction, self.mean[index])

    def squares(self) -> float:  # noqa: D102
        along_mean = self.direction @ blocks.dot(self.block, self.mean[:, None])[:, 0]
        mean_part = (self.direction @ self.direction) * (self.mean @ self.mean)
        return blocks.sum_of_squares(self.block) - 2 * along_mean + mean_part

    def gram(self) -> np.ndarray:
        """Y'Y."""
        sums = blocks.tdot(self.block, self.direction[:, None])[:, 0]
        return centre_gram(blocks.gram(self.block), sums, self.direction @ self.direction, self.mean)

    def gram_product(self) -> Callable[[np.ndarray], np.ndarray]:
        """The function v -> Y'Y v, for a sparse block."""
        rows, columns = ((each.indptr, each.indices, each.data) for each in (self.block, blocks.transposed(self.block)))

        def times(vector: np.ndarray) -> np.ndarray:
            scores = kernels.times_vector(*rows, vector) - self.direction * (self.mean @ vector)
            return kernels.times_vector(*columns, scores) - self.mean * (self.direction @ scores)

        return times

    def transposed(self) -> "Centred":
        """Y'."""
        return Centred(blocks.transposed(self.block), self.mean, self.direction)

    def toarray(self) -> np.ndarray:
        """Y itself; for blocks known to be small or dense."""
        values = self.block.toarray() if sparse.issparse(self.block) else self.block
        return values - np.outer(self.direction, self.mean)
