"""Residuals I and II as principal components regression (section 3.3): every rank from one decomposition.

A side is the retained or the held-out rows, seen through its centred Gram matrix: T or H. With i the retained columns
and o the held-out ones, T[i,i] = V S^2 V', and the prediction of A is B V Q with Q = S^-2 V' T[i,o]. Only thin
matrices are formed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ...holdouts import Split
from ...job import Curve, Job
from ...linalg import effects
from ...linalg.effects import Centred, Design, Operator, centre_gram, removed_squares
from ...linalg.eigen import Spectrum, leading_spectrum, top_eigenpairs, without_null
from ...matrix import blocks
from ...matrix.blocks import Block

# Errors below this share of the data's mean square are rounding noise.
DIRECT_RESOLUTION = 1e-24
_EPSILON = np.finfo(np.float64).eps


@dataclass(frozen=True)
class RowSide:
    """Rows Y that are at hand."""

    rows: Operator

    def times(self, thin: np.ndarray) -> np.ndarray:
        """Y'Y @ thin."""
        return self.rows.tdot(self.rows.dot(thin))

    def squares(self, columns: np.ndarray) -> float:
        """||Y[:, columns]||^2."""
        if isinstance(self.rows, Centred):
            return float(self._column_squares[columns].sum())
        return self.rows.columns(columns).squares()

    @cached_property
    def _column_squares(self) -> np.ndarray:
        assert isinstance(self.rows, Centred)
        return self.rows.column_squares()

    def spectrum(self, columns: np.ndarray, k: int, *, rough: bool = False) -> Spectrum:
        """The top `k` of Y[:, columns]."""
        return leading_spectrum(self.rows.columns(columns), k, rough=rough)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """(Y'Y)[columns, columns]."""
        assert isinstance(self.rows, Centred)
        return self.rows.columns(columns).gram()


@dataclass(frozen=True)
class Moments:
    """X'X, U'X and U'U of some rows, where U is their design. Those of disjoint rows add."""

    gram: np.ndarray
    sums: np.ndarray
    weight: Block

    @classmethod
    def of(cls, block: Block, design: Design) -> "Moments":
        """The moments of a block."""
        return cls(blocks.gram(block), effects.sums(block, design), effects.weight(design))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.gram + other.gram, self.sums + other.sums, self.weight + other.weight)

    def side(self, *, centred: bool) -> "GramSide":
        """These rows, about their own means if `centred`."""
        return GramSide(self, effects.solve(self.weight, self.sums) if centred else np.zeros_like(self.sums))


