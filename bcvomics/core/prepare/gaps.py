"""The missing cells of a block, and sums over them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..linalg.effects import Design, fitted_at
from ..linalg.operators import Centred
from ..linalg.singular import leading_spectrum
from ..matrix import blocks, kernels
from ..matrix.blocks import Block, Sparse

_BEYOND_CHANCE, _FEWEST_IN_BLOCKS = 1.5, 0.01


@dataclass(frozen=True)
class Gaps:
    """Some cells of a matrix of this shape, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, block: Block) -> "Gaps":
        """The NaN cells."""
        return cls(*blocks.gaps(block), block.shape)

    def where(self, chosen: np.ndarray) -> "Gaps":
        """Some of these cells."""
        return Gaps(self.rows[chosen], self.columns[chosen], self.shape)

    def transposed(self) -> tuple["Gaps", np.ndarray]:
        """The same cells of the transpose, and the order in which it lists them."""
        order = np.argsort(self.columns, kind="stable")
        return Gaps(self.columns[order], self.rows[order], self.shape[::-1]), order

    @cached_property
    def ones(self) -> Sparse:
        """The matrix that marks these cells."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        return sparse.csr_array((np.ones(len(self.rows)), self.columns, starts), self.shape)

    def n_observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of other cells in each row, and in each column."""
        m, n = self.shape
        return n - np.bincount(self.rows, minlength=m), m - np.bincount(self.columns, minlength=n)

    def means(self, design: Design, mean: np.ndarray) -> np.ndarray:
        """(design @ mean) at these cells."""
        return fitted_at(design, mean, self.rows, self.columns)

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(left @ right.T) at these cells."""
        return kernels.product_at(self.ones, kernels.in_lanes(left), kernels.in_lanes(right))

    def dot(self, values: np.ndarray, thin: np.ndarray) -> np.ndarray:
        """G @ thin, where G has `values` at these cells and is zero elsewhere."""
        cells = self.ones
        return kernels.times_dense(cells.indptr, cells.indices, values, kernels.in_lanes(thin))[:, : thin.shape[1]]

    def tdot(self, values: np.ndarray, thin: np.ndarray) -> np.ndarray:
        """G' @ thin."""
        return kernels.transpose_times_dense(self.ones.indptr, self.ones.indices, values, thin, self.shape[1])

    def squared_norm(self, values: np.ndarray) -> float:
        """About G's squared spectral norm.

        If the cells are scattered, its largest row and column give that. If they lie in blocks it is far more, and
        one step of the power method from the largest row finds it.
        """
        by_row, by_column = (np.bincount(at, values**2, 1) for at in (self.rows, self.columns))
        if not by_row.any():
            return 0.0
        largest = self.rows == by_row.argmax()
        direction = np.bincount(self.columns[largest], values[largest], self.shape[1])[:, None] / np.sqrt(by_row.max())
        image = self.dot(values, direction)
        along = np.sum(self.tdot(values, image / np.linalg.norm(image)) ** 2)
        return float(max(along, (np.sqrt(by_row.max()) + np.sqrt(by_column.max())) ** 2))

    def crosses(self, left: np.ndarray, right: np.ndarray) -> Iterator[tuple[np.ndarray, Sparse, np.ndarray]]:
        """A slab at a time: rows that have gaps, their part of `ones`, and for each the left'right over its gaps."""
        cells, size = self.ones, (left.shape[1], right.shape[1])
        having = np.flatnonzero(np.diff(cells.indptr))
        for slab in blocks.slabs((len(having), size[0] * size[1])):
            part = cells if len(having[slab]) == self.shape[0] else cells[having[slab]]
            yield having[slab], part, kernels.row_crosses(part, left, right)

    def regression(self, sums: np.ndarray, loadings: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
        """Each row's scores z, from (L'L + ridge) z = L'x over its observed cells. `sums` holds each L'x."""
        gram = loadings.T @ loadings + ridge * np.eye(loadings.shape[1])
        scores = np.linalg.solve(gram, sums.T).T
        for rows, _, lacking in self.crosses(loadings, loadings):
            scores[rows] = np.linalg.solve(gram - lacking, sums[rows, :, None])[:, :, 0]
        return scores

    def are_in_blocks(self) -> bool:
        """Whether rows lack the same columns far more often than chance would have it."""
        m, n = self.shape
        shares = 1 - self.n_observed()[1] / m
        variances = shares * (1 - shares)
        by_chance = (np.sqrt(m * variances.max()) + np.sqrt(variances.sum())) ** 2
        largest = leading_spectrum(Centred.of(self.ones, np.ones(m)), 1).values.max(initial=0.0)
        return bool(largest > _BEYOND_CHANCE * by_chance and len(self.rows) > _FEWEST_IN_BLOCKS * m * n)


def at_the_mean(block: Block, design: Design, mean: np.ndarray) -> tuple[Centred, Gaps]:
    """The rows less their design times `mean`, with zeros in the gaps; and the gaps."""
    gaps = Gaps.of(block)
    return Centred(blocks.filled(block, gaps.means(design, mean)) if len(gaps.rows) else block, design, mean), gaps
