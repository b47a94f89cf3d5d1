"""The recipes for two-way tables, such as yield by genotype and environment, and for answers to a test."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import RECIPE_KEY
from ..core.checks.values import missing_codes as codes_among
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.notices import alert, some, use, warn
from ._steps import Step, apply, constants_of, dense_copy, layer_hint, matrix_of, steps_before

_FEW_PEOPLE = 5


def recipe_interaction(adata: AnnData, *, copy: bool = False) -> AnnData | None:
    """Remove additive row and column effects, leaving the interaction (Owen and Perry 2009, section 3).

    The effects are fitted by least squares to the observed cells, so they are right for incomplete tables, where
    subtracting row and column means is not. Missing cells stay NaN. The result is dense.

    Parameters
    ----------
    adata
        A two-way table in ``.X``, such as genotypes x environments.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X``, ``layers["table"]`` (the input), ``obs["main_effect"]`` and
        ``var["main_effect"]`` (each with mean zero) and ``uns["bcv_recipe"]``, which has the ``"grand_mean"``.

    Examples
    --------
    >>> import anndata, numpy as np, bcvomics as bcv
    >>> adata = anndata.AnnData(np.array([[1.0, 2.0], [3.0, 8.0]]))
    >>> bcv.pp.recipe_interaction(adata)
    >>> adata.X
    array([[ 1., -1.],
           [-1.,  1.]])
    """
    X = matrix_of(adata, "recipe_interaction")
    if min(adata.shape) < 2:
        raise ValueError(
            f"An interaction needs two rows and two columns, and adata has shape {adata.shape}. "
            "Reshape a long table with DataFrame.pivot first."
        )
    steps = steps_before(adata, "recipe_interaction", "table")
    values = dense_copy(X)
    if sparse.issparse(X):
        text = (
            "recipe_interaction takes the zeros of a sparse matrix as measurements, and its result is "
            "dense. If they are missing cells, pass a dense table with NaN in their place."
        )
        warn(alert("assumed", text))
    observed = ~np.isnan(values)
    for what, names, seen in (("rows", adata.obs_names, observed), ("columns", adata.var_names, observed.T)):
        if len(thin := names[seen.sum(axis=1) < 2]):
            text = (
                f"{len(thin):,} {what} have fewer than two observed cells, so they can show no interaction: "
                f"{some(list(thin))}. They are kept; consider dropping them."
            )
            warn(alert("empty_rows", text, concerns=thin))

    mean = np.nanmean(values)
    values -= mean
    total = np.nansum(values**2)
    row, column = _additive_fit(values, observed)
    values -= row[:, None]
    values -= column

    clause = "removed additive row and column effects"
    if total > 0:
        clause += f" ({max(1 - np.nansum(values**2) / total, 0):.1%} of the variance)"
    if not observed.all():
        clause += f", fitted to the observed cells, with {(~observed).sum():,} missing cells left as NaN"
    step = Step("recipe_interaction", clause, "table", constants_of(adata, levels=mean + column))
    adata = apply(adata, values, [*steps, step], copy=copy)
    adata.obs["main_effect"] = row - np.nanmean(row)
    adata.var["main_effect"] = column - np.nanmean(column)
    adata.uns[RECIPE_KEY]["grand_mean"] = float(mean + np.nanmean(row) + np.nanmean(column))
    return adata if copy else None


def transform_interaction(block: Block, constants: Mapping[str, Any], at: np.ndarray) -> Block:
    """The recipe for new rows: the columns keep their effects, and each row has its own."""
    values = blocks.dense(block) - constants["levels"][at]
    n_observed = np.maximum(np.sum(~np.isnan(values), axis=1, keepdims=True), 1)
    return values - np.nansum(values, axis=1, keepdims=True) / n_observed


def _additive_fit(values: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares row and column effects of a table with mean zero; NaN where nothing is observed."""
    if observed.all():
        return values.mean(axis=1), values.mean(axis=0)
    if values.shape[0] < values.shape[1]:
        column, row = _additive_fit(values.T, observed.T)
        return row, column
    mask, filled = observed.astype(np.float64), np.where(observed, values, 0)
    per_row, per_column = np.maximum(mask.sum(axis=1), 1), mask.sum(axis=0)
    row_mean = filled.sum(axis=1) / per_row
    # Eliminating the row effects leaves a system the size of the shorter side. It is singular, once for each
    # connected part of the table, but all its solutions give the same residuals.
    system = np.diag(per_column) - mask.T @ (mask / per_row[:, None])
    strength, directions = np.linalg.eigh(system)
    solid = strength > 1e-11 * per_column.max()
    target = filled.sum(axis=0) - row_mean @ mask
    column = directions[:, solid] @ (target @ directions[:, solid] / strength[solid])
    row = row_mean - mask @ column / per_row
    return np.where(observed.any(axis=1), row, np.nan), np.where(per_column > 0, column, np.nan)


