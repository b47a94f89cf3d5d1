"""Fit the options to the matrix: which covariates, which hold-outs, with any groups kept whole, and which ranks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from . import holdouts
from .covariates import Covariates, as_frame, encode
from .holdouts import Holdout
from .job import Stream
from .linalg import effects
from .matrix.source import Source
from .notices import count, use
from .options import Options, cannot_apply, refusal
from .runtime.limits import MOST_HOLDOUTS

FEWEST_GROUPS = 2
# A masked fit iterates, so its default range starts and ends lower than a decomposition's.
SPECKLED_FIRST_MAX_RANK, SPECKLED_CEILING = 10, 80
# From this many cells on, one hold-out for each fold of the rows is enough for a clear count.
_LARGE_CELLS = 5e6
_FEWER_FOLDS = 'Use folds="auto" or folds=(2, 2): large hold-outs are faster, and overfit less.'
_WHY_NO_COVARIATES = {
    "nmf": "taking their effects away leaves negative values, which NMF cannot fit",
    "kmeans": "its clusters are found in the rows as they are",
    "sdd": "taking their effects away destroys the discrete structure that it fits",
}


def with_groups(source: Source, values: Any) -> Source:
    """The source with each row's group, if there are any."""
    if values is None:
        return source
    if isinstance(values, str):
        raise TypeError("For a plain matrix, groups holds a label for each row. Names of columns are for bcv.tl.rank.")
    if np.shape(values) != (source.shape[0],):
        raise ValueError(f"`groups` needs one label for each of the {source.shape[0]:,} rows, not {np.shape(values)}.")
    labels = pd.Series(np.asarray(values, dtype=object))
    codes = pd.factorize(labels.mask(labels.eq("")))[0]
    if n_missing := int(np.sum(codes < 0)):
        raise ValueError(f"`groups` has no label for {count(n_missing, 'row')}. Label them, or leave them out.")
    return replace(source, groups=codes)


def require_separable(source: Source, options: Options) -> None:
    """Refuse a single group, and the options that would part a group's rows."""
    if source.groups is None:
        return
    if source.groups.max() + 1 < FEWEST_GROUPS:
        raise ValueError("All rows are in one of the `groups`, so none can be held out. Leave it out.")
    conflicts = [
        (options.holdouts is not None, "`holdouts`", "lists its own rows"),
        (options.folds == "speckled", 'folds="speckled"', "holds out cells of every row"),
        (options.settings.rotate, "rotate=True", "mixes all rows"),
    ]
    for is_set, option, why in conflicts:
        if is_set:
            raise ValueError(f"{option} {why}, so it cannot keep `groups` whole. Give one of them.")


def require_removable(options: Options) -> None:
    """Refuse the models and options that cannot take covariates."""
    if "covariates" in options.aim.refuses:
        raise refusal("covariates", options.aim)
    if options.model_name in _WHY_NO_COVARIATES:
        raise cannot_apply("`covariates`", options.model_name, _WHY_NO_COVARIATES[options.model_name], ["pca", "svd"])
    if options.folds == "speckled":
        raise ValueError(
            '`covariates` are fitted to whole rows, and folds="speckled" leaves none whole. Use folds="auto", which '
            "also takes missing values."
        )


def removed_from(source: Source, options: Options, given: Any) -> tuple[Source, Options, Covariates | None]:
    """The source and the options of a run that removes these covariates. The constant is always among them."""
    if given is None:
        return source, options, None
    require_removable(options)
    covariates = encode(as_frame(given, source.shape[0]))
    return source.changed(covariates=covariates.design), options.centred(), covariates


def most_folds(n_rows: int, groups: np.ndarray | None) -> int:
    """Into how many parts the rows can be cut."""
    return n_rows if groups is None else int(groups.max()) + 1


@dataclass(frozen=True)
class Design:
    """The hold-outs, the ranks to try first, and how far the default range may grow.

    `limit` is the highest rank that the retained data can fit at all. The `spare` hold-outs complete the folds.
    """

    folds: Literal["balanced", "explicit", "speckled"] | tuple[int, int]
    holdouts: list[Holdout]
    n_repeats: int
    ranks: np.ndarray
    ceiling: int
    limit: int
    spare: Sequence[Holdout] = ()


