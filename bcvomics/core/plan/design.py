"""Fit the options to the matrix's shape: which hold-outs, and which ranks."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..answer.rules import near_the_edge
from ..jobs import holdouts
from ..jobs.holdouts import Holdout
from ..jobs.job import Stream
from ..runtime.limits import MOST_HOLDOUTS
from .options import Options

# A masked fit iterates, so its default range starts and ends lower than a decomposition's.
SPECKLED_FIRST_MAX_RANK, SPECKLED_CEILING = 10, 80


@dataclass(frozen=True)
class Design:
    """The hold-outs, the ranks to try first, and how far the default range may grow.

    `limit` is the highest rank that the retained data can fit at all.
    """

    folds: Literal["balanced", "explicit", "speckled"] | tuple[int, int]
    holdouts: list[Holdout]
    n_repeats: int
    ranks: np.ndarray
    ceiling: int
    limit: int

    def more_ranks(self, tried: np.ndarray, rank_min: int) -> np.ndarray | None:
        """The next, longer range, if the minimum sits at the edge of one that may grow."""
        if tried[-1] >= self.ceiling or not near_the_edge(tried, rank_min):
            return None
        return np.arange(tried[0], min(2 * tried[-1], self.ceiling) + 1)


def require_splittable(shape: tuple[int, int]) -> None:
    """Refuse a matrix from which nothing can be held out."""
    if min(shape) < 2:
        raise ValueError(
            f"The matrix is {shape[0]} x {shape[1]}, but holding out rows and columns needs at least 2 of each. "
            "Check the filtering and mask_var; a long table, with one value a row, is read with pivot=."
        )


def block_design(shape: tuple[int, int], options: Options) -> Design:
    """The design for balanced, h x l or explicit hold-outs."""
    model, rng = options.model, options.settings.rng(Stream.HOLDOUTS)
    folds: Literal["balanced", "explicit"] | tuple[int, int]
    if options.holdouts is not None:
        folds, n_repeats, made = "explicit", 1, holdouts.explicit(shape, options.holdouts)
    elif (chosen := _block_folds(shape, options)) is None:
        folds, n_repeats = "balanced", options.n_repeats or holdouts.balanced_repeats(shape)
        _require_countable(n_repeats, f"n_repeats={n_repeats}")
        made = holdouts.balanced(shape, n_repeats, rng)
    else:
        folds, n_repeats = chosen, options.n_repeats or 1
        _require_countable(chosen[0] * chosen[1] * n_repeats, f"folds={chosen} with n_repeats={n_repeats}")
        made = holdouts.folded(shape, chosen, n_repeats, rng)
    n_rows, n_columns = min(each.rows.n_kept for each in made), min(each.columns.n_kept for each in made)
    limit = model.rank_limit(n_rows, n_columns)
    room = f"the retained block, which is {n_rows:,} x {n_columns:,}"
    # Centring takes one dimension from the retained rows: a higher rank is allowed, but can add nothing.
    useful = max(model.lowest_rank, model.rank_limit(n_rows - (model.centred and not model.lowest_rank), n_columns))
    ranks = _ranks(options, model.first_max_rank, min(model.ceiling, useful), limit, room)
    return Design(folds, made, n_repeats, *ranks, useful)


def speckled_design(shape: tuple[int, int], options: Options) -> Design:
    """The design for Wold's scattered hold-outs, whose cells are drawn later."""
    model, settings = options.model, options.settings
    if model.masked is None:
        raise ValueError(
            f"model={options.model_name!r} has no masked fit, so it takes neither missing values nor "
            'folds="speckled". Impute or drop the missing cells, or use model="pca", "svd" or "nmf".'
        )
    if settings.rotate:
        raise ValueError(
            'rotate=True mixes every cell with every other, so it takes neither missing values nor folds="speckled". '
            "Leave it out."
        )
    if settings.residual != model.residuals[0]:
        raise ValueError(
            f"residual={settings.residual!r} is defined for held-out blocks, not for missing values or "
            'folds="speckled". Leave it out.'
        )
    limit = model.rank_limit(*shape)
    # Near full rank a masked fit reproduces whatever the hidden cells were filled with, so the default stops halfway.
    ceiling = min(SPECKLED_CEILING, model.ceiling, limit // 2)
    ranks = _ranks(options, SPECKLED_FIRST_MAX_RANK, ceiling, limit, f"a {shape[0]:,} x {shape[1]:,} matrix")
    return Design("speckled", [], options.n_repeats or 1, *ranks, limit)


def _block_folds(shape: tuple[int, int], options: Options) -> tuple[int, int] | None:
    if isinstance(options.folds, str):
        auto = options.model.auto_folds
        return None if isinstance(auto, str) else (min(auto[0], shape[0]), min(auto[1], shape[1]))
    if options.folds[0] > shape[0] or options.folds[1] > shape[1]:
        raise ValueError(
            f"folds={options.folds} asks for more groups than the {shape[0]:,} x {shape[1]:,} matrix has rows or "
            f"columns. The limit is {shape}, which holds out one cell at a time."
        )
    return options.folds


def _require_countable(count: int, what: str) -> None:
    if count > MOST_HOLDOUTS:
        raise ValueError(
            f"{what} makes {count:,} hold-outs, each with a fit of its own, and the limit is {MOST_HOLDOUTS:,}. "
            'Use folds="auto" or (2, 2): large hold-outs are faster, and overfit less.'
        )


def _ranks(options: Options, first: int, ceiling: int, limit: int, room: str) -> tuple[np.ndarray, int]:
    lowest = options.model.lowest_rank
    asked = options.max_rank if options.ranks is None else int(options.ranks[-1])
    if asked is None:
        return np.arange(lowest, min(first, ceiling) + 1), ceiling
    if asked > limit:
        raise ValueError(
            f"Rank {asked} does not fit in {room}: the limit is {limit}. Lower max_rank or ranks, or retain more by "
            "cutting the matrix into more folds."
        )
    return np.arange(lowest, asked + 1) if options.ranks is None else options.ranks, asked
