"""From a table of held-out errors to a rank."""

from typing import NamedTuple

import numpy as np

_RELATIVE_ROUNDING = 1e-11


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
