"""Missing cells: sums over them, and their estimate by probabilistic PCA (Tipping and Bishop 1999), fitted by EM.

Where gaps come in blocks, any error of the fill has low rank too, and further components would be counted for
repairing it. So the fit goes on until its error is below the noise, and takes in no component that could be only
that error, or the echo that the gaps give of a larger component: once fitted, it would preserve them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from ..linalg import effects
from ..linalg.effects import Centred, Design, fitted_at
from ..linalg.eigen import leading_spectrum
from ..matrix import blocks, kernels
from ..matrix.blocks import Block, Sparse
from ..matrix.source import Transform
from ..runtime.workers import checkpoint

_BEYOND_CHANCE, _FEWEST_IN_BLOCKS = 1.5, 0.01

# Ones at the missing cells of a block, or None if it has none.
Pattern: TypeAlias = sparse.csr_array | None

# Beyond this share of the cells the fill shapes the spectrum, and a masked fit is better where one is possible.
FEW_GAPS = 0.1
_FIRST_WIDTH, MOST_COMPONENTS = 16, 64
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 100
# The fill has settled once its error is this share of the noise edge, in squared norm.
_SETTLED = 0.05
_SLOWEST_RATE = 0.95
# A component is taken in once it is so many times the fill's error, and more than the next in line could echo. Blocks
# of gaps echo most of a component, which is then taken in alone.
_CLEAR_OF_ERROR, _ECHO_MARGIN, _LOUDEST_ECHO = 3.0, 4.0, 0.7
# Noise passes the lowered threshold too, and is raised by the fill. Only so many such components are taken in.
MOST_FAINT = 2
_NULL = 1e-13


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
        return fit_at(self.ones, left.T, right.T)

    def dot(self, values: np.ndarray, thin: np.ndarray) -> np.ndarray:
        """G @ thin, where G has `values` at these cells and is zero elsewhere."""
        return blocks.dot(blocks.with_values(self.ones, values), thin)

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
        along = np.sum(blocks.tdot(blocks.with_values(self.ones, values), image / np.linalg.norm(image)) ** 2)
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


def separated(block: Block) -> tuple[Block, Pattern]:
    """The block with zeros for NaN, and ones at those cells."""
    gaps = Gaps.of(block)
    return (blocks.filled(block, 0.0), gaps.ones) if len(gaps.rows) else (block, None)


def transposed(gaps: Pattern) -> Pattern:
    """The pattern of the transposed block."""
    return None if gaps is None else blocks.transposed(gaps)


def fit_at(cells: sparse.csr_array, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The values of w.T @ h at the stored cells."""
    return kernels.product_at(cells, kernels.in_lanes(w.T), kernels.in_lanes(h.T))


