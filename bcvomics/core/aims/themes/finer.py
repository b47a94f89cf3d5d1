"""The finer level: how many splits of the themes held-out data supports."""

from collections.abc import Callable, Iterator
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from ...answer import peak
from ...runtime.workers import Workers

_SPLITS_AT_A_TIME = 8


class Gain(NamedTuple):
    """What one split adds on held-out data, and the variance of that by chance, where it is known."""

    held: float
    variance: float = 0.0


class Splitting(NamedTuple):
    """For each hold-out, the gain of the themes themselves and then that of each split, computed on demand.

    `score` takes the sums of the gains, hold-outs x number of splits, and the numbers. `is_earned` takes the mean
    gain of some splits and their number. There is room for `limit` splits.
    """

    paths: list[Iterator[Gain]]
    score: Callable[[np.ndarray, np.ndarray], np.ndarray]
    is_earned: Callable[[Gain, int], bool]
    limit: Callable[[int], int]


def n_splits(splitting: Splitting, most: int, workers: Workers) -> int:
    """The middle of the top of the score, on a range that goes half as far again; 0 if that is not earned."""
    paths = [chain(path, repeat(Gain(0.0))) for path in splitting.paths]
    gains, best = np.zeros((len(paths), 0, 2)), 0
    while gains.shape[1] <= min(best + max(best // 2, _SPLITS_AT_A_TIME - 1), most):
        more = workers.map(lambda path: list(islice(path, _SPLITS_AT_A_TIME)), paths, "Scoring subthemes")
        gains = np.hstack((gains, list(more)))[:, : most + 1]
        counts = np.arange(gains.shape[1])
        best = peak.middle(counts, splitting.score(gains[:, :, 0].cumsum(axis=1), counts))
        if not best or not splitting.is_earned(Gain(*gains[:, 1 : best + 1].sum(axis=1).mean(axis=0)), best):
            best = 0
    return splitting.limit(best) if best else 0
