"""NMF of mostly full data under the Kullback-Leibler divergence, by damped Newton steps on one factor at a time.

Where counts differ by orders of magnitude, multiplicative updates need hundreds of iterations and this needs about
twenty. A step costs k / 4 times as much arithmetic, but BLAS does it. X is about w.T @ h.
"""

from functools import cache

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block
from ...prepare.gaps import Pattern
from ...runtime.compiling import compiled
from ...runtime.workers import checkpoint
from . import kl

TOLERANCE = 1e-4
MOST_ITERATIONS = 1000
_WINDOW = 3
_SWEEPS, _REGRESSION_SWEEPS, _MOST_REGRESSION_STEPS = 5, 10, 60
# A regression ends at a step that gains less than these shares of its misfit and of its total count.
_OF_MISFIT, _OF_TOTAL = 1e-3, 1e-10
# A step leaves at least this share of every entry, so no prediction falls to zero under a count.
_KEPT = 0.1
# Entries stop shrinking at this share of the largest, far above the slow subnormal range.
_SMALLEST = 1e-30
_TINY = 1e-300
_SLAB_ROWS, _SLAB_CELLS = 192, 250_000
# Among counts that are mostly smaller than this, rounding cannot be told from counting noise.
_LARGE_COUNT = 10

is_exact = kl.is_exact


def readable(block: Block) -> Block:
    """The block in the form that this solver reads."""
    return np.ascontiguousarray(blocks.dense(block))


def scoring_tolerance(shape: tuple[int, int], gain: float) -> float:
    """A tenth of the share of the loss that a component gains by fitting noise."""
    return max(0.1 * (1 / shape[0] + 1 / shape[1]), TOLERANCE)


def _observed(gaps: Pattern) -> np.ndarray | None:
    return None if gaps is None else 1 - gaps.toarray()


