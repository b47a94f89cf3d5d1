"""From the hold-outs' scores, rank by rank, to a number of themes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...answer import peak
from ...plan.options import Options
from ...runtime.workers import Workers
from .finer import Splitting
from .score import Step

# Where the default range ends at the latest.
CEILING = 60
_RANKS_AT_A_TIME = 4
# What a hold-out takes between two ranks, however small the data.
PATH_BYTES = 20_000


class Standard(NamedTuple):
    """What one kind of data must show.

    The score at rank k is the separation over k ** `parsimony`. Below `least_evidence` there is no theme, and with a
    peak below `least_score` there is one. The default range reaches `first_max_rank` at least.
    """

    parsimony: float
    least_evidence: float
    least_score: float
    first_max_rank: int


@dataclass(frozen=True)
class Trial:
    """For each hold-out, its steps at ranks 1, 2, ..., computed on demand. No rank above `limit` can be fitted.

    `splitting` goes on from a rank to the finer level. `drops` gives, from rank 0, how far the held-out variance falls
    after each rank, if the model has a spectrum.
    """

    paths: list[Iterator[Step]]
    limit: int
    standard: Standard
    folds: str
    n_repeats: int
    workers: Workers
    splitting: Callable[[int], Splitting]
    drops: Callable[[], np.ndarray] | None = None


class Curves(NamedTuple):
    """Hold-outs x ranks, from rank 0."""

    held: np.ndarray
    train: np.ndarray
    evidence: np.ndarray
    converged: np.ndarray


def trace(trial: Trial, options: Options) -> tuple[np.ndarray, Curves]:
    """The ranks to report, and the curves up to the last of them. The default range goes on well past the peak."""
    steps = [[Step(0.0, 0.0, 0.0)] for _ in trial.paths]

    def extend(top: int) -> Curves:
        more = top + 1 - len(steps[0])
        taken = trial.workers.map(lambda path: list(islice(path, more)), trial.paths, "Scoring themes", steps=more)
        for so_far, new in zip(steps, taken, strict=True):
            so_far += new
        held, train, evidence, converged = np.array(steps).transpose(2, 0, 1)
        price = np.maximum(np.arange(top + 1), 1) ** trial.standard.parsimony
        return Curves(held / price, train / price, evidence, converged.astype(bool))

    if (asked := _asked(options, trial.limit)) is not None:
        # Whether there is any theme shows only once there are groups to tell apart.
        return asked, extend(min(max(int(asked[-1]), 2), trial.limit))
    ceiling = min(CEILING, trial.limit)
    top = min(trial.standard.first_max_rank, ceiling)
    while True:
        curves = extend(top)
        best = int(curves.held.mean(axis=0).argmax()) if _has_themes(curves, trial.standard) else 0
        if top >= min(best + max(best // 2, _RANKS_AT_A_TIME), ceiling):
            return np.arange(top + 1), curves
        top = min(top + _RANKS_AT_A_TIME, ceiling)


def _asked(options: Options, limit: int) -> np.ndarray | None:
    if options.ranks is not None and options.ranks[-1] > limit:
        raise ValueError(f"This matrix has room for at most {limit} themes, not {options.ranks[-1]}. Lower `ranks`.")
    return options.ranks if options.max_rank is None else np.arange(min(options.max_rank, limit) + 1)


def _has_themes(curves: Curves, standard: Standard) -> bool:
    return bool(curves.evidence.mean(axis=0).max() >= standard.least_evidence)


def choose(ranks: np.ndarray, curves: Curves, trial: Trial) -> dict[str, int]:
    """Each rule's choice: no theme, one, or the top of the curve; of these, the first that is among `ranks`.

    Of the ranks that do about as well, the middle one is taken. If there is a spectrum, it decides between the peak
    and the next of those ranks, since the score is apt to merge two small scales that correlate.
    """
    score = curves.held.mean(axis=0)[ranks]
    has_themes = _has_themes(curves, trial.standard)
    if not has_themes and 0 in ranks:
        return {"min": 0, "1se": 0}
    if (not has_themes or score.max() < trial.standard.least_score) and 1 in ranks:
        return {"min": 1, "1se": 1}
    best, near = int(ranks[score.argmax()]), ranks[peak.headroom(score) > 0]
    if trial.drops is None:
        return {"min": best, "1se": peak.middle(ranks, curves.held[:, ranks])}
    near = near[np.isin(near, (best, best + 1))]
    return {"min": best, "1se": int(near[trial.drops()[near].argmax()]) if len(near) else best}
