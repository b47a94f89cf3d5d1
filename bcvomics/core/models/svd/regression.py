"""Residuals I and II as principal components regression (section 3.3): every rank from one decomposition.

With T and H the Gram matrices of the retained and the held-out rows, i the retained columns and o the held-out ones,
T[i,i] = V S^2 V', and the prediction of A is B V Q with Q = S^-2 V' T[i,o]. Only thin matrices are formed.
"""

import numpy as np

from ...jobs.holdouts import Split
from ...jobs.job import Curve
from .sides import Side, block_products, on_all_columns


def errors_by_rank(squares: float, cross: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """||A - sum_{t<k} M_t||^2 for k = 0, 1, ..., from ||A||^2, each <A, M_t> and each <M_t, M_u>."""
    steps = np.diag(overlap) + 2 * np.tril(overlap, -1).sum(axis=1) - 2 * cross
    return squares + np.concatenate(([0.0], np.cumsum(steps)))


def regression_curve(kept: Side, held: Side, columns: Split, ranks: np.ndarray, residual: str) -> Curve:
    """Score one hold-out."""
    inner, outer, top = columns.kept, columns.held, int(ranks[-1])
    values, v = kept.spectrum(inner, top)
    reached = np.minimum(ranks, len(values))
    train = kept.squares(inner) - np.concatenate(([0.0], np.cumsum(values)))[reached]
    cdv, abv, vbbv = block_products(kept, held, columns, v)
    q = (cdv / values).T
    a_squares = held.squares(outer)
    if residual == "I":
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