@cache
def _pairs(k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs t <= u of components, and the table of each pair's position among them."""
    first, second = np.triu_indices(k)
    position = np.empty((k, k), np.uint64)
    position[first, second] = position[second, first] = np.arange(len(first))
    return first, second, position


@compiled
def _derivatives(values: np.ndarray, predicted: np.ndarray, pull: np.ndarray, misfit: np.ndarray) -> None:
    """Set `pull` to x / p - 1, and overwrite p with the curvature max(x, p) / p^2.

    That is the true curvature below the count, and Fisher's above it, where the true one would overshoot to zero.
    A row's `misfit` is its sum of (x - p)^2 / max(x, p).
    """
    for i in range(values.shape[0]):
        total = 0.0
        for j in range(values.shape[1]):
            x, p = values[i, j], predicted[i, j]
            inverse = 1 / p if p > _TINY else 0.0
            ratio = x * inverse
            larger = ratio if ratio > 1 else 1.0
            pull[i, j], predicted[i, j] = ratio - 1, larger * inverse
            total += (x - p) * (ratio - 1) / larger if p > _TINY else 0.0
        misfit[i] = total


@compiled
def _descend(
    w: np.ndarray,
    lowest: np.ndarray,
    slope: np.ndarray,
    hessians: np.ndarray,
    position: np.ndarray,
    sweeps: int,
    moves: np.ndarray,
) -> None:
    """Coordinate descent, in place, on the quadratic model of each column of w. `slope` is minus its gradient."""
    for _ in range(sweeps):
        for t in range(len(w)):
            diagonal = position[t, t]
            for i in range(w.shape[1]):
                value = w[t, i] + slope[t, i] / hessians[diagonal, i] if hessians[diagonal, i] > 0 else 0.0
                value = value if value > lowest[t, i] else lowest[t, i]
                moves[i], w[t, i] = value - w[t, i], value
            for u in range(len(w)):
                pair = position[t, u]
                for i in range(w.shape[1]):
                    slope[u, i] -= moves[i] * hessians[pair, i]


class _Regression:
    """Newton steps for rows of data on a fixed h."""

    def __init__(self, h: np.ndarray) -> None:
        first, second, self.position = _pairs(len(h))
        self.h, self.products = h, h.take(first, axis=0) * h.take(second, axis=0)
        self.height = max(8, min(_SLAB_ROWS, _SLAB_CELLS // h.shape[1]))

    def slabs(self, m: int) -> list[slice]:
        """Runs of rows whose Hessians stay in the cache."""
        return [slice(start, start + self.height) for start in range(0, m, self.height)]

    def step(
        self, values: np.ndarray, observed: np.ndarray | None, w: np.ndarray, sweeps: int, smallest: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next w, the slope at the old one, and each row's misfit there."""
        curvature, pull, misfit = w.T @ self.h, np.empty(values.shape), np.empty(len(values))
        if observed is not None:
            curvature *= observed
        _derivatives(values, curvature, pull, misfit)
        if observed is not None:
            pull *= observed
        slope, new, lowest = self.h @ pull.T, w.copy(), np.maximum(_KEPT * w, np.minimum(w, smallest), order="C")
        _descend(new, lowest, slope.copy(), self.products @ curvature.T, self.position, sweeps, np.empty(len(values)))
        return new, slope, misfit


def _stepped(values: np.ndarray, observed: np.ndarray | None, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    regression, new, smallest = _Regression(h), np.empty(w.shape), _SMALLEST * w.max()
    for rows in regression.slabs(len(values)):
        seen = None if observed is None else observed[rows]
        new[:, rows] = regression.step(values[rows], seen, w[:, rows], _SWEEPS, smallest)[0]
    return new


def _multiplied(values: np.ndarray, observed: np.ndarray | None, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Lee and Seung's update, which puts each row on its right scale however far off it was."""
    predicted = w.T @ h
    ratios = np.divide(values, predicted, out=predicted, where=predicted > _TINY)
    sums = h.sum(axis=1, keepdims=True) if observed is None else h @ observed.T
    return w * (h @ ratios.T) / (sums + _TINY)


def solve_rows(block: Block, h: np.ndarray, gaps: Pattern = None) -> np.ndarray:
    """The best non-negative w for `block`, given h. Each row is solved on its own, so blocks do not matter."""
    regression, sums, result = _Regression(h), h.sum(axis=1, keepdims=True), np.empty((len(h), len(block)))
    even = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 0)
    for rows in regression.slabs(len(block)):
        values, observed = block[rows], _observed(None if gaps is None else gaps[rows])
        w, totals = _multiplied(values, observed, np.tile(even, len(values)), h), values.sum(axis=1)
        active = np.arange(len(values))
        for _ in range(_MOST_REGRESSION_STEPS):
            old, seen = w.take(active, axis=1), None if observed is None else observed[active]
            new, slope, misfit = regression.step(values[active], seen, old, _REGRESSION_SWEEPS)
            w[:, active] = new
            active = active[np.einsum("ti,ti->i", slope, new - old) > _OF_MISFIT * misfit + _OF_TOTAL * totals[active]]
            if not len(active):
                break
        result[:, rows] = w
    return result


def loss(block: Block, w: np.ndarray, h: np.ndarray, gaps: Pattern = None, floor: float = 0.0) -> float:
    """The divergence of the observed cells from w.T @ h."""
    total = 0.0
    for rows in blocks.slabs(block.shape, _SLAB_CELLS):
        predicted = w[:, rows].T @ h
        if gaps is not None:
            predicted *= _observed(gaps[rows])
        total += kl.divergence(block[rows].ravel(), predicted.ravel(), floor)
    return total


def only_rounding(block: Block, w: np.ndarray, h: np.ndarray, gaps: Pattern, divergence: float) -> bool:
    """Whether rounding to whole numbers explains the divergence, as it does for a simulator's expected counts."""
    counts = blocks.dense(block)
    if np.median(counts) < _LARGE_COUNT or (counts != np.rint(counts)).any():
        return False
    is_zero = (counts if gaps is None else counts + gaps.toarray()) == 0
    # A count c costs 1 / 24c, which is doubled for a fit that stopped short. A zero costs what was rounded away.
    return bool(divergence < np.sum(1 / (12 * counts[counts > 0])) + np.minimum((w.T @ h)[is_zero], 0.5).sum())


def _ahead(new: np.ndarray, old: np.ndarray, momentum: float) -> np.ndarray:
    return np.maximum(new + momentum * (new - old), 0.3 * new)


def refine(
    block: Block, transposed: Block, w: np.ndarray, h: np.ndarray, gaps: Pattern = None, tolerance: float = TOLERANCE
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Improve (w, h) until three iterations gain under `tolerance` of the loss; see `frobenius.refine`."""
    observed, transposed = _observed(gaps), np.ascontiguousarray(transposed)
    observed_t, total = None if observed is None else np.ascontiguousarray(observed.T), block.sum()

    def loss_of(w: np.ndarray, h: np.ndarray) -> float:
        predicted = w.T @ h
        mass = predicted.sum() if observed is None else np.vdot(observed, predicted)
        return float(mass - total - np.vdot(block, np.log(predicted * per_count + _TINY)))

    per_count = np.divide(1, block, out=np.ones(block.shape), where=block > 0)
    w, h = kl.loosened(w, 0.01), kl.loosened(h, 0.01)
    w = _multiplied(block, observed, w, h)
    h = _multiplied(transposed, observed_t, h, w)
    best, w_ahead, h_ahead = (w, h, loss_of(w, h)), w, h
    momentum, most_momentum, losses = 0.5, 1.0, [best[2]]
    for _ in range(MOST_ITERATIONS):
        checkpoint()
        h_new = _stepped(transposed, observed_t, h_ahead, w_ahead)
        h_ahead = _ahead(h_new, h, momentum)
        w_new = _stepped(block, observed, w_ahead, h_ahead)
        if (current := loss_of(w_new, h_ahead)) <= best[2]:
            best = (w_new, h_ahead, current)
            w_ahead, w, h = _ahead(w_new, w, momentum), w_new, h_new
            momentum, most_momentum = min(most_momentum, 1.1 * momentum), min(1.0, 1.05 * most_momentum)
        else:
            # A Newton step can fail where a multiplicative one cannot.
            w = w_ahead = _multiplied(block, observed, *best[:2])
            h = h_ahead = _multiplied(transposed, observed_t, best[1], w)
            best = (w, h, loss_of(w, h))
            momentum, most_momentum = momentum / 1.5, momentum
        losses.append(best[2])
        if best[2] <= kl.EXACT * total or (len(losses) > _WINDOW and losses[-1 - _WINDOW] <= (1 + tolerance) * best[2]):
            return *best, True
    return *best, False