@dataclass(frozen=True)
class GramSide:
    """Rows known by their moments and centred at `mean` (effects x columns), less a subset that is centred alike."""

    moments: Moments
    mean: np.ndarray
    less: "GramSide | RowSide | None" = None

    def times(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        half = self.moments.sums - self.moments.weight @ self.mean / 2
        product = self.moments.gram @ thin - half.T.dot(self.mean @ thin) - self.mean.T.dot(half @ thin)
        return product if self.less is None else product - self.less.times(thin)

    def squares(self, columns: np.ndarray) -> float:  # noqa: D102
        by_column = np.diag(self.moments.gram) - removed_squares(self.moments.sums, self.moments.weight, self.mean)
        return by_column[columns].sum() - (0.0 if self.less is None else self.less.squares(columns))

    def spectrum(self, columns: np.ndarray, k: int, *, rough: bool = False) -> Spectrum:  # noqa: D102
        values, vectors = top_eigenpairs(self.gram(columns), min(k, len(columns)), rough=rough)
        return without_null(values, vectors, np.diag(self.moments.gram)[columns].sum())

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """(Y'Y)[columns, columns]."""
        part = self.moments.gram[np.ix_(columns, columns)]
        centre_gram(part, self.moments.sums[:, columns], self.moments.weight, self.mean[:, columns])
        if self.less is not None:
            part -= self.less.gram(columns)
        return part


@dataclass(frozen=True)
class LevelledSide:
    """A side less each row's parts along `levels`, whose orthonormal columns each lie within one set of columns."""

    side: GramSide | RowSide
    levels: np.ndarray

    @classmethod
    def of(cls, side: GramSide | RowSide, level: np.ndarray, columns: Split) -> "LevelledSide":
        """Remove `level` from the retained columns, and apart from that from the held-out ones."""
        levels = level[:, None] * np.column_stack((columns.is_kept(), ~columns.is_kept()))
        return cls(side, levels / np.linalg.norm(levels, axis=0))

    def times(self, thin: np.ndarray) -> np.ndarray:  # noqa: D102
        product = self.side.times(thin - self.levels @ (self.levels.T @ thin))
        return product - self.levels @ (self.levels.T @ product)

    def squares(self, columns: np.ndarray) -> float:  # noqa: D102
        return float(np.trace(self._gram(columns)))

    def spectrum(self, columns: np.ndarray, k: int, *, rough: bool = False) -> Spectrum:  # noqa: D102
        values, vectors = top_eigenpairs(self._gram(columns), min(k, len(columns)), rough=rough)
        return without_null(values, vectors, self.side.squares(columns))

    def _gram(self, columns: np.ndarray) -> np.ndarray:
        projector = np.eye(len(columns)) - self.levels[columns] @ self.levels[columns].T
        return projector @ self.side.gram(columns) @ projector


Side: TypeAlias = RowSide | GramSide | LevelledSide


def _both_times(first: Side, second: Side, thin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each side's `times`. Where one is the total less the other, that other is multiplied only once."""
    if isinstance(first, GramSide) and first.less is second:
        return _both_times(second, first, thin)[::-1]
    product = first.times(thin)
    if isinstance(second, GramSide) and second.less is first:
        return product, replace(second, less=None).times(thin) - product
    return product, second.times(thin)


def on_all_columns(vectors: np.ndarray, columns: Split) -> np.ndarray:
    """Vectors over the retained columns, with zeros for the held-out ones."""
    padded = np.zeros((columns.length, vectors.shape[1]))
    padded[columns.kept] = vectors
    return padded


def _dense_rows(side: Side) -> Centred | None:
    rows = side.rows if isinstance(side, RowSide) else None
    return rows if isinstance(rows, Centred) and not blocks.is_sparse(rows.block) else None


def block_products(kept: Side, held: Side, columns: Split, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C'D v, A'B v and v'B'B v, where the retained rows are [C D] and the held-out ones [A B]."""
    inner, outer = columns.kept, columns.held
    if (lower := _dense_rows(kept)) and (upper := _dense_rows(held)):
        # Dense columns are cheap to pick out, and that halves the work of multiplying by whole rows.
        dv, bv = lower.columns(inner).dot(v), upper.columns(inner).dot(v)
        return lower.columns(outer).tdot(dv), upper.columns(outer).tdot(bv), bv.T @ bv
    tv, hv = _both_times(kept, held, on_all_columns(v, columns))
    return tv[outer], hv[outer], v.T @ hv[inner]


def errors_by_rank(squares: float, cross: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """||A - sum_{t<k} M_t||^2 for k = 0, 1, ..., from ||A||^2, each <A, M_t> and each <M_t, M_u>."""
    steps = np.diag(overlap) + 2 * np.tril(overlap, -1).sum(axis=1) - 2 * cross
    return squares + np.concatenate(([0.0], np.cumsum(steps)))


def regression_curve(kept: Side, held: Side, columns: Split, ranks: np.ndarray, job: Job) -> Curve:
    """Score one hold-out."""
    inner, outer, top = columns.kept, columns.held, int(ranks[-1])
    values, v = kept.spectrum(inner, top, rough=job.is_rough)
    reached = np.minimum(ranks, len(values))
    train = kept.squares(inner) - np.concatenate(([0.0], np.cumsum(values)))[reached]
    cdv, abv, vbbv = block_products(kept, held, columns, v)
    q = (cdv / values).T
    a_squares = held.squares(outer)
    if job.settings.residual == "I":
        errors = errors_by_rank(a_squares, np.einsum("ij,ji->i", q, abv), vbbv * (q @ q.T))
        return Curve(errors[reached], train)

    # With W and Z the right singular vectors of B and C, (3.4) predicts B W_k (W_k' V_k Q_k Z_k) Z_k'.
    b_values, w = held.spectrum(inner, top)
    z = kept.spectrum(outer, top).vectors
    wv, qz, cross = w.T @ v, q @ z, held.times(on_all_columns(w, columns))[outer].T @ z
    middles = ((k, wv[:k, :k] @ qz[:k, :k]) for k in ranks)
    return Curve(
        np.array([a_squares + np.sum(m * (b_values[:k, None] * m - 2 * cross[:k, :k])) for k, m in middles]), train
    )


def direct_curve(kept: Centred, held: Centred, columns: Split, ranks: np.ndarray, residual: str) -> Curve:
    """Score one hold-out, given its retained rows [C D] and its held-out rows [A B], by a dense SVD of D.

    That is slower than a Gram matrix, but no precision is lost to squaring.
    """
    inner, outer = columns.kept, columns.held
    upper, lower = held.toarray(), kept.toarray()
    a, b, c, d = upper[:, outer], upper[:, inner], lower[:, outer], lower[:, inner]
    u, s, vt = np.linalg.svd(d, full_matrices=False)
    train = np.append(np.cumsum(s[::-1] ** 2)[::-1], 0.0)[np.minimum(ranks, len(s))]

    # Centring leaves rounding of the size of the uncentred block, so that is the measure of a null singular value.
    null = _EPSILON * max(d.shape) * np.sqrt(blocks.sum_of_squares(blocks.columns(kept.block, inner)))
    top = min(int(ranks[-1]), int(np.sum(s > null)))
    right, left = vt[:top].T / s[:top], u[:, :top].T
    if residual == "II":
        return Curve(_truncated_errors(a, b, c, right, left, ranks), train)
    return Curve(_errors_without_cancellation(a, b @ right, left @ c)[np.minimum(ranks, top)], train)


def _errors_without_cancellation(a: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """||A - P_k Q_k||^2 for every k, expanded about the best rank's residual rather than about A."""
    overlap = (p.T @ p) * (q @ q.T)

    def outwards(anchor: np.ndarray, terms: slice, sign: int) -> np.ndarray:
        cross = sign * np.einsum("ij,ij->i", p[:, terms].T @ anchor, q[terms])
        return errors_by_rank(blocks.sum_of_squares(anchor), cross, overlap[terms, terms])

    best = int(np.argmin(outwards(a, slice(None), 1)))
    residual = a - p[:, :best] @ q[:best]
    lower_terms = slice(best - 1, None, -1) if best else slice(0)
    return np.concatenate((outwards(residual, lower_terms, -1)[:0:-1], outwards(residual, slice(best, None), 1)))


def _truncated_errors(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, right: np.ndarray, left: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """Equation (3.4), with pinv(D_k) = right[:, :k] @ left[:k]."""
    ub, sb, vbt = np.linalg.svd(b, full_matrices=False)
    uc, sc, vct = np.linalg.svd(c, full_matrices=False)
    from_b, from_c = sb[:, None] * (vbt @ right), (left @ uc) * sc
    return np.array([np.sum((a - ub[:, :k] @ (from_b[:k, :k] @ from_c[:k, :k]) @ vct[:k]) ** 2) for k in ranks])
