"""Rough singular vectors, from a few power steps."""

from collections.abc import Callable

import numpy as np

from ..matrix.simd import LANES

Times = Callable[[np.ndarray], np.ndarray]


def leading_directions(dot: Times, tdot: Times, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rough leading right singular vectors of a residual that is known by its products."""
    vectors = rng.standard_normal((n, LANES))
    for _ in range(2):
        vectors = tdot(dot(vectors))
        vectors /= np.abs(vectors).max() + 1e-300
        values, mixing = np.linalg.eigh(vectors.T @ vectors)
        vectors = vectors @ (mixing / np.sqrt(np.maximum(values, 1e-14 * values[-1]) + 1e-300))[:, ::-1]
    return vectors
