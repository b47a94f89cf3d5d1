"""Read a curve of scores that has a peak."""

import numpy as np

# A rank whose score is within this share of the highest does about as well.
MARGIN = 0.05


def headroom(score: np.ndarray) -> np.ndarray:
    """By how much each rank does better than the worst that is about as good as the peak; zero for the others."""
    return np.maximum(score - (1 - MARGIN) * score.max(), 0)


def middle(ranks: np.ndarray, scores: np.ndarray) -> int:
    """The weighted median of the ranks near the top, since on a flat top the very highest is a matter of chance.

    `scores` is hold-outs x ranks. A rank counts if its shortfall is no more than the spread of that over the hold-outs.
    """
    score = scores.mean(axis=0)
    if score.max() <= 0:
        return int(ranks[score.argmax()])
    shortfall = scores[:, [score.argmax()]] - scores
    running = np.cumsum(np.where(shortfall.mean(axis=0) <= shortfall.std(axis=0, ddof=1), headroom(score), 0))
    return int(ranks[np.searchsorted(running, running[-1] / 2)])
