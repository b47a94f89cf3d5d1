"""The component with which a non-negative fit of rank k starts on rank k + 1."""

import numpy as np

from ...linalg.rough import Times, leading_directions
from ...matrix.simd import LANES


def next_component(dot: Times, tdot: Times, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The non-negative pair (w, h) that takes most from the residual, among a few candidates.

    As in NNDSVD, the candidates are the positive and negative parts of singular vectors. They come from the residual,
    not the data, so the fit at one rank does not depend on how many ranks follow.
    """
    leading = leading_directions(dot, tdot, n, rng)[:, : LANES // 2]
    h = np.maximum(np.hstack((leading, -leading)), 0)
    for _ in range(2):
        w = np.maximum(dot(h), 0)
        w /= w.max() + 1e-300
        w /= np.sqrt(np.einsum("ij,ij->j", w, w)) + 1e-300
        h = np.maximum(tdot(w), 0)
    best = np.argmax(np.einsum("ij,ij->j", h, h))
    return w[:, best], h[:, best]


def next_count_component(
    dot: Times, tdot: Times, row_totals: np.ndarray, column_totals: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `next_component`, with the residual in units of Poisson noise, so that the largest counts do not decide."""
    rows, columns = (np.sqrt(totals / (totals.max() or 1.0))[:, None] for totals in (row_totals, column_totals))
    per_row, per_column = (np.divide(1, each, out=np.zeros_like(each), where=each > 0) for each in (rows, columns))
    w, h = next_component(
        lambda thin: per_row * dot(per_column * thin), lambda thin: per_column * tdot(per_row * thin), len(columns), rng
    )
    return w * rows[:, 0], h * columns[:, 0]
