"""Residuals I and II from a dense SVD of D. Slower than the Gram route, but no precision is lost to squaring."""

import numpy as np

from ...jobs.holdouts import Split
from ...jobs.job import Curve
from ...linalg.operators import Centred
from ...matrix import blocks
from .regression import errors_by_rank

# Errors below this share of the data's mean square are rounding noise.
DIRECT_RESOLUTION = 1e-24
_EPSILON = np.finfo(np.float64).eps


def direct_curve(kept: Centred, held: Centred, columns: Split, ranks: np.ndarray, residual: str) -> Curve:
    """Score one hold-out, given its retained rows [C D] and its held-out rows [A B]."""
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
