"""Keep, set aside or blank parts of a matrix that has been read, whatever its format."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._anndata import layer_names
from ...core.matrix import blocks
from ...core.notices import count, some, use
from ..source.content import check_shape
from ..source.notes import Notes
from .assemble import as_categories, free_key
from .naming import matching

# Each log's base, and what was added before it was taken.
LOGS = {"log2": (2.0, 0), "log10": (10.0, 0), "log": (np.e, 0), "log1p": (np.e, 1), "log2p1": (2.0, 1)}
_LARGEST_POWER = 64
_NOUNS = ("observation", "variable")


def _names(adata: AnnData, axis: int) -> list[str]:
    return list(map(str, adata.var_names if axis else adata.obs_names))


def _kept(adata: AnnData, axis: int, keep: np.ndarray) -> AnnData:
    if not keep.any():
        raise ValueError(f"No {_NOUNS[axis]} would be left; leave out fewer.")
    return (adata[:, keep] if axis else adata[keep]).copy()


def find_named(adata: AnnData, patterns: Sequence[str], first_axis: int) -> tuple[list[int], list[int]]:
    """The observations and the variables that the patterns name. Each is tried on `first_axis`, then on the other."""
    names = (_names(adata, 0), _names(adata, 1))
    found: tuple[set[int], set[int]] = (set(), set())
    for pattern in patterns:
        axis = first_axis if matching(names[first_axis], pattern) else 1 - first_axis
        if not (positions := matching(names[axis], pattern)):
            raise ValueError(f"No column is called {pattern!r}, nor any row; the names are {some(names[1], 10)}.")
        found[axis].update(positions)
    return sorted(found[0]), sorted(found[1])


def set_aside(adata: AnnData, axis: int, positions: list[int]) -> AnnData:
    """Move these observations (axis 0) or variables out of the matrix, into the annotations of the other axis."""
    if not positions:
        return adata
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


def without_named(adata: AnnData, patterns: Sequence[str], first_axis: int, notes: Notes) -> AnnData:
    """Set aside what the patterns name."""
    for axis, positions in enumerate(find_named(adata, patterns, first_axis)):
        if positions:
            names = np.array(_names(adata, axis))[positions].tolist()
            notes.add("annotation_columns", f"Moved to annotations: {some(names, 10)}.", concerns=names)
            adata = set_aside(adata, axis, positions)
    return adata


def with_categories(adata: AnnData, patterns: Sequence[str], notes: Notes) -> AnnData:
    """Make labels of the annotations that the patterns name. A variable of that name is set aside first."""
    for pattern in patterns:
        key = free_key(pattern, ())
        if not any(matching(list(frame.columns), key) for frame in (adata.obs, adata.var)):
            if adata.isbacked:
                raise ValueError(
                    f"No annotation is called {pattern!r}, and nothing can be taken out of a matrix that is left on "
                    "disk; name one of " + (some(list(adata.obs.columns), 10) or "none") + ", or pass backed=False."
                )
            adata = without_named(adata, [pattern], 1, notes)
        frame: Any = adata.obs if matching(list(adata.obs.columns), key) else adata.var
        for name in frame.columns[matching(list(frame.columns), key)]:
            frame[name] = as_categories(frame[name])
    return adata


def only_named(adata: AnnData, patterns: Sequence[str], first_axis: int, notes: Notes) -> AnnData:
    """Keep what the patterns name."""
    for axis, positions in enumerate(find_named(adata, patterns, first_axis)):
        if positions:
            notes.add("not_chosen", f"Left out {count(adata.shape[axis] - len(positions), _NOUNS[axis])} not chosen.")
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
    notes.add("unlogged", f"Undid {kind}, to put the values on a linear scale.")


def with_enough_counts(adata: AnnData, least: float, notes: Notes) -> AnnData:
    """Keep the observations whose values add up to `least` or more."""
    matrix: Any = adata.X
    totals = np.nansum(matrix, axis=1) if isinstance(matrix, np.ndarray) else np.asarray(matrix.sum(axis=1)).ravel()
    keep = totals >= least
    if not keep.any():
        raise ValueError(f"{use(min_counts=least)} leaves nothing: the largest total is {totals.max():,.10g}.")
    left_out = f"Left out {int((~keep).sum()):,} of {adata.n_obs:,} observations with fewer than {least:,.10g} counts."
    notes.add("few_counts_left_out", left_out)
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
    notes.add("copies_left_out", f"Left out {count(len(names), 'repeated observation')}.", concerns=names)
    return _kept(adata, 0, ~copies)
