"""Matrices known through their products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..matrix import blocks
from ..matrix.blocks import Block
from . import effects
from .effects import Design

_CACHED_CELLS = 32_000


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


def _centring(sums: np.ndarray, weight: Block, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The L and R for which (X - U mean)'(X - U mean) = X'X - L'R, given sums = U'X and weight = U'U."""
    half = sums - weight @ mean / 2
    return np.vstack((half, mean)), np.vstack((mean, half))


def centre_gram(gram: np.ndarray, sums: np.ndarray, weight: Block, mean: np.ndarray) -> np.ndarray:
    """Centre X'X in place; see `_centring`."""
    if mean.any():
        left, right = _centring(sums, weight, mean)
        for rows in blocks.slabs(gram.shape, _CACHED_CELLS):
            gram[rows] -= left.T[rows] @ right
    return gram


@dataclass(frozen=True)
class Centred:
    """Y = block - direction mean, never formed, so that a sparse block stays sparse.

    `direction` is a design as in `effects`. `mean` has a row for each effect, or is a vector if the design is one.
    """

    block: Block
    direction: Design
    mean: np.ndarray

    @classmethod
    def of(cls, block: Block, direction: Design | None) -> "Centred":
        """`block` less its own regression on `direction`, or as it is when that is None."""
        if direction is None:
            return cls(block, np.zeros(block.shape[0]), np.zeros(block.shape[1]))
        mean = effects.solve(effects.weight(direction), effects.sums(block, direction))
        return cls(block, direction, mean[0] if direction.ndim == 1 else mean)

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return self.block.shape

    @property
    def _factors(self) -> tuple[Design, np.ndarray]:
        return effects.as_matrix(self.direction), self.mean[None] if self.mean.ndim == 1 else self.mean

    def dot(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        design, mean = self._factors
        return blocks.dot(self.block, thin) - design.dot(mean @ thin)

    def tdot(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        design, mean = self._factors
        return blocks.tdot(self.block, thin) - mean.T.dot(design.T @ thin)

    def columns(self, index: np.ndarray) -> "Centred":  # noqa: D102
        return Centred(blocks.columns(self.block, index), self.direction, self.mean[..., index])

    def column_squares(self) -> np.ndarray:
        """The squared norm of each column."""
        mean = self._factors[1]
        removed = mean * (2 * effects.sums(self.block, self.direction) - effects.weight(self.direction) @ mean)
        return blocks.column_squares(self.block) - removed.sum(axis=0)

    def row_squares(self, uncentred: np.ndarray) -> np.ndarray:
        """The squared norm of each row, given those of the block's."""
        design, mean = self._factors
        if self.direction.ndim == 1:
            along = blocks.dot(self.block, mean.T)[:, 0]
            return uncentred - self.direction * (2 * along - self.direction * np.sum(mean**2))
        squares = uncentred.copy()
        for rows in blocks.slabs(self.shape):
            fitted = design[rows] @ mean
            squares[rows] += np.einsum("ij,ij->i", fitted, fitted) - 2 * blocks.row_dots(self.block[rows], fitted)
        return squares

    def squares(self) -> float:  # noqa: D102
        return float(self.column_squares().sum())

    def _as_gram(self, *, of_rows: bool) -> tuple[Block, np.ndarray, Block, np.ndarray]:
        """The block whose columns are Y's rows or its columns, and the sums, weight and mean that centre them."""
        design, mean = self._factors
        if of_rows:
            return (
                blocks.transposed(self.block),
                blocks.dot(self.block, mean.T).T,
                mean @ mean.T,
                blocks.dense(design).T,
            )
        return self.block, effects.sums(self.block, self.direction), effects.weight(self.direction), mean

    def gram(self, *, of_rows: bool = False) -> np.ndarray:
        """Y'Y, or Y Y'."""
        block, *centre = self._as_gram(of_rows=of_rows)
        return centre_gram(blocks.gram(block), *centre)

    def gram_product(self, *, of_rows: bool) -> Callable[[np.ndarray], np.ndarray]:
        """The function v -> Y'Y v, or Y Y' v, for a sparse block."""
        block, *centre = self._as_gram(of_rows=of_rows)
        return blocks.gram_product(block, *_centring(*centre))

    def toarray(self) -> np.ndarray:
        """Y itself; for blocks known to be small or dense."""
        design, mean = self._factors
        return blocks.dense(self.block) - design.dot(mean)
