"""What every recipe shares: reading ``.X`` with checks, and storing the outcome with an account of it."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import RECIPE_KEY, first_rows, layer_names
from ..core.checks.logs import LARGEST_LOG
from ..core.matrix.readers import require_valid
from ..core.notices import Notice, announce, logger, some, to_json
from ..core.result import plain_values

_WORDED = ("name", "clause", "layer")
_SCALING = {"target_sum", "median", "quantiles", "levels", "idf", "added"}


class Step(NamedTuple):
    """One thing done to ``.X``."""

    name: str
    clause: str
    """What was done, worded to follow "then"."""
    layer: str
    """The layer that holds the step's input, or "" if the input was not a matrix."""
    constants: Mapping[str, Any] = MappingProxyType({})
    """What it takes to do the same to new rows. Those for each variable follow the names in "variables"."""

    def has_constants_of(self, other: "Step") -> bool:
        """Whether both scale their data alike, as far as is known."""
        shared = _SCALING.intersection(self.constants, other.constants)
        return all(np.array_equal(self.constants[name], other.constants[name]) for name in shared)


def constants_of(adata: AnnData, **constants: Any) -> dict[str, Any]:
    """A step's constants, with the names of the variables. Those that are None are left out."""
    known = {name: value for name, value in constants.items() if value is not None}
    return known | {"variables": np.asarray(adata.var_names, dtype=object)}


