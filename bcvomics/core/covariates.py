"""From the user's covariates to their terms, and on to a design: one sparse column for each independent effect.

A term is a slope for each number, and an effect for each level of anything else.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .matrix import blocks
from .notices import Notice, alert, count, remark, some, use

_DEPENDENT, _ROUNDING = 1e-10, 1e-13
_FEWEST_FREE_ROWS = 2
# The effects beyond those of the covariate with most levels are checked against each other in a dense matrix.
_MOST_FURTHER_EFFECTS = 3000
_FEW_LEVELS = 12
_GROUPING = re.compile(r"batch|plate|run|lane|site|donor|subject|patient|pair|chip|slide|group|pool|sample|(\b|_)id\b")
_QUANTITY = re.compile(
    r"(?<![a-z])(age|years?|months?|weeks?|days?|hours?|time|dose|depth|counts?|total|n|rin)(?![a-z])"
)


def is_numeric(values: pd.Series) -> bool:
    """Whether a covariate has one slope. Any other has an effect for each level."""
    return not isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.kind in "iufmM"


def numbers(values: pd.Series) -> np.ndarray:
    """A numeric covariate as floats, with NaN where it is missing. Dates count as seconds since 1970."""
    if values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz)
    return (values.dt.total_seconds() if values.dtype.kind == "m" else values).to_numpy(np.float64, na_value=np.nan)


def levels_of(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's level, or -1 for none; and the levels as text, in which 2, 2.0 and "2" are one."""
    codes, distinct = pd.factorize(values)
    text = [str(each).removesuffix(".0") if isinstance(each, float) else str(each) for each in distinct]
    merged, levels = pd.factorize(pd.Index(text, dtype=object))
    return np.append(merged, -1)[codes], levels


class Terms(NamedTuple):
    """For each term, its covariate and any level, and its average in the fitted rows, at which it has no effect."""

    covariate: np.ndarray
    level: np.ndarray
    is_slope: np.ndarray
    average: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Terms":
        """The terms of covariates that have no missing value."""
        rows = []
        for name, values in frame.items():
            if is_numeric(values):
                rows.append((str(name), "", True, numbers(values).mean()))
            else:
                codes, levels = levels_of(values)
                shares = np.bincount(codes) / len(codes)
                rows += [(str(name), level, False, share) for level, share in zip(levels, shares, strict=True)]
        columns = zip(zip(*rows, strict=True), (object, object, bool, float), strict=True)
        return cls(*(np.array(column, dtype) for column, dtype in columns))

    @property
    def names(self) -> list[str]:
        """The covariates, in order."""
        return list(dict.fromkeys(self.covariate))

    def design(self, frame: pd.DataFrame) -> tuple[sparse.csr_array, np.ndarray]:
        """Rows x (the constant, then each term); and rows x covariates, true where a value has no term."""
        n_rows, unknown = len(frame), []
        parts = [sparse.csr_array(np.ones((n_rows, 1)))]
        for name, (_, values) in zip(self.names, frame.items(), strict=True):
            own = self.covariate == name
            if self.is_slope[own].all():
                columns, entries = np.zeros(n_rows, np.intp), numbers(values) - self.average[own]
            else:
                codes, levels = levels_of(values)
                columns, entries = np.append(pd.Index(self.level[own]).get_indexer(levels), -1)[codes], np.ones(n_rows)
            known = (columns >= 0) & np.isfinite(entries)
            starts = np.append(0, np.cumsum(known))
            parts.append(sparse.csr_array((entries[known], columns[known], starts), shape=(n_rows, own.sum())))
            unknown.append(~known)
        return sparse.hstack(parts, format="csr"), np.column_stack(unknown)


