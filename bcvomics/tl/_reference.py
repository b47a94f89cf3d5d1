"""Name each component's nearest match in a table of known profiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._mutations import mutation_types
from ..core.linalg.matching import unit_rows
from ..core.notices import alert, count, some, warn

_FEWEST_SHARED = 3
# Fewer of the shorter list's names than this is more likely a clash of spellings than a choice of markers.
_USUAL_SHARE = 0.5


def known_profiles(reference: Any, names: np.ndarray) -> pd.DataFrame:
    """The table as variables x profiles, indexed by the variables' positions among `names`."""
    if isinstance(reference, AnnData):
        reference = reference.to_df()
    if not isinstance(reference, pd.DataFrame):
        raise TypeError(
            f"reference must be a DataFrame of profiles, not {type(reference).__name__}. Read a file with bcv.read, or "
            "with pandas."
        )
    own = _comparable(names)
    table = max(_layouts(reference), key=lambda each: each.index.isin(own).sum()).select_dtypes("number")
    shared = table[table.index.isin(own)]
    if len(shared) < _FEWEST_SHARED or not shared.shape[1]:
        raise ValueError(
            f"`reference` has numbers for {len(shared)} of the variables. These have names such as "
            f"{some(list(names[:3]))}; its rows {some(list(reference.index[:3]))}, and its columns "
            f"{some(list(reference.columns[:3]))}. Name them alike, or pass gene_symbols."
        )
    if shared.index.has_duplicates:
        repeated = some(list(shared.index[shared.index.duplicated()].unique()))
        raise ValueError(f"`reference` lists {repeated} more than once. Keep one entry for each variable.")
    if len(shared) < _USUAL_SHARE * min(len(table), len(own)):
        warn(
            alert(
                "few_shared", f"The cosines rest on only {count(len(shared), 'variable')} that the reference has too."
            )
        )
    positions = np.flatnonzero(own.isin(shared.index))
    return shared.loc[own[positions]].set_axis(positions).astype(float)


def _layouts(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The table with the variables in its index, its columns, or a column of text."""
    yield table.set_axis(_comparable(table.index))
    texts = table.select_dtypes(exclude="number")
    numbers = table.select_dtypes("number")
    if isinstance(table.index, pd.RangeIndex) and texts.shape[1]:
        numbers = numbers.set_axis(texts.iloc[:, 0])
    yield numbers.T.set_axis(_comparable(numbers.columns))
    for at in range(min(table.shape[1], 1 + texts.shape[1])):
        yield table.iloc[:, np.arange(table.shape[1]) != at].set_axis(_comparable(table.iloc[:, at]))


def _comparable(names: Any) -> pd.Index:
    """Mutation types in one spelling, and wavelengths as numbers."""
    numbers = pd.to_numeric(pd.Series(np.asarray(names, dtype=object)), errors="coerce")
    if numbers.notna().all():
        return pd.Index([f"{number:.12g}" for number in numbers], dtype=object)
    return pd.Index(mutation_types(names) or list(map(str, names)), dtype=object)


def nearest(loadings: np.ndarray, known: pd.DataFrame, *, signed: bool) -> dict[str, Any]:
    """The columns `match` and `cosine`. A profile is compared on the variables for which it has a value."""
    own, values = loadings[known.index].T, known.to_numpy()
    seen = np.isfinite(values)
    lengths = np.sqrt(own**2 @ seen)
    cosines = own @ unit_rows(np.where(seen, values, 0).T).T / np.where(lengths > 0, lengths, 1)
    best = (np.abs(cosines) if signed else cosines).argmax(axis=1)
    return {
        "match": np.array([str(known.columns[at]) for at in best], dtype=object),
        "cosine": cosines[np.arange(len(best)), best],
    }
