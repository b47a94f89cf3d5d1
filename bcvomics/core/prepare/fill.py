"""Estimate missing cells by probabilistic PCA (Tipping and Bishop 1999), fitted by EM.

Where gaps come in blocks, any error of the fill has low rank too, and further components would be counted for
repairing it. So the fit goes on until its error is below the noise, and takes in no component that could be only
that error, or the echo that the gaps give of a larger component: once fitted, it would preserve them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linalg import effects
from ..linalg.effects import Design
from ..linalg.operators import Centred
from ..matrix import blocks, kernels
from ..matrix.blocks import Block
from ..matrix.source import Transform
from ..runtime.workers import checkpoint
from .gaps import Gaps, at_the_mean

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
