"""Put values, names and annotations together as an AnnData that can be saved."""

import re
import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._anndata import storable
from ...core.notices import count, some
from ..source.notes import Notes
from .identifiers import names_an_identifier
from .numbers import is_text, to_numbers

_DATE = re.compile(r"\d{1,2}-(?:Mar|Sep|Oct|Dec|Feb|Nov|Apr)|\d{4}-(?:03|09)-(?:0\d|1[0-5])(?: 00:00:00)?", re.I)


class Loaded(NamedTuple):
    """A file's content, with the names of the file's axes that are now observations and variables."""

    adata: AnnData
    format: str
    observations: str = "rows"
    variables: str = "columns"
    turned: bool = False
    """Whether a bare matrix was transposed because of the files beside it, so that asking for that adds nothing."""


@contextmanager
def repeats_allowed() -> Iterator[None]:
    """Silence anndata on repeated names, which `describe` reports instead."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")
        yield


def numbered(size: int) -> list[str]:
    """Names for rows or columns that have none."""
    return [str(number) for number in range(1, size + 1)]


def free_key(label: str, taken: Container[str]) -> str:
    """A name for an annotation that can be stored, and is not in use."""
    key = base = storable(label)
    repeat = 1
    while key in taken:
        repeat += 1
        key = f"{base}_{repeat}"
    return key


def annotation_frame(
    names: Iterable[str], columns: Iterable[tuple[str, Sequence[str] | np.ndarray]] = ()
) -> pd.DataFrame:
    """Annotations by name. Columns of numbers become numeric, unless they are IDs."""
    content: dict[str, Any] = {}
    for label, cells in (columns := list(columns)):
        # A column that is renamed must not take another's name.
        key = free_key(label, content if storable(label) == label else {*content, *dict(columns)})
        text = np.array(cells, dtype=object)
        content[key] = text
        if names_an_identifier(label) or any(is_text(cell) or re.match(r"0\d|.*,", cell) for cell in text):
            continue
        values, bad = to_numbers(text, ".")
        if not bad.any() and not np.isnan(values).all():
            content[key] = values
    return pd.DataFrame(content, index=pd.Index(list(names)))


def as_categories(values: pd.Series) -> pd.Categorical:
    """Labels for groups. Numbers keep their order, and a blank is missing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    codes, distinct = pd.factorize(values.mask(values.astype(object).eq("")), sort=values.dtype.kind in "biuf")
    labels = [str(each).removesuffix(".0") if values.dtype.kind == "f" else str(each) for each in distinct]
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def describe(adata: AnnData, notes: Notes) -> None:
    """Note repeated, blank and date-like names, and cells that are not finite."""
    for axis, names in (("observation", adata.obs_names), ("variable", adata.var_names)):
        if len(repeated := names[names.duplicated()].unique()):
            notes.add("repeated_names", f"Repeated {axis} names are kept as they are: {some(list(repeated))}.")
        dates = [name for name in map(str, names.to_numpy()) if "-" in name and _DATE.fullmatch(name)]
        if 0 < len(dates) < len(names) / 2:
            notes.warn(
                "dates_for_genes",
                f"Some {axis} names look like genes that a spreadsheet turned into dates: {some(dates)}.",
                concerns=dates,
            )
    matrix: Any = adata.X
    values = matrix.data if sparse.issparse(matrix) else matrix
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return
    if not (odd := values.size - int(np.count_nonzero(np.isfinite(values)))):
        return
    gaps = np.isnan(values)
    if missing := int(np.count_nonzero(gaps)):
        notes.add(
            "missing_cells",
            f"{count(missing, 'missing cell')} ({missing / (adata.n_obs * adata.n_vars):.1%}) kept as NaN.",
        )
    if infinite := odd - missing:
        notes.add("infinite_cells", f"{count(infinite, 'infinite value')} kept.")
    if values.ndim == 2:
        for axis, names, along in (("observation", adata.obs_names, 1), ("variable", adata.var_names, 0)):
            if len(empty := names[gaps.all(axis=along)]):
                notes.add("all_missing", f"No values at all for {count(len(empty), axis)}: {some(list(empty))}.")