class RankTooHighError(ValueError):
    """A rank was asked for that is above `limit`."""

    def __init__(self, limit: int, message: str) -> None:
        super().__init__(message)
        self.limit = limit

    def __reduce__(self) -> tuple[type, tuple[int, str]]:
        return type(self), (self.limit, self.args[0])


def require_splittable(shape: tuple[int, int]) -> None:
    """Refuse a matrix from which nothing can be held out."""
    if min(shape) < 2:
        raise ValueError(
            f"The matrix is {shape[0]} x {shape[1]}, but holding out rows and columns needs at least 2 of each. Check "
            "the filtering and mask_var; a long table, with one value a row, is read with pivot=."
        )


def block_design(source: Source, options: Options) -> Design:
    """The design for balanced, h x l or explicit hold-outs.

    With covariates, random hold-outs always retain a few rows that determine every effect.
    """
    shape, covariates = source.shape, source.transform.covariates
    model, n_effects = options.model, 0 if covariates is None else covariates.shape[1]
    folds: Literal["balanced", "explicit"] | tuple[int, int]
    if options.holdouts is not None:
        folds, n_repeats, made = "explicit", 1, holdouts.explicit(shape, options.holdouts)
    elif source.groups is not None:
        folds, n_repeats, made = _grouped_holdouts(source, source.groups, options)
    else:
        rng = options.settings.rng(Stream.HOLDOUTS)
        folds, n_repeats, made = _random_holdouts(
            (shape[0] - n_effects, shape[1]), options, rng, anchored=n_effects > 0
        )
        if covariates is not None:
            anchors = [effects.spanning_rows(covariates, rng) for _ in range(n_repeats)]
            made = holdouts.around_anchors(made, anchors, shape[0])
    spare: list[Holdout] = []
    is_default = options.folds == "auto" and options.n_repeats is None
    if is_default and isinstance(folds, tuple) and (options.is_resample or shape[0] * shape[1] >= _LARGE_CELLS):
        made, spare = holdouts.diagonal(made, folds)
    n_rows, n_columns = min(each.rows.n_kept for each in made), min(each.columns.n_kept for each in made)
    limit = model.rank_limit(n_rows, n_columns)
    room = f"the training block, which is {n_rows:,} x {n_columns:,}"
    # Each effect, such as the mean, takes a dimension from the retained rows. A higher rank adds nothing.
    lost = max(n_effects, 1) if options.settings.centred and not model.lowest_rank else 0
    useful = max(model.lowest_rank, model.rank_limit(n_rows - lost, n_columns))
    ranks = _ranks(options, model.first_max_rank, min(model.ceiling, useful), limit, room)
    return Design(folds, made, n_repeats, *ranks, useful, () if options.is_resample else spare)


def _grouped_holdouts(
    source: Source, groups: np.ndarray, options: Options
) -> tuple[Literal["balanced"] | tuple[int, int], int, list[Holdout]]:
    """Hold-outs of whole groups. Those that determine the covariates' effects are always retained."""
    rng, covariates = options.settings.rng(Stream.HOLDOUTS), source.transform.covariates
    if covariates is None:
        return _random_holdouts(source.shape, options, rng, groups)
    anchors = effects.spanning_groups(covariates, groups, rng)
    others = np.flatnonzero(~np.isin(groups, anchors))
    if groups.max() + 1 - len(anchors) < FEWEST_GROUPS:
        raise ValueError(
            "The `covariates` have an effect for nearly each of the `groups`, which cannot be fitted while that group "
            "is held out. Give one of them: a covariate takes the differences between the groups away, and groups keep "
            "them in."
        )
    folds, n_repeats, made = _random_holdouts((len(others), source.shape[1]), options, rng, source.groups_of(others))
    return folds, n_repeats, holdouts.around_anchors(made, [np.flatnonzero(np.isin(groups, anchors))], len(groups))