def matrix_of(adata: AnnData, name: str, *, numeric: bool = True) -> Any:
    """``adata.X``, if it is something that a recipe can work on."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"{name} takes an AnnData, not {type(adata).__name__}. Wrap the data in anndata.AnnData(...).")
    X: Any = require_valid(adata.X, "adata.X")
    if X is None:
        raise ValueError(f"{name} works on adata.X, which is None." + layer_hint(adata))
    if adata.isbacked or not (isinstance(X, np.ndarray) or sparse.issparse(X)):
        raise TypeError(f"{name} needs adata.X in memory, not a {type(X).__name__}. Load it with adata.to_memory().")
    if 0 in adata.shape:
        raise ValueError(f"adata has shape {adata.shape}, so {name} has nothing to work on. Check earlier filters.")
    if numeric and X.dtype.kind not in "biuf":
        raise TypeError(f"{name} needs real numbers, and adata.X holds {X.dtype}. Convert it with .astype(float).")
    if isinstance(X, np.ma.MaskedArray):
        raise TypeError("adata.X is a masked array. Mark missing cells by NaN: adata.X.astype(float).filled(np.nan).")
    return X


def dense_copy(X: Any) -> np.ndarray:
    """A float64 copy of a matrix in which NaN is allowed and infinity is not."""
    values = X.astype(np.float64).toarray() if sparse.issparse(X) else np.array(X, dtype=np.float64)
    if n_infinite := np.isinf(values).sum():
        raise ValueError(f"adata.X has {n_infinite:,} infinite values. Set them to NaN to treat them as missing.")
    if np.isnan(values).all():
        raise ValueError("Every value of adata.X is missing. Check how the file was read.")
    return values


def count_problem(X: Any, *, estimated: bool = False) -> str | None:
    """Why a matrix cannot be raw counts, or None if it can. `estimated` counts may share a read between genes."""
    values = X.data if sparse.issparse(X) else np.asarray(X)
    if values.dtype.kind not in "biuf":
        return f"holds {values.dtype}, not real numbers"
    if n_bad := values.size - np.count_nonzero(np.isfinite(values)):
        return f"has {n_bad:,} missing or infinite values"
    if values.size and values.min() < 0:
        return f"has negative values (down to {values.min():.3g}), so it was probably scaled"
    if values.dtype.kind == "f" and (values != np.rint(values)).any() and not (estimated and _could_be_estimates(X)):
        return "has values that are not whole numbers, so it was probably normalised, logged or weighted already"
    return None


def whole_share(X: Any) -> float:
    """The share of the nonzero values that are whole numbers."""
    values = X.data if sparse.issparse(X) else np.asarray(X)
    return 1 - int(np.count_nonzero(values != np.rint(values))) / max(int(np.count_nonzero(values)), 1)


def _could_be_estimates(X: Any) -> bool:
    """Logs stay small, and normalising makes the totals equal. Estimates are whole wherever no read is shared."""
    if whole_share(X) > 0.5:
        return True
    totals = (np.asarray(X.sum(axis=axis, dtype=np.float64)).ravel() for axis in (0, 1))
    normalised = any(len(each) > 1 and np.ptp(each[each > 0]) < 0.01 * each.max() for each in totals)
    return bool(X.max() > LARGEST_LOG) and not normalised


def layer_hint(adata: AnnData) -> str:
    """Sentences that point to the other matrices, if there are any."""
    hint = ""
    if names := layer_names(adata):
        usual = "counts" if "counts" in names else names[0]
        hint += f" To start from a layer ({some(names)}), set adata.X = adata.layers[{usual!r}].copy()."
    if adata.raw is not None:
        hint += " To start from .raw, use adata.raw.to_adata()."
    return hint


def recorded_steps(adata: AnnData) -> list[Step]:
    """The steps stored in the object, oldest first."""
    if "steps" not in (stored := plain_values(adata.uns.get(RECIPE_KEY, {}))):
        return []
    rows, constants = (
        zip(*(stored["steps"][field].tolist() for field in _WORDED), strict=True),
        stored.get("constants", {}),
    )
    return [Step(name, clause, layer, constants.get(name, {})) for name, clause, layer in rows]


def steps_in_effect(adata: AnnData) -> list[Step]:
    """The recorded steps, or none if the input of one has been copied back into ``.X``."""
    steps = recorded_steps(adata)
    inputs: list[Any] = [adata.layers[step.layer] for step in steps if step.layer in layer_names(adata)]
    is_restored = any(
        each.dtype.kind in "biuf" and np.array_equal(first_rows(each), first_rows(adata.X), equal_nan=True)
        for each in inputs
    )
    return [] if is_restored else steps


def steps_before(adata: AnnData, name: str, layer: str) -> list[Step]:
    """The steps that led to the present ``.X``, once it is sure that ``name`` may run and may write ``layer``."""
    steps = recorded_steps(adata)
    for each in {layer, *(step.layer for step in steps)} & set(layer_names(adata)):
        require_valid(adata.layers[each], f"adata.layers[{each!r}]")
    for position, step in enumerate(steps):
        # Copying a step's input back into .X undoes that step and all later ones.
        if step.layer in adata.layers and _equal(adata.X, adata.layers[step.layer]):
            del steps[position:]
            break
    if any(step.name == name for step in steps):
        raise ValueError(
            f"{name} has already been applied to this object. "
            f"To run it afresh, first set adata.X = adata.layers[{layer!r}].copy()."
        )
    if layer in adata.layers and not _equal(adata.X, adata.layers[layer]):
        raise ValueError(
            f"{name} keeps its input in adata.layers[{layer!r}], which already holds something else. "
            f"To start from that layer, set adata.X = adata.layers[{layer!r}].copy(); otherwise rename or delete it."
        )
    return steps


def record(adata: AnnData, steps: list[Step], notices: Sequence[Notice] = ()) -> None:
    """Store and log the account of ``steps``, and what the last of them noticed."""
    sentence = "; then ".join(step.clause for step in steps)
    summary = f"{sentence[0].upper()}{sentence[1:]}."
    adata.uns[RECIPE_KEY] = {
        "name": steps[-1].name,
        "summary": summary,
        "steps": {field: [getattr(step, field) for step in steps] for field in _WORDED},
        "constants": {step.name: dict(step.constants) for step in steps},
    }
    if notices:
        adata.uns[RECIPE_KEY]["notices"] = to_json(notices)
    logger.info("%s: %s", steps[-1].name, summary)


def apply(adata: AnnData, X: Any, steps: list[Step], *, copy: bool, notices: Sequence[Notice] = ()) -> AnnData:
    """Make ``X``, the outcome of the last of ``steps``, the matrix of ``adata`` or of a copy, and return that."""
    announce(notices)
    if copy:
        adata = adata.copy()
    # This comes first because it turns a view into a copy; setting a view's .X would write into its parent.
    record(adata, steps, notices)
    if steps[-1].layer not in adata.layers:
        adata.layers[steps[-1].layer] = adata.X
    adata.X = X
    return adata


def _equal(a: Any, b: Any) -> bool:
    if sparse.issparse(a) and sparse.issparse(b):
        a, b = sparse.csr_array(a), sparse.csr_array(b)
        rows, columns = (a != b).nonzero()
        return not rows.size or bool(np.isnan(a[rows, columns]).all() and np.isnan(b[rows, columns]).all())
    a, b = (m.toarray() if sparse.issparse(m) else np.asarray(m) for m in (a, b))
    present = ~pd.isna(a)
    return bool(np.array_equal(present, ~pd.isna(b)) and np.array_equal(a[present], b[present]))