def recipe_responses(
    adata: AnnData,
    *,
    key: Iterable[Any] | Mapping[str, Any] | None = None,
    missing_codes: Any = (),
    unanswered: Literal["nan", "wrong"] = "nan",
    copy: bool = False,
) -> AnnData | None:
    """Score the answers to a test against its key: 1 for right, 0 for wrong.

    Parameters
    ----------
    adata
        People x items, with the chosen options in ``.X`` as whole numbers or as letters.
    key
        Each item's right option: a list in column order, a dict or Series by item name, or the name of a column of
        ``.var``. By default ``var["key"]``; with no such column, ``.X`` must already be scored as 0 and 1.
    missing_codes
        A code, or several, that means "unanswered", such as 9 or ``"-"``. NaN and empty strings always do.
    unanswered
        ``"nan"`` leaves unanswered items missing; ``"wrong"`` scores them 0.
    copy
        Return a changed copy and leave ``adata`` as it is.

    Returns
    -------
    AnnData or None
        The copy, if asked for. Sets ``.X``, ``layers["responses"]`` (the input) and ``uns["bcv_recipe"]``.

    Examples
    --------
    >>> import anndata, numpy as np, bcvomics as bcv
    >>> adata = anndata.AnnData(np.array([[1, 3, 2], [1, 9, 4], [2, 3, 4]]))
    >>> bcv.pp.recipe_responses(adata, key=[1, 3, 4], missing_codes=9)
    >>> adata.X
    array([[ 1.,  1.,  0.],
           [ 1., nan,  1.],
           [ 0.,  1.,  1.]], dtype=float32)
    """
    X = matrix_of(adata, "recipe_responses", numeric=False)
    if unanswered not in ("nan", "wrong"):
        raise ValueError(f"`unanswered` must be 'nan' or 'wrong'; got {unanswered!r}.")
    steps = steps_before(adata, "recipe_responses", "responses")
    right = _key_by_column(adata, key)

    chosen = X.toarray() if sparse.issparse(X) else np.asarray(X)
    codes = [missing_codes] if np.isscalar(missing_codes) else missing_codes
    marks = right or [1] * adata.n_vars
    scores, missing, used = _scored(chosen, marks, codes)
    _check_options(used, right, layer_hint(adata))

    are_numbered = right is not None and chosen.dtype.kind in "iuf"
    if are_numbered and (found_codes := codes_among(np.where(missing, np.nan, chosen))):
        advice = f"If it means unanswered, pass {use(missing_codes=[*codes, *found_codes])}."
        text = f"{some(found_codes)} lies apart from the other options, and is scored as wrong. {advice}"
        warn(alert("missing_codes", text, concerns=found_codes))

    unsolved = ~scores.any(axis=0) & ~missing.all(axis=0)
    if right is not None and unsolved.any():
        text = (
            f"Nobody chose the key's option in {unsolved.sum():,} of {adata.n_vars:,} items: "
            f"{some(list(adata.var_names[unsolved]))}. Check that the key and the answers number "
            "the options alike."
        )
        warn(alert("key_never_chosen", text, concerns=adata.var_names[unsolved]))

    items = f"{adata.n_vars:,} items"
    clause = f"took {items} as already scored" if right is None else f"scored {items} against the key"
    clause += f" ({scores[~missing].mean():.0%} of the answers right)"
    if missing.any():
        fate = "counted as wrong" if unanswered == "wrong" else "left as NaN"
        clause += f", with {missing.sum():,} unanswered ({missing.mean():.1%}) {fate}"
    if unanswered == "nan":
        scores[missing] = np.nan
    result = type(X)(scores) if sparse.issparse(X) else scores
    texts = {name: np.array(list(map(str, each)), object) for name, each in (("key", marks), ("blanks", ["", *codes]))}
    constants = constants_of(adata, unanswered=unanswered, is_scored=right is None, **texts)
    adata = apply(adata, result, [*steps, Step("recipe_responses", clause, "responses", constants)], copy=copy)
    if chosen.dtype == object:
        # h5ad cannot store letters beside NaN.
        adata.layers["responses"] = np.where(pd.isna(chosen), "", chosen.astype(str)).astype(object)
    return adata if copy else None


