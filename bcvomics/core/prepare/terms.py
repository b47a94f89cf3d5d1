"""The terms of some covariates: a slope for each number, and an effect for each level of anything else."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse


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
