"""Read a curve of scores that has a peak."""

import numpy as np

# A rank whose score is within this share of the highest does about as well.
MARGIN = 0.05
_SPREADS, _ROUNDING = 2, 1e-12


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
