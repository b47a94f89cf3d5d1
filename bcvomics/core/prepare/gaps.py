"""Estimate a few missing cells from the rest of their rows, by a rough low-rank fit.

A column's mean would do for noisy data, but its error is a share of the signal, and hides the smaller components of
clean data. Each component is shrunk by how close it lies to the noise edge, so the fill invents no structure.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..linalg import effects
from ..linalg.effects import Design
from ..linalg.operators import Centred
from ..matrix import blocks
from ..matrix.blocks import Block
from ..matrix.source import Transform

_MOST_COMPONENTS = 16
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 30
# The fill has settled once its error is this share of the noise edge, in squared norm.
_SETTLED = 1.0
# The fill's error is taken to be this many times its last step.
_STEPS_TO_GO = 2
_NULL = 1e-13


class Gaps(NamedTuple):
    """Some cells of a matrix, row by row."""

    rows: np.ndarray
    columns: np.ndarray

    def where(self, chosen: np.ndarray) -> "Gaps":
        """Some of these cells."""
        return Gaps(self.rows[chosen], self.columns[chosen])

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(left @ right.T) at these cells."""
        return np.einsum("ij,ij->i", left.take(self.rows, axis=0), right.take(self.columns, axis=0))

    def squared_norm(self, values: np.ndarray) -> float:
        """About the squared spectral norm of a random matrix with these values here: its largest row and column."""
        return float(sum(np.sqrt(np.bincount(at, values**2).max(initial=0.0)) for at in self) ** 2)

    def matrix(self, values: np.ndarray, shape: tuple[int, int]) -> Block:
        """The matrix that has `values` at these cells, and is zero elsewhere."""
        return sparse.csr_array((values, self.columns, np.searchsorted(self.rows, np.arange(shape[0] + 1))), shape)


@dataclass(frozen=True)
class Filler:
    """A row is about its design times `mean`, plus scores @ loadings.T. `ridge` is noise over signal, by component.

    The fit took `n_rounds` to settle, and any further row gets as many.
    """

    mean: np.ndarray
    loadings: np.ndarray
    ridge: np.ndarray
    n_rounds: int

    @classmethod
    def fitted(cls, block: Block, design: Design) -> tuple["Filler", Block]:
        """The fit to these rows, and the rows with their gaps filled from it."""
        gaps, (m, n) = Gaps(*blocks.gaps(block)), block.shape
        observed = m - np.bincount(gaps.columns, minlength=n)
        values = (blocks.filled(block, 0.0).sum(axis=0) / np.maximum(observed, 1))[gaps.columns]
        free_rows = max(m - effects.n_effects(design), 0)
        width = min(_MOST_COMPONENTS, min(free_rows, n) // 2)
        # The start is fixed, so that the fill depends on the rows alone.
        vectors = np.random.default_rng(0).standard_normal((n, width))
        scores = Centred.of(blocks.filled(block, values), design).dot(vectors)
        n_rounds, doubt = 0, None
        while n_rounds < _MOST_ROUNDS:
            n_rounds += 1
            matrix = Centred.of(blocks.filled(block, values), design)
            vectors = np.linalg.qr(matrix.tdot(scores))[0]
            scores = matrix.dot(vectors)
            squares, turn = np.linalg.eigh(scores.T @ scores)
            scores, vectors = scores @ turn, vectors @ turn
            noise = max(matrix.squares() - squares.sum(), 0.0) / max((free_rows - width) * (n - width), 1)
            edge = max(noise * (np.sqrt(free_rows) + np.sqrt(n)) ** 2, _NULL * squares.max(initial=0.0))
            # A component no larger than the fill's own error could be that error, which the fit would then preserve.
            doubt = gaps.squared_norm(gaps.product(scores, vectors)) if doubt is None else doubt
            real = squares > edge + min(doubt, squares.max(initial=0.0) / 2)
            kept_share = 1 - edge / squares[real]
            before, values = values, effects.fitted_at(design, matrix.mean, *gaps)
            values += gaps.product(scores[:, real] * kept_share, vectors[:, real])
            if n_rounds >= _FEWEST_ROUNDS and doubt <= _SETTLED * edge:
                break
            doubt = min(doubt, _STEPS_TO_GO**2 * gaps.squared_norm(values - before))
        return cls(matrix.mean, vectors[:, real], 1 / kept_share - 1, n_rounds), blocks.filled(block, values)

    def at_the_mean(self, block: Block, design: Design) -> tuple[Centred, Gaps]:
        """The rows less their means, with zeros in the gaps; and the gaps."""
        gaps = Gaps(*blocks.gaps(block))
        return Centred(blocks.filled(block, effects.fitted_at(design, self.mean, *gaps)), design, self.mean), gaps

    def deviations(self, rows: Centred, gaps: Gaps, seen: np.ndarray) -> np.ndarray:
        """How far from the mean the `gaps` lie, judged by the columns marked in `seen`, among which they are."""
        loadings, values = self.loadings * seen[:, None], np.zeros(len(gaps.rows))
        if not loadings.size or not len(values):
            return values
        regression = loadings @ np.linalg.pinv(loadings.T @ loadings + np.diag(self.ridge), hermitian=True)
        from_observed = rows.dot(regression)
        values = gaps.product(from_observed, loadings)
        for _ in range(self.n_rounds - 1):
            values = gaps.product(from_observed + blocks.dot(gaps.matrix(values, rows.shape), regression), loadings)
        return values

    def filled(self, block: Block, design: Design) -> Block:
        """Any rows, with their gaps filled. Each row's fill depends on that row alone."""
        rows, gaps = self.at_the_mean(block, design)
        deviations = self.deviations(rows, gaps, np.ones(block.shape[1], bool))
        return blocks.filled(block, effects.fitted_at(design, self.mean, *gaps) + deviations)

    def fill_at(self, transform: Transform, block: Block, rows: slice | np.ndarray) -> Block:
        """`filled`, for the rows at these positions of a source."""
        return self.filled(block, transform.design(rows))
