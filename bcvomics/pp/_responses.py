"""The recipe for answers to a test."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..core.advice.values.codes import missing_codes as codes_among
from ..core.matrix import blocks
from ..core.notices import alert, some, use, warn
from ._steps import Step, apply, constants_of, layer_hint, matrix_of, steps_before

_FEW_PEOPLE = 5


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

    if (
        right is not None
        and chosen.dtype.kind in "iuf"
        and (found_codes := codes_among(np.where(missing, np.nan, chosen)))
    ):
        advice = f"If it means unanswered, pass {use(missing_codes=[*codes, *found_codes])}."
        warn(
            alert(
                "missing_codes",
                f"{some(found_codes)} lies apart from the other options, and is scored as wrong. {advice}",
                concerns=found_codes,
            )
        )

    unsolved = ~scores.any(axis=0) & ~missing.all(axis=0)
    if right is not None and unsolved.any():
        warn(
            alert(
                "key_never_chosen",
                f"Nobody chose the key's option in {unsolved.sum():,} of {adata.n_vars:,} items: "
                f"{some(list(adata.var_names[unsolved]))}. Check that the key and the answers number "
                "the options alike.",
                concerns=adata.var_names[unsolved],
            )
        )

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


def responses_again(block: Any, constants: Mapping[str, Any], at: np.ndarray) -> np.ndarray:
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
