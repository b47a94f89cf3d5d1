"""Put values, names and annotations together as an AnnData, and keep, set aside or blank parts of it."""

import re
import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import layer_names, storable
from ..core.checks.logs import LOGS
from ..core.matrix import blocks
from ..core.notices import count, some, use
from ._source import Notes, check_shape
from ._spelling import is_text, matching, names_an_identifier, to_numbers

_DATE = re.compile(r"\d{1,2}-(?:Mar|Sep|Oct|Dec|Feb|Nov|Apr)|\d{4}-(?:03|09)-(?:0\d|1[0-5])(?: 00:00:00)?", re.I)

_LARGEST_POWER = 64
_NOUNS = ("observation", "variable")


class Loaded(NamedTuple):
    """A file's content, with the names of the file's axes that are now observations and variables."""

    adata: AnnData
    format: str
    observations: str = "rows"
    variables: str = "columns"
    transposed: bool = False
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
    """Note repeated and date-like names, and cells that are not finite."""
    axes = dict(zip(_NOUNS, (adata.obs_names, adata.var_names), strict=True))
    for noun, names in axes.items():
        if len(repeated := names[names.duplicated()].unique()):
            notes.add("odd_names", f"Repeated {noun} names are kept as they are: {some(list(repeated))}.")
        dates = [name for name in map(str, names.to_numpy()) if "-" in name and _DATE.fullmatch(name)]
        if 0 < len(dates) < len(names) / 2:
            text = f"Some {noun} names look like genes that a spreadsheet turned into dates: {some(dates)}."
            notes.warn("odd_names", text, concerns=dates)
    matrix: Any = adata.X
    values = matrix.data if sparse.issparse(matrix) else matrix
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f" or np.isfinite(values).all():
        return
    gaps = np.isnan(values)
    if missing := int(np.count_nonzero(gaps)):
        share = missing / (adata.n_obs * adata.n_vars)
        notes.add("missing_values", f"{count(missing, 'missing cell')} ({share:.1%}) kept as NaN.")
    if infinite := int(np.count_nonzero(np.isinf(values))):
        notes.add("missing_values", f"{count(infinite, 'infinite value')} kept.")
    for axis, (noun, names) in enumerate(axes.items()):
        if values.ndim == 2 and len(empty := names[gaps.all(axis=1 - axis)]):
            notes.add(
                "empty_rows", f"No values at all for {count(len(empty), noun)}: {some(list(empty))}.", concerns=empty
            )


def _names(adata: AnnData, axis: int) -> list[str]:
    return list(map(str, adata.var_names if axis else adata.obs_names))


def _kept(adata: AnnData, axis: int, keep: np.ndarray) -> AnnData:
    if not keep.any():
        raise ValueError(f"No {_NOUNS[axis]} would be left; leave out fewer.")
    return (adata[:, keep] if axis else adata[keep]).copy()


def _find_named(adata: AnnData, patterns: Sequence[str] | None, first_axis: int) -> list[tuple[int, list[int]]]:
    """The axes on which the patterns name something, and where. Each is tried on `first_axis`, then on the other."""
    if not patterns:
        return []
    names = (_names(adata, 0), _names(adata, 1))
    found: tuple[set[int], set[int]] = (set(), set())
    for pattern in patterns:
        axis = first_axis if matching(names[first_axis], pattern) else 1 - first_axis
        if not (positions := matching(names[axis], pattern)):
            raise ValueError(f"No column is called {pattern!r}, nor any row; the names are {some(names[1], 10)}.")
        found[axis].update(positions)
    return [(axis, sorted(positions)) for axis, positions in enumerate(found) if positions]


def set_aside(adata: AnnData, axis: int, positions: list[int]) -> AnnData:
    """Move these observations (axis 0) or variables out of the matrix, into the annotations of the other axis."""
    names = _names(adata, axis)
    values = blocks.dense(blocks.as_block(adata[:, positions].X if axis else adata[positions].X))
    adata = _kept(adata, axis, ~np.isin(np.arange(len(names)), positions))
    frame: Any = adata.obs if axis else adata.var
    columns = dict(frame.items())
    for position, line in zip(positions, values.T if axis else values, strict=True):
        columns[free_key(names[position], columns)] = np.array(line)
    joined = pd.DataFrame({key: getattr(column, "array", column) for key, column in columns.items()}, frame.index)
    setattr(adata, "obs" if axis else "var", joined)
    return adata