def _random_holdouts(
    shape: tuple[int, int],
    options: Options,
    rng: np.random.Generator,
    groups: np.ndarray | None = None,
    *,
    anchored: bool = False,
) -> tuple[Literal["balanced"] | tuple[int, int], int, list[Holdout]]:
    """The folds, the number of repeats and the hold-outs, among the rows that may be held out."""
    if (
        folds := _block_folds((most_folds(shape[0], groups), shape[1]), options, grouped=groups is not None)
    ) is not None:
        own = options.model.repeats if options.folds == "auto" else None
        n_repeats = options.n_repeats or (own(shape) if own else 1)
        require_countable(folds[0] * folds[1] * n_repeats, use(folds=folds, n_repeats=n_repeats))
        return folds, n_repeats, holdouts.folded(shape, folds, n_repeats, rng, groups)
    n_repeats = options.n_repeats or (options.model.repeats or holdouts.balanced_repeats)(shape)
    require_countable(n_repeats, use(n_repeats=n_repeats))
    if groups is not None:
        return "balanced", n_repeats, holdouts.balanced_by_groups(shape, groups, n_repeats, rng)
    retained = None
    if anchored:
        # The anchors take the place of the one row that plain centring uses up.
        n_rows, n_columns = holdouts.balanced_shape((shape[0] + 1, shape[1]))
        retained = (max(n_rows - 1, 1), n_columns)
    return "balanced", n_repeats, holdouts.balanced(shape, n_repeats, rng, retained)


def speckled_design(shape: tuple[int, int], options: Options) -> Design:
    """The design for Wold's scattered hold-outs, whose cells are drawn later."""
    model = options.model
    require_able_to_skip_cells(options)
    limit = model.rank_limit(*shape)
    # Near full rank a masked fit reproduces whatever the hidden cells were filled with, so the default stops halfway.
    ceiling = min(SPECKLED_CEILING, model.ceiling, limit // 2)
    ranks = _ranks(options, SPECKLED_FIRST_MAX_RANK, ceiling, limit, f"a {shape[0]:,} x {shape[1]:,} matrix")
    return Design("speckled", [], options.n_repeats or 1, *ranks, limit)


def require_able_to_skip_cells(options: Options, about_gaps: str = "") -> None:
    """Refuse the models and options that need every cell."""
    model, settings = options.model, options.settings
    neither = ', so it takes neither missing values nor folds="speckled". '
    if model.speckled is None:
        instead = " or ".join(use(model=name) for name in ("pca", "svd", "nmf"))
        remedy = f"Impute or drop the missing cells, or use {instead}."
        raise ValueError(f"{about_gaps}model={options.model_name!r} has no masked fit{neither}{remedy}")
    if settings.rotate:
        raise ValueError(f"{about_gaps}rotate=True mixes every cell with every other{neither}Leave it out.")
    if settings.residual != model.residuals[0]:
        whole = " is defined for whole blocks"
        raise ValueError(f"{about_gaps}residual={settings.residual!r}{whole}{neither}Leave it out.")


def _block_folds(shape: tuple[int, int], options: Options, *, grouped: bool) -> tuple[int, int] | None:
    if isinstance(options.folds, str):
        auto = options.aim.folds or options.model.auto_folds
        return None if isinstance(auto, str) else (min(auto[0], shape[0]), min(auto[1], shape[1]))
    if grouped and options.folds[0] > shape[0]:
        limit = use(folds=(shape[0], options.folds[1]))
        raise ValueError(f"{use(folds=options.folds)} needs more than these {shape[0]} groups. Use {limit}.")
    if options.folds[0] > shape[0] or options.folds[1] > shape[1]:
        raise ValueError(
            f"{use(folds=options.folds)} asks for more groups than the {shape[0]:,} x {shape[1]:,} matrix has rows or "
            f"columns. The limit is {shape}, which holds out one cell at a time."
        )
    return options.folds


def require_countable(count: int, what: str, remedy: str = _FEWER_FOLDS) -> None:
    """Refuse more hold-outs than can be listed."""
    if count > MOST_HOLDOUTS:
        limit = f" makes {count:,} hold-outs, each with a fit of its own, and the limit is {MOST_HOLDOUTS:,}. "
        raise ValueError(f"{what}{limit}{remedy}")


def _ranks(options: Options, first: int, ceiling: int, limit: int, room: str) -> tuple[np.ndarray, int]:
    lowest = options.model.lowest_rank
    asked = options.max_rank if options.ranks is None else int(options.ranks[-1])
    if asked is None:
        return np.arange(lowest, min(first, ceiling) + 1), ceiling
    if asked > limit:
        raise RankTooHighError(
            limit,
            f"Rank {asked} does not fit in {room}: the limit is {limit}. Lower max_rank or `ranks`, or train on more "
            "by cutting the matrix into more folds.",
        )
    return np.arange(lowest, asked + 1) if options.ranks is None else options.ranks, asked
