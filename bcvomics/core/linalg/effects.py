"""Regression of every column on a design: the column means, and the effects of covariates.

A design U is either one vector, along which the columns have their means, or a sparse matrix of rows x effects. The
first entry in each row of such a matrix marks the row's group, and the groups' columns come first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..matrix import blocks
from ..matrix.blocks import Block, Sparse

Design: TypeAlias = Block

_MOST_EFFECTS_DENSE, _MOST_CELLS_DENSE = 500, 200_000
_NULL = 1e-11
_INDEPENDENT = 1e-7
# A sample takes whole groups where these are smaller than this, since a group's only row shows none of its noise.
_SMALL_GROUP = 20

_CACHED_CELLS = 32_000


def as_matrix(design: Design) -> Design:
    """The design with a column for each effect."""
    return design[:, None] if design.ndim == 1 else design


def n_effects(design: Design) -> int:
    """The number of its columns."""
    return int(as_matrix(design).shape[1])


def weighted(design: Design, weights: np.ndarray) -> Design:
    """diag(weights) U."""
    return design * weights if design.ndim == 1 else blocks.scaled(design, weights, np.ones(design.shape[1]))


def sums(block: Block, design: Design) -> np.ndarray:
    """U'X, effects x columns."""
    return blocks.dense(blocks.transposed(design) @ block) if design.ndim > 1 else blocks.tdot(block, design[:, None]).T


def weight(design: Design) -> Block:
    """U'U."""
    return as_matrix(design).T @ as_matrix(design)


def solve(weight: Block, sums: np.ndarray) -> np.ndarray:
    """The least-squares effects, from U'U and U'X. One that the rows do not determine is as small as can be."""
    if weight.shape[0] == 1:
        return sums / blocks.dense(weight)
    diagonal = weight.diagonal()
    if len(diagonal) > _MOST_EFFECTS_DENSE:
        ridge = sparse.diags_array(np.where(diagonal > 0, _NULL * diagonal, 1.0))
        return splu(sparse.csc_array(weight + ridge)).solve(sums)
    scales = np.where(diagonal > 0, diagonal, np.inf)[:, None] ** -0.5
    return scales * (np.linalg.pinv(blocks.dense(weight) * scales * scales.T, _NULL, hermitian=True) @ (scales * sums))


