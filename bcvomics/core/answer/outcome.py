"""The fields of a result, which its summaries read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..notices import Notice


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """`Result` describes them."""

    rank: int
    rank_min: int
    rank_1se: int
    rank_knee: int
    ranks: np.ndarray
    error: np.ndarray
    se: np.ndarray
    holdout_error: np.ndarray
    train_error: np.ndarray
    params: dict[str, Any]
    converged: np.ndarray
    notes: list[str]
    notices: tuple[Notice, ...] = ()
    levels: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", [int(self.rank), *map(int, self.levels[1:])])