def _scored(chosen: np.ndarray, right: list[Any], codes: Iterable[Any]) -> tuple[np.ndarray, np.ndarray, set[Any]]:
    """Whether each answer is right, whether it is missing, and the options that were chosen."""
    # Working on the few distinct options, numbered by first appearance, treats numbers and letters alike.
    number, found = pd.factorize(chosen.ravel())
    number, options, blank = number.reshape(chosen.shape), list(map(_plain, found)), {"", *map(_plain, codes)}
    missing = (number < 0) | np.isin(number, [i for i, option in enumerate(options) if option in blank])
    scores = np.zeros(chosen.shape, dtype=np.float32)
    for item, answer in enumerate(right):
        scores[:, item] = np.isin(number[:, item], [i for i, option in enumerate(options) if option == answer])
    scores[missing] = 0
    return scores, missing, set(options) - blank


def transform_responses(block: Any, constants: Mapping[str, Any], at: np.ndarray) -> np.ndarray:
    """The recipe for new people, with the reference's key."""
    right = list(map(_plain, constants["key"][at]))
    scores, missing, used = _scored(blocks.dense(block), right, constants["blanks"])
    # One person may well choose none of the key's options.
    if len(scores) > _FEW_PEOPLE:
        _check_options(used, None if constants["is_scored"] else right, "")
    return np.where(missing & (constants["unanswered"] == "nan"), np.nan, scores.astype(np.float64))


def _plain(option: Any) -> Any:
    """One spelling for an option, since tables mix 1, 1.0 and "1"."""
    try:
        value = float(option)
    except (TypeError, ValueError):
        return str(option).strip()
    return "" if np.isnan(value) else int(value) if value.is_integer() else value


def _key_by_column(adata: AnnData, key: Any) -> list[Any] | None:
    if key is None and "key" not in adata.var:
        return None
    if key is None or isinstance(key, str):
        column = "key" if key is None else key
        if column not in adata.var:
            raise ValueError(f"adata.var has no column {column!r}. To give the options themselves, pass a list.")
        key = adata.var[column].tolist()
    elif isinstance(key, Mapping | pd.Series):
        by_name = {str(name): option for name, option in key.items()}
        if absent := [name for name in adata.var_names if name not in by_name]:
            raise ValueError(f"The key has no entry for {some(absent)}. Add them, or pass a list in column order.")
        key = [by_name[name] for name in adata.var_names]
    right = ["" if pd.isna(option) else _plain(option) for option in key]
    if len(right) != adata.n_vars:
        remedy = "Items must be columns: use adata.T." if len(right) == adata.n_obs else "Give one for each item."
        raise ValueError(f"The key has {len(right):,} entries for {adata.n_vars:,} items. " + remedy)
    if blank := [name for name, option in zip(adata.var_names, right, strict=True) if option == ""]:
        raise ValueError(f"The key is blank for {some(blank)}. Fill it in, or drop those items.")
    return right


def _check_options(used: set[Any], right: list[Any] | None, hint: str) -> None:
    """Refuse answers that cannot be what the key, or its absence, says they are."""
    shown = some(sorted(used, key=str), 8)
    if not used:
        raise ValueError("Every item is unanswered. Check missing_codes, and how the file was read.")
    if any(isinstance(option, float) for option in used):
        raise ValueError("adata.X must hold chosen options, but has values that are not whole numbers." + hint)
    if negative := sorted(option for option in used if isinstance(option, int) and option < 0):
        raise ValueError(
            f"adata.X has negative codes. If they mean unanswered, pass {use(missing_codes=negative[:8])}."
        )
    if right is None:
        if not used <= {0, 1}:
            raise ValueError(
                f"adata.X holds {shown}, so it is not scored yet. Pass key=, the right option of each item, or list "
                "the codes that mean unanswered in missing_codes=."
            )
    elif used.isdisjoint(right):
        raise ValueError(
            f"The answers ({shown}) and the key ({some(sorted(set(right), key=str))}) have no option in common. "
            "Write the key in the same codes as the answers."
        )
    elif used <= {0, 1} and not set(right) <= {0, 1}:
        raise ValueError("adata.X holds only 0 and 1 while the key has other options: it is scored already." + hint)
