"""When a curve that is scored rank by rank has shown its minimum."""

import itertools

import numpy as np

from ..answer.rules import choose, near_the_edge
from ..jobs.job import Scores

# A curve has turned only after so many ranks that do no better.
PATIENCE = 3


def first_ranks(scores: Scores, count: int, resolution: float, rounding_losses: np.ndarray) -> Scores:
    """The scores at the first `count` ranks, with the level up to which their differences are ties.

    That is `resolution` of the lowest rank's error, and all that is gained after the training loss has fallen to
    `rounding_losses`: later components fit only the rounding of the data.
    """
    held, train, converged = (each[:, :count] for each in (scores.held, scores.train, scores.converged))
    rounding = resolution * held[:, 0].mean()
    scores = scores._replace(held=held, train=train, converged=converged)
    if len(exact := _exact_positions(scores, rounding_losses)):
        error = np.average(held, axis=0, weights=scores.n_held)
        rounding += error[: exact[0] + 1].min() - error.min()
    return scores._replace(rounding=rounding)


def _exact_positions(scores: Scores, rounding_losses: np.ndarray) -> np.ndarray:
    return np.flatnonzero(scores.n_train @ scores.train < rounding_losses[: scores.train.shape[1]])


def has_turned(ranks: np.ndarray, scores: Scores, rounding_losses: np.ndarray) -> bool:
    """Whether the minimum lies well inside, and either the last rank is clearly worse or nothing is left to fit."""
    choices = choose(ranks, scores.held, scores.n_held, scores.rounding, centred=False)
    least = choices.by_rule["min"]
    if near_the_edge(ranks, least):
        return False
    if len(_exact_positions(scores, rounding_losses)):
        return True
    rises = choices.error[-1] - choices.error.min() > choices.se[-1]
    return bool(ranks[-1] >= max(least, 1) + (PATIENCE if rises else 2 * PATIENCE))


def ranks_before_a_turn(ranks: np.ndarray, scores: Scores) -> int:
    """How many more ranks it takes, at least, for the minimum to lie well inside."""
    least = choose(ranks, scores.held, scores.n_held, scores.rounding, centred=False).by_rule["min"]
    return next(more for more in itertools.count() if not near_the_edge(ranks + more, least))
