"""From a curve to a rank: the rules for an error with a minimum, and for a score with a peak."""

from typing import NamedTuple

import numpy as np

_RELATIVE_ROUNDING = 1e-11
# A rank whose score is within this share of the highest does about as well.
MARGIN = 0.05
_SPREADS, _ROUNDING = 2, 1e-12


class Choices(NamedTuple):
    """The pooled curve, its standard errors, and each rule's rank."""

    error: np.ndarray
    se: np.ndarray
    by_rule: dict[str, int]


def choose(
    ranks: np.ndarray, errors: np.ndarray, sizes: np.ndarray, rounding: float, *, centred: bool, n_repeats: int = 1
) -> Choices:
    """Apply every rule to `errors`, which is hold-outs x ranks and per entry.

    Differences up to `rounding` are ties, and go to the smaller rank. With `n_repeats`, the standard errors are those
    of one grouping, since repeating it adds no data.
    """
    error = sizes @ errors / sizes.sum()
    excess = error - error.min()
    tie = rounding + _RELATIVE_ROUNDING * error.min()
    least = int(np.argmax(excess <= tie))
    paired = errors - errors[:, [least]]
    se = paired.std(axis=0, ddof=1) / np.sqrt(len(errors) / n_repeats) if len(errors) > 1 else np.zeros(len(ranks))
    within = int(np.argmax(excess <= se + tie))
    bend = min(knee(ranks, error, centred=centred), int(ranks[within]))
    return Choices(error, se, {"min": int(ranks[least]), "1se": int(ranks[within]), "knee": bend})


def near_the_edge(ranks: np.ndarray, rank_min: int) -> bool:
    """Whether the minimum lies in the top fifth of the range, so that the curve may well go on falling."""
    return bool(rank_min > 0.8 * ranks[-1])


def knee(ranks: np.ndarray, error: np.ndarray, *, centred: bool) -> int:
    """The rank at which the curve, kept from rising, lies farthest below the line between its ends.

    Each later component gains less than the average over the range, so the knee can move with the range.
    """
    falling = np.minimum.accumulate(error)
    # Without centring the first component is the overall level. Where it dwarfs the rest it would always be the knee.
    if not centred and len(ranks) > 2 and ranks[0] == 0 and falling[0] - falling[1] > falling[1] - falling[-1]:
        ranks, falling = ranks[1:], falling[1:]
    below = np.interp(ranks, ranks[[0, -1]], falling[[0, -1]]) - falling
    return int(ranks[np.argmax(below)] if below.max() > 0 or falling[-1] == falling[0] else ranks[-1])


def headroom(score: np.ndarray) -> np.ndarray:
    """By how much each rank does better than the worst that is about as good as the peak; zero for the others."""
    return np.maximum(score - (1 - MARGIN) * score.max(), 0)


def middle(ranks: np.ndarray, scores: np.ndarray) -> int:
    """The weighted median of the ranks near the top, since on a flat top the very highest is a matter of chance.

    `scores` is hold-outs x ranks. A rank counts for less as its shortfall outgrows the spread of that over the
    hold-outs, so a sharp peak stands alone.
    """
    score = scores.mean(axis=0)
    if score.max() <= 0:
        return int(ranks[score.argmax()])
    shortfall = scores[:, [score.argmax()]] - scores
    in_spreads = shortfall.mean(axis=0) / (_SPREADS * shortfall.std(axis=0, ddof=1) + _ROUNDING * score.max())
    running = np.cumsum(headroom(score) * np.exp(-(in_spreads**2) / 2))
    return int(ranks[np.searchsorted(running, running[-1] / 2)])
