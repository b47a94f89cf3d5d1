"""When a curve that is scored rank by rank has shown its minimum."""

import itertools

import numpy as np

from ..answer.rules import choose, near_the_edge
from ..jobs.job import Scores

# A curve has turned only after so many ranks that do no better.
PATIENCE = 3


def has_turned(ranks: np.ndarray, scores: Scores) -> bool:
    """Whether the minimum lies well inside, and the last rank is clearly worse or far beyond it."""
    choices = choose(ranks, scores.held, scores.n_held, scores.rounding, centred=False)
    least = choices.by_rule["min"]
    if near_the_edge(ranks, least):
        return False
    rises = choices.error[-1] - choices.error.min() > choices.se[-1]
    return bool(ranks[-1] >= max(least, 1) + (PATIENCE if rises else 2 * PATIENCE))


def ranks_before_a_turn(ranks: np.ndarray, scores: Scores) -> int:
    """How many more ranks it takes, at least, for the minimum to lie well inside."""
    least = choose(ranks, scores.held, scores.n_held, scores.rounding, centred=False).by_rule["min"]
    return next(more for more in itertools.count() if not near_the_edge(ranks + more, least))
