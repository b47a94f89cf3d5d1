"""Coordinate descent for many non-negative regressions that share one small Gram matrix.

Each row x of a factor minimises x' gram x / 2 - target[i] x over x >= 0. Factors and targets are from `kernels.lanes`.
"""

import numpy as np

from ...matrix.kernels import lanes
from ...matrix.simd import row_times
from ...runtime.compiling import compiled

# So many regressions advance together, one in each lane of the processor's vectors.
_TILE = 32


@compiled
def _sweep(
    start: np.ndarray,
    target: np.ndarray,
    gram: np.ndarray,
    sweeps: int,
    result: np.ndarray,
    components: np.ndarray,
    x: np.ndarray,
    wanted: np.ndarray,
    reached: np.ndarray,
) -> None:
    k = len(components)
    for first in range(0, len(start), _TILE):
        height = _TILE if first + _TILE < len(start) else len(start) - first
        for i in range(height):
            row = np.uint64(first + i)
            for t in range(k):
                x[t, i], wanted[t, i] = start[row, t], target[row, t]
        for _ in range(sweeps):
            for t in range(k):
                row_times(components, gram[t, :k], x, reached)
                keep, inverse = (1.0, 1 / gram[t, t]) if gram[t, t] > 0 else (0.0, 0.0)
                for i in range(_TILE):
                    value = keep * x[t, i] + (wanted[t, i] - reached[i]) * inverse
                    x[t, i] = value if value > 0 else 0.0
        for i in range(height):
            row = np.uint64(first + i)
            for t in range(k):
                result[row, t] = x[t, i]


class Descent:
    """The workspace for `k` components."""

    def __init__(self, k: int) -> None:
        room = lanes(2 * k + 1, _TILE)
        self._workspace = (np.arange(k, dtype=np.uint32), room[:k], room[k:-1], room[-1])

    def __call__(
        self, start: np.ndarray, target: np.ndarray, gram: np.ndarray, sweeps: int, result: np.ndarray
    ) -> None:
        """Set `result`, which may be `start`, to where a few sweeps lead."""
        _sweep(start, target, gram, sweeps, result, *self._workspace)