class Covariates(NamedTuple):
    """The design as `Transform.covariates` wants it; the same rows `by_term`; and what to know about them.

    `to_terms` turns the design's coefficients into the terms'.
    """

    design: sparse.csr_array
    terms: Terms
    by_term: sparse.csr_array
    to_terms: sparse.csr_array
    notices: list[Notice]

    def effects(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each variable's average fitted value, and its effects, which average zero over each covariate's levels."""
        effects, terms = self.to_terms @ coefficients, self.terms
        for name in terms.names:
            levels = (terms.covariate == name) & ~terms.is_slope
            effects[levels] -= terms.average[levels] @ effects[levels]
        return self.design.mean(axis=0) @ coefficients, effects.T


def as_frame(given: Any, n_rows: int) -> pd.DataFrame:
    """Covariates that were given as values."""
    if isinstance(given, str) or (
        np.ndim(given) == 1 and len(given) != n_rows and isinstance(next(iter(given), 0), str)
    ):
        raise TypeError(
            "For a plain matrix, covariates holds the values: a DataFrame or an array with a row for each observation. "
            "Names of .obs columns are for bcv.tl.rank."
        )
    if np.ndim(given) not in (1, 2) or np.shape(given)[0] != n_rows:
        raise ValueError(
            f"covariates must have a row for each of the {n_rows:,} observations, not the shape {np.shape(given)}."
        )
    return pd.DataFrame(blocks.dense(given)).infer_objects()


def _require_complete(name: str, values: pd.Series) -> None:
    unusable = ~np.isfinite(numbers(values)) if is_numeric(values) else values.isna().to_numpy()
    if unusable.any():
        raise ValueError(
            f"The covariate {name!r} is missing or infinite in {count(int(unusable.sum()), 'row')} "
            f"({some(list(values.index[unusable]))}). Fill it in, give those rows a level of their own, or leave them "
            "out with mask_obs."
        )


def encode(frame: pd.DataFrame) -> Covariates:
    """The design of these covariates. Effects that others imply are left out, which changes no fit."""
    frame = frame.rename(columns=str)
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise ValueError(f"More than one covariate is called {some(list(repeated))}. Give each its own name.")
    for name, values in frame.items():
        _require_complete(name, values)
    terms, n_rows = Terms.of(frame), len(frame)
    by_term = terms.design(frame)[0]
    # The covariate with most levels spans the constant and comes first. Without one, the constant does.
    owners, is_slope = np.array([None, *terms.covariate]), np.append(False, terms.is_slope)
    largest = max(terms.names, key=lambda name: np.sum((owners == name) & ~is_slope))
    is_group = (owners == largest) & ~is_slope if not terms.is_slope.all() else np.arange(len(owners)) == 0
    chosen, further = np.flatnonzero(is_group), np.flatnonzero(~is_group[1:]) + 1
    _require_room(len(chosen), n_rows, terms.names)
    if len(further) > _MOST_FURTHER_EFFECTS:
        raise ValueError(
            f"Besides the one with most levels, the covariates have {len(further):,} effects, and the limit is "
            f"{_MOST_FURTHER_EFFECTS:,}. Name fewer: one that is constant within another's levels adds nothing."
        )
    spreads = np.sqrt(blocks.column_squares(by_term) / n_rows)
    constant = np.append(False, spreads[1:] <= _ROUNDING * np.abs(terms.average))
    scaling = sparse.diags_array(1 / np.where(is_slope, np.where(constant, np.inf, spreads), 1.0)).tocsr()
    scaled = by_term @ scaling
    chosen = np.append(chosen, further[independent(scaled[:, chosen], scaled[:, further])])
    _require_room(len(chosen), n_rows, terms.names)
    notices = _numbered_groups({name: values for name, values in frame.items() if _could_be_codes(values)})
    if implied := [name for name in terms.names if name not in owners[chosen]]:
        text = f"The covariates {some(implied)} are constant or follow from the others, and remove no more."
        notices.append(remark("covariates", text, concerns=implied))
    return Covariates(scaled[:, chosen].sorted_indices(), terms, by_term, scaling[1:][:, chosen], notices)


def independent(groups: sparse.csr_array, others: sparse.csr_array) -> np.ndarray:
    """Which of the other columns add a direction to the groups and to the columns before them, by Cholesky."""
    gram, shared = (others.T @ others).toarray(), groups.T @ others
    lengths, needed = gram.diagonal().copy(), np.zeros(len(gram), bool)
    gram -= (shared.T @ sparse.diags_array(1 / groups.sum(axis=0)) @ shared).toarray()
    lower = np.zeros_like(gram)
    for column in range(len(gram)):
        rest = gram[column:, column] - lower[column:, :column] @ lower[column, :column]
        if rest[0] > _DEPENDENT * lengths[column]:
            needed[column], lower[column:, column] = True, rest / np.sqrt(rest[0])
    return needed


def _require_room(n_effects: int, n_rows: int, names: list[str]) -> None:
    if n_rows - n_effects < _FEWEST_FREE_ROWS:
        raise ValueError(
            f"The covariates {some(names)} have {n_effects:,} effects for {n_rows:,} observations, which leaves "
            "nothing to fit. Leave out one that names single observations, or use fewer levels."
        )


def _could_be_codes(values: pd.Series) -> bool:
    """Whether the values are whole numbers that each occur several times over. With two, a slope is the same."""
    if not is_numeric(values) or values.dtype.kind in "mM":
        return False
    levels = np.unique(numbers(values))
    return bool(2 < len(levels) <= len(values) / 2 and np.all(levels == np.rint(levels)))


def _numbered_groups(covariates: dict[str, pd.Series]) -> list[Notice]:
    """Numbers that count up, or are named as groups are, very likely name groups. An age or a dose does not."""
    likely = []
    for name, values in covariates.items():
        words, steps = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower(), np.diff(np.unique(numbers(values)))
        if not _QUANTITY.search(words) and (_GROUPING.search(words) or np.all(steps == 1) or len(steps) < _FEW_LEVELS):
            likely.append(name)
    text = (
        f"The covariates {some(likely)} hold numbers, and so got one slope. If they name groups, such as batches, most "
        f"of their effect is still there and raises the rank. Pass {use(categorical=likely)} to bcv.read, or convert "
        'them with .astype("category").'
    )
    return [alert("covariates", text, concerns=likely)] if likely else []
