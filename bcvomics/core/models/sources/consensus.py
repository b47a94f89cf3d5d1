"""One set of sources from many starts."""

from functools import partial

import numpy as np

from ...job import Settings, Stream
from ...linalg.effects import Centred
from ...linalg.matching import unit_rows
from ...matrix.blocks import Block
from ...runtime.workers import Workers
from ..nmf import nnls
from .unmixing import FINE, ROUGH, LowRank, Unmixed, extreme_rows, refined

_N_STARTS, _SPARE_COMPONENTS, _LAST_ITERATIONS = 16, 5, 10
# The starts see only so many rows and columns.
_MOST_ROWS, _MOST_COLUMNS = 4000, 2000
# Sources of different starts are the same from this cosine on.
_SAME = 0.98


def informative_columns(matrix: LowRank) -> np.ndarray:
    """Those that differ most between the sources, ascending."""
    signal = np.sum(matrix.left[:, 1:] ** 2, axis=0) @ matrix.right[1:] ** 2
    return np.sort(np.argsort(-signal, kind="stable")[:_MOST_COLUMNS])


def consensus(block: Block, rank: int, settings: Settings, workers: Workers) -> Unmixed:
    """Combine the starts' sources on a part of the matrix, and then refine them on all of it."""
    whole = LowRank.of(block, rank + _SPARE_COMPONENTS)
    columns, stride = informative_columns(whole), -(-block.shape[0] // _MOST_ROWS)
    part = whole._replace(left=whole.left[::stride], right=whole.right[:, columns])
    penalty = part.penalty()

    def from_a_start(start: int) -> Unmixed:
        return refined(part, penalty, extreme_rows(part, rank, settings.rng(Stream.FIT, start)), ROUGH)

    fits = sorted(workers.map(from_a_start, range(_N_STARTS), "Fitting sources"), key=lambda fit: fit.loss)
    w = refined(part, penalty, _combined(part, penalty, fits, workers).h, FINE).w
    h = nnls.solve(whole.right.T @ (whole.left[::stride].T @ w.T), w @ w.T)
    fit = refined(whole, whole.penalty(), unit_rows(h), FINE)
    return refined(Centred.of(block, None), whole.penalty(), fit.h, FINE, _LAST_ITERATIONS)._replace(
        converged=fit.converged
    )


def _combined(part: LowRank, penalty: np.ndarray, fits: list[Unmixed], workers: Workers) -> Unmixed:
    """The best start, which takes over any source of the others that lowers its loss.

    A start seldom gets every source right, but each source is right in some start.
    """
    best, tried = fits[0], fits[0].h
    for other in fits[1:]:
        new = other.h[(other.h @ tried.T).max(axis=1) < _SAME]
        tried = np.vstack((tried, new))
        trials = workers.map(partial(_exchanged, part, penalty, best), new, "Combining the starts")
        best = min([best, *trials], key=lambda fit: fit.loss)
    return best


def _exchanged(part: LowRank, penalty: np.ndarray, fit: Unmixed, source: np.ndarray) -> Unmixed:
    """The fit with this source, in place of the one that the others can then best stand in for."""
    larger = refined(part, penalty, np.vstack((fit.h, source)), ROUGH, _LAST_ITERATIONS)
    losses = np.sum(larger.w**2, axis=1) * np.sum(own_parts(larger.h) ** 2, axis=1)
    return refined(part, penalty, np.delete(larger.h, losses[:-1].argmin(), axis=0), ROUGH)


def own_parts(h: np.ndarray) -> np.ndarray:
    """What is left of each source once the nearest mixture of the others is taken away."""
    gram, left = h @ h.T, h.copy()
    for source in range(len(h) if len(h) > 1 else 0):
        others = np.arange(len(h)) != source
        left[source] -= nnls.solve(gram[[source]][:, others], gram[others][:, others])[:, 0] @ h[others]
    return left