def fitted_at(design: Design, mean: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(U mean)[rows, columns]."""
    if design.ndim == 1:
        return design[rows] * mean.ravel()[columns]
    entries = design[rows].tocoo()
    return np.bincount(entries.row, entries.data * mean[entries.col, columns[entries.row]], len(rows))


def groups(design: Sparse) -> np.ndarray:
    """Each row's group."""
    return design.indices[design.indptr[:-1]]


def leverage(design: Sparse) -> np.ndarray:
    """The diagonal of the projection on the design. Among very many rows, only the groups' part of it counts."""
    own, labels = design.data[design.indptr[:-1]], groups(design)
    weights = np.bincount(labels, own**2)[labels]
    members, others = design[:, : labels.max() + 1], design[:, labels.max() + 1 :]
    if not 0 < np.prod(others.shape, dtype=float) <= _MOST_CELLS_DENSE:
        return own**2 / weights
    within = others.toarray() - (own / weights)[:, None] * (members.T @ others)[labels].toarray()
    return own**2 / weights + np.sum(linalg.orth(within, _INDEPENDENT) ** 2, axis=1)


def spanning_rows(design: Design, rng: np.random.Generator) -> np.ndarray:
    """As few random rows as determine every effect that the unweighted design does, ascending."""
    return _first_spanning(design, rng.permutation(design.shape[0]))


def spanning_groups(design: Design, row_groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A few random groups of rows that do the same."""
    order = np.argsort(rng.permutation(row_groups.max() + 1)[row_groups], kind="stable")
    return np.unique(row_groups[_first_spanning(design, order)])


def _first_spanning(design: Design, order: np.ndarray) -> np.ndarray:
    labels = groups(design)
    present, first = np.unique(labels[order], return_index=True)
    chosen, others = [order[first]], design[:, labels.max() + 1 :]
    anchor_of = order[first][np.searchsorted(present, labels)]
    # One row fixes each group's level. Differences from those rows then have to span the other effects.
    open_directions = np.eye(others.shape[1])
    for start in range(0, len(order), step := 4 * others.shape[1] + 2000):
        if not open_directions.shape[1]:
            break
        rows = order[start : start + step]
        basis, triangle, pivots = linalg.qr(
            ((others[rows] - others[anchor_of[rows]]) @ open_directions).T, pivoting=True
        )
        found = int(np.sum(np.abs(triangle.diagonal()) > _INDEPENDENT))
        chosen.append(rows[pivots[:found]])
        open_directions = open_directions @ basis[:, found:]
    return np.sort(np.concatenate(chosen))


def sample_rows(n_rows: int, size: int, design: Design | None, rng: np.random.Generator) -> np.ndarray:
    """About `size` random rows, ascending, and as many more as determine the design's effects."""
    if design is None or size >= n_rows:
        return np.sort(rng.choice(n_rows, min(size, n_rows), replace=False))
    labels = groups(design)
    if n_rows < _SMALL_GROUP * (n_groups := labels.max() + 1):
        rows = np.argsort(rng.permutation(n_groups)[labels], kind="stable")[:size]
    else:
        rows = rng.choice(n_rows, size, replace=False)
    return np.union1d(rows, spanning_rows(design, rng))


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


def centring(sums: np.ndarray, weight: Block, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The L and R for which (X - U mean)'(X - U mean) = X'X - L'R, given sums = U'X and weight = U'U."""
    half = sums - weight @ mean / 2
    return np.vstack((half, mean)), np.vstack((mean, half))


def removed_squares(sums: np.ndarray, weight: Block, mean: np.ndarray) -> np.ndarray:
    """What that centring takes from each column's sum of squares."""
    return np.sum(mean * (2 * sums - weight @ mean), axis=0)


def centre_gram(gram: np.ndarray, sums: np.ndarray, weight: Block, mean: np.ndarray) -> np.ndarray:
    """Centre X'X in place; see `centring`."""
    if mean.any():
        left, right = centring(sums, weight, mean)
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
        mean = solve(weight(direction), sums(block, direction))
        return cls(block, direction, mean[0] if direction.ndim == 1 else mean)

    @property
    def shape(self) -> tuple[int, int]:  # noqa: D102
        return self.block.shape

    @property
    def _factors(self) -> tuple[Design, np.ndarray]:
        return as_matrix(self.direction), self.mean[None] if self.mean.ndim == 1 else self.mean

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
        removed = removed_squares(sums(self.block, self.direction), weight(self.direction), self._factors[1])
        return blocks.column_squares(self.block) - removed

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
            along = blocks.dot(self.block, mean.T).T
            return blocks.transposed(self.block), along, mean @ mean.T, blocks.dense(design).T
        return self.block, sums(self.block, self.direction), weight(self.direction), mean

    def gram(self, *, of_rows: bool = False) -> np.ndarray:
        """Y'Y, or Y Y'."""
        block, *centre = self._as_gram(of_rows=of_rows)
        return centre_gram(blocks.gram(block), *centre)

    def gram_product(self, *, of_rows: bool) -> Callable[[np.ndarray], np.ndarray]:
        """The function v -> Y'Y v, or Y Y' v, for a sparse block."""
        block, *centre = self._as_gram(of_rows=of_rows)
        return blocks.gram_product(block, *centring(*centre))

    def toarray(self) -> np.ndarray:
        """Y itself; for blocks known to be small or dense."""
        design, mean = self._factors
        return blocks.dense(self.block) - design.dot(mean)