@dataclass(frozen=True)
class Filler:
    """A row is its design times `mean`, plus standard normal scores @ loadings.T, plus noise of variance `noise`."""

    mean: np.ndarray
    loadings: np.ndarray
    noise: float

    @classmethod
    def fitted(cls, block: Block, design: Design, most: int = MOST_COMPONENTS) -> tuple["Filler", Block]:
        """The fit to these rows with at most so many components, and the rows with their gaps filled from it."""
        gaps, m = Gaps.of(block), block.shape[0]
        values = (blocks.filled(block, 0.0).sum(axis=0) / np.maximum(gaps.n_observed()[1], 1))[gaps.columns]
        matrix = Centred.of(blocks.filled(block, values), design)
        side = _LongSide(gaps, max(m - effects.n_effects(design), 0))
        # The start is fixed, so that the fill depends on the rows alone.
        rng, widest = np.random.default_rng(0), min(most, min(side.freedom) // 2)
        start = side.widened(matrix, np.zeros((side.gaps.shape[1], 0)), min(_FIRST_WIDTH, widest), rng)
        model, change = side.maximised(matrix, start, _Uncertainty(0.0, 0.0), 0, 0.0), np.inf
        for done in range(1, _MOST_ROUNDS + 1):
            checkpoint()
            means = gaps.means(design, matrix.mean)
            deviations, uncertainty = side.expected(matrix, values - means, model)
            before, change = change, gaps.squared_norm(means + deviations - values)
            rate = min(max(np.sqrt(change / before) if before else 0.0, side.rate), _SLOWEST_RATE)
            values, error = means + deviations, change * (rate / (1 - rate)) ** 2
            matrix = Centred.of(blocks.filled(block, values), design)
            model = side.maximised(matrix, model.vectors, uncertainty, model.rank, error)
            if max(model.unfilled, error) <= _SETTLED * model.edge and done >= _FEWEST_ROUNDS:
                break
            if model.unfilled > _SETTLED * model.edge and model.rank == len(model.squares):
                if model.rank < widest:
                    model = model._replace(
                        vectors=side.widened(matrix, model.vectors, min(2 * model.rank, widest), rng)
                    )
                elif error <= _SETTLED * model.edge:
                    break
        loadings = model.vectors[:, : model.rank] * model.lengths
        if side.is_columns:
            loadings = matrix.tdot(loadings / np.sqrt(m * model.squares[: model.rank] / side.freedom[0]))
        return cls(matrix.mean, loadings, model.noise), matrix.block

    def deviations(self, rows: Centred, gaps: Gaps, seen: np.ndarray) -> np.ndarray:
        """How far from the mean the `gaps` lie, judged by the columns marked in `seen`, among which they are."""
        if not self.loadings.size or not len(gaps.rows):
            return np.zeros(len(gaps.rows))
        loadings = self.loadings * seen[:, None]
        return gaps.product(gaps.regression(rows.dot(loadings), loadings, self.noise), loadings)

    def filled(self, block: Block, design: Design) -> Block:
        """Any rows, with their gaps filled. Each row's fill depends on that row alone."""
        rows, gaps = at_the_mean(block, design, self.mean)
        deviations = self.deviations(rows, gaps, np.ones(block.shape[1], bool))
        return blocks.filled(block, gaps.means(design, self.mean) + deviations)

    def fill_at(self, transform: Transform, block: Block, rows: slice | np.ndarray) -> Block:
        """`filled`, for the rows at these positions of a source."""
        return self.filled(block, transform.design(rows))


class _Uncertainty(NamedTuple):
    """The sum of the gaps' covariance matrices, as its product with the model's vectors and as its trace."""

    product: np.ndarray | float
    trace: float


class _Model(NamedTuple):
    """The leading eigenpairs of the expected Gram matrix. The first few are components, whose signal has `lengths`.

    `unfilled` is the squared norm of the hole that the gaps make in the largest component that has not filled them.
    """

    vectors: np.ndarray
    squares: np.ndarray
    lengths: np.ndarray
    noise: float
    edge: float
    unfilled: float

    @property
    def rank(self) -> int:
        return len(self.lengths)


class _LongSide:
    """The two steps of EM, with the lines of the longer side as its sample. The other way round it overfits."""

    def __init__(self, gaps: Gaps, free_rows: int) -> None:
        self.is_columns = free_rows < gaps.shape[1]
        self.order: np.ndarray | slice
        self.gaps, self.order = gaps.transposed() if self.is_columns else (gaps, slice(None))
        self.freedom = max(free_rows, gaps.shape[1]), min(free_rows, gaps.shape[1])
        self.n_missing = self.gaps.shape[0] - self.gaps.n_observed()[1]
        n_cells = gaps.shape[0] * gaps.shape[1]
        self.share = len(gaps.rows) / n_cells
        self.echo = min(_ECHO_MARGIN * gaps.squared_norm(gaps.ones.data) / n_cells, _LOUDEST_ECHO)
        # Each round leaves about the share of its error that the gaps hold of a line.
        self.rate = float(np.sum(self.n_missing**2) / max(len(gaps.rows), 1) / self.gaps.shape[0])

    def _dot(self, matrix: Centred, thin: np.ndarray) -> np.ndarray:
        return matrix.tdot(thin) if self.is_columns else matrix.dot(thin)

    def _gram_times(self, matrix: Centred, thin: np.ndarray) -> np.ndarray:
        return (matrix.dot if self.is_columns else matrix.tdot)(self._dot(matrix, thin))

    def widened(self, matrix: Centred, vectors: np.ndarray, width: int, rng: np.random.Generator) -> np.ndarray:
        """The orthonormal `vectors`, and more that lean towards the next components."""
        more = self._gram_times(matrix, rng.standard_normal((len(vectors), width - vectors.shape[1])))
        return np.linalg.qr(np.hstack((vectors, more)))[0]

    def expected(self, matrix: Centred, filled: np.ndarray, model: _Model) -> tuple[np.ndarray, _Uncertainty]:
        """The gaps' deviations from the mean, in place of those that `matrix` is `filled` with."""
        gaps, vectors, rank, noise = self.gaps, model.vectors, model.rank, model.noise
        deviations = np.zeros(len(filled))
        product, trace = noise * self.n_missing[:, None] * vectors, noise * len(filled)
        if rank:
            own = vectors[:, :rank]
            scores = self._dot(matrix, own) - gaps.dot(filled[self.order], own)
            precision = np.diag(1 + noise / model.lengths**2)
            for rows, cells, lacking in gaps.crosses(own, vectors):
                inverse = np.linalg.inv(precision - lacking[:, :, :rank])
                scores[rows] = np.einsum("ijk,ik->ij", inverse, scores[rows])
                spread = noise * inverse @ lacking
                product += kernels.column_crosses(cells, own, spread)
                trace += np.einsum("ijj->", spread[:, :, :rank])
            deviations[self.order] = gaps.product(scores, own)
        return deviations, _Uncertainty(product, trace)

    def maximised(
        self, matrix: Centred, vectors: np.ndarray, uncertainty: _Uncertainty, fitted: int, error: float
    ) -> _Model:
        """The model of the expected Gram matrix G, after a fill with `fitted` components that has this `error`."""
        image = self._gram_times(matrix, vectors) + uncertainty.product
        floor = _NULL * blocks.sum_of_squares(matrix.block) or _NULL
        # Nystrom's approximation, G V (V'G V)^-1 V'G, needs only this one product.
        values, turn = np.linalg.eigh(vectors.T @ image)
        vectors, roots, _ = np.linalg.svd(image @ turn / np.sqrt(np.maximum(values, floor)), full_matrices=False)
        (long, short), squares, ranks = self.freedom, roots**2, np.arange(len(roots) + 1)
        left = np.maximum(matrix.squares() + uncertainty.trace - np.append(0, np.cumsum(squares)), floor)
        noise = left / np.maximum((long - ranks) * (short - ranks), 1)
        edge = noise * (np.sqrt(long) + np.sqrt(short)) ** 2
        # Until a component is fitted, the gaps hide this much of what lifts it above the noise.
        threshold = noise * long + (edge - noise * long) * (1 - self.share) ** 2
        clear, faint = (int(np.flatnonzero(squares > each[1:]).max(initial=-1)) + 1 for each in (edge, threshold))
        n_above = min(faint, clear + MOST_FAINT)
        excess = squares[:n_above] - threshold[n_above]
        margin = _CLEAR_OF_ERROR * error + self.echo * excess[fitted:].max(initial=0.0)
        rank = min(max(fitted, int(np.sum(excess > margin))), n_above)
        lengths = np.sqrt(np.maximum(squares[:rank] / long - noise[rank], _NULL * noise[rank]))
        unfilled = self.echo * excess[min(fitted, len(squares) - 1) :].max(initial=0.0)
        return _Model(vectors, squares, lengths, noise[rank], edge[n_above], unfilled)