def with_categories(adata: AnnData, patterns: Sequence[str], notes: Notes) -> AnnData:
    """Make labels of the annotations that the patterns name. A variable of that name is set aside first."""
    for pattern in patterns:
        key = free_key(pattern, ())
        if not any(matching(list(frame.columns), key) for frame in (adata.obs, adata.var)):
            if adata.isbacked:
                raise ValueError(
                    f"No annotation is called {pattern!r}, and nothing can be taken out of a matrix that is left on "
                    f"disk; name one of {some(list(adata.obs.columns), 10) or 'none'}, or pass backed=False."
                )
            adata = narrowed(adata, [pattern], None, 1, notes)
        frame: Any = adata.obs if matching(list(adata.obs.columns), key) else adata.var
        for name in frame.columns[matching(list(frame.columns), key)]:
            frame[name] = as_categories(frame[name])
    return adata


def narrowed(
    adata: AnnData, annotations: Sequence[str] | None, only: Sequence[str] | None, first_axis: int, notes: Notes
) -> AnnData:
    """Set aside what the patterns in `annotations` name, and keep what those in `only` do."""
    for axis, positions in _find_named(adata, annotations, first_axis):
        names = np.array(_names(adata, axis))[positions].tolist()
        notes.add("annotation_columns", f"Moved to annotations: {some(names, 10)}.", concerns=names)
        adata = set_aside(adata, axis, positions)
    for axis, positions in _find_named(adata, only, first_axis):
        notes.add("left_out", f"Left out {count(adata.shape[axis] - len(positions), _NOUNS[axis])} not chosen.")
        adata = _kept(adata, axis, np.isin(np.arange(adata.shape[axis]), positions))
    return adata


def blank(adata: AnnData, codes: Sequence[float]) -> int:
    """Make NaN of these values in `.X` and the layers, and return how many cells that was."""
    total = 0
    for name in [*([None] if adata.X is not None else []), *layer_names(adata)]:
        matrix: Any = adata.X if name is None else adata.layers[name]
        if matrix.dtype.kind not in "biuf":
            continue
        # Small whole numbers fit float32, and a code is compared as the matrix would store it.
        matrix = matrix.astype(np.result_type(matrix.dtype, np.float32))
        if 0 in codes:
            check_shape(*matrix.shape)
            matrix = blocks.dense(matrix)
        values = blocks.stored(matrix)
        coded = np.isin(values, np.array(codes, dtype=values.dtype))
        if coded.any():
            values[coded] = np.nan
            total += int(coded.sum())
            if name is None:
                adata.X = None
                adata.X = matrix
            else:
                adata.layers[name] = matrix
    return total


def undo_logs(adata: AnnData, kind: str, notes: Notes) -> None:
    """Put `.X` on a linear scale."""
    (base, added), block = LOGS[kind], blocks.as_block(adata.X)
    if not added:
        check_shape(*block.shape)
        block = blocks.dense(block)
    if (top := np.nanmax(blocks.stored(block), initial=0.0)) * np.log2(base) > _LARGEST_POWER:
        raise ValueError(f"{use(unlog=kind)} is for logs, but the values go up to {top:.4g}. Leave it out.")
    values = np.expm1(np.log(base) * block.data) if blocks.is_sparse(block) else base**block - added
    adata.X = None
    adata.X = blocks.with_values(block, values) if blocks.is_sparse(block) else values
    adata.uns.pop("log1p", None)
    notes.add("assumed", f"Undid {kind}, to put the values on a linear scale.")


def with_enough_counts(adata: AnnData, least: float, notes: Notes) -> AnnData:
    """Keep the observations whose values add up to `least` or more."""
    matrix: Any = adata.X
    totals = np.nansum(matrix, axis=1) if isinstance(matrix, np.ndarray) else np.asarray(matrix.sum(axis=1)).ravel()
    keep = totals >= least
    if not keep.any():
        raise ValueError(f"{use(min_counts=least)} leaves nothing: the largest total is {totals.max():,.10g}.")
    left_out = f"Left out {int((~keep).sum()):,} of {adata.n_obs:,} observations with fewer than {least:,.10g} counts."
    notes.add("left_out", left_out)
    return _kept(adata, 0, keep)


def without_copies(adata: AnnData, notes: Notes) -> AnnData:
    """Keep the first of any observations that have the very same values."""
    block = blocks.as_block(adata.X)
    # Equal rows have equal projections, and unequal ones all but never do. A gap counts as a value of its own.
    probes = np.random.default_rng(0).random((2, adata.n_vars))
    keys = []
    for rows in blocks.slabs(block.shape):
        slab = np.nan_to_num(blocks.dense(block[rows]), nan=-np.pi)
        keys.append(np.column_stack([(slab * probe).sum(axis=1) for probe in probes]))
    copies = pd.DataFrame(np.vstack(keys)).duplicated().to_numpy()
    names = list(adata.obs_names[copies])
    notes.add("left_out", f"Left out {count(len(names), 'repeated observation')}.", concerns=names)
    return _kept(adata, 0, ~copies)
