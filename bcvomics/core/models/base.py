"""The protocol behind which every model stands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ..jobs.job import Factors, Job, Scorer, Settings
from ..matrix.source import Source
from ..runtime.workers import Workers
from .fit import Fit
from .masked.fit import MaskedSolver


@dataclass(frozen=True, kw_only=True)
class Model:
    """One outer-product model: what it accepts, and how it is scored and fitted.

    Attributes
    ----------
    vet
        Given a job and its top rank, refuses what cannot be done, before any data is read. Returns the threads that
        fit in memory.
    scorer
        Given a job, returns the function from ranks to errors.
    factorize
        Fits all of the data at one rank.
    fit
        The class that keeps such a fit, and scores rows by it.
    is_linear
        Whether scores are a projection, so that the fit has a spectrum.
    masked
        Makes the solver for scattered hold-outs and missing values, if the model has one.
    residuals, losses
        The choices, default first.
    first_max_rank, ceiling
        Where the default range of ranks ends at first, and how far it may double.
    rank_limit
        The highest rank that a retained block of so many rows and columns can fit.
    auto_folds
        What `folds="auto"` means for complete data.
    repeats
        Given the matrix's shape, the default number of balanced hold-outs, if the model has its own.
    takes_gaps
        Whether block hold-outs can be scored with a few cells missing.
    """

    vet: Callable[[Job, int], Workers]
    scorer: Callable[[Job], Scorer]
    factorize: Callable[[Source, int, Settings, Workers], Factors]
    fit: type[Fit]
    is_linear: bool = False
    masked: Callable[[Settings], MaskedSolver] | None = None
    residuals: tuple[str, ...]
    losses: tuple[str, ...] = ("frobenius",)
    first_max_rank: int
    ceiling: int
    lowest_rank: int = 0
    rank_limit: Callable[[int, int], int] = min
    auto_folds: Literal["balanced"] | tuple[int, int] = "balanced"
    repeats: Callable[[tuple[int, int]], int] | None = None
    takes_gaps: bool = False
    centred: bool = False
    non_negative: bool = False
    can_whiten: bool = False
    can_rotate: bool = False
