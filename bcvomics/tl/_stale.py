"""Find the data of a stored result in the object as it is now, and tell if it has changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from ..core.notices import Notice, alert, warn
from ..core.plan.options import Options, check_options
from ._select import DEFAULT_MASK, Selection, checksum, column, select

_AGAIN = " Run bcv.tl.rank again."


class Standing(NamedTuple):
    """Whether the ranked data is still there; if so, the mask of its variables; and what has changed, if anything."""

    usable: bool
    var_mask: np.ndarray | None = None
    notice: Notice | None = None


def standing(adata: AnnData, params: Mapping[str, Any]) -> Standing:
    """Compare the object with what was recorded. Changed values are not noticed."""
    n_obs, n_vars = map(int, params["adata_shape"])
    reshaped = f"This result is from before the object changed shape, when it was {n_obs:,} x {n_vars:,}."
    if n_obs != adata.n_obs:
        return _lost(reshaped)
    if params.get("obs_mask") is not None and params["obs_checksum"] != checksum(adata.obs_names[params["obs_mask"]]):
        return _lost("The observations were renamed or reordered since the rank was chosen on some of them.")
    if params.get("obsm") is not None:
        return Standing(True)
    variables: Any = adata.raw if params.get("use_raw") else adata
    if variables is None:
        return _lost("The rank was chosen on .raw, which the object no longer has.")

    mask, marked = params.get("var_mask"), _marked_now(variables, params)
    ranked = np.ones(params["shape"][1], bool) if mask is None else mask
    if len(ranked) == variables.n_vars and (ranked.all() or params["var_checksum"] == checksum(variables.var_names)):
        if marked is None or np.array_equal(marked, ranked):
            return Standing(True, mask)
        text = f"Other variables are marked now than the {ranked.sum():,} that this result is about."
        return Standing(True, mask, alert("stale", f"{text}{_AGAIN}"))
    for candidate in (np.ones(variables.n_vars, bool), marked):
        if candidate is not None and _are_the_ranked(variables.var_names[candidate], marked, params):
            return Standing(True, candidate)
    return _lost(
        reshaped
        if len(ranked) != variables.n_vars
        else "The variables were renamed or reordered since the rank was chosen."
    )


def _lost(reason: str) -> Standing:
    return Standing(False, None, alert("stale", f"{reason}{_AGAIN}"))


def _marked_now(variables: Any, params: Mapping[str, Any]) -> np.ndarray | None:
    """The mask that the same call would use today, if it names a column."""
    name = DEFAULT_MASK.value if params.get("follows_highly_variable") else params.get("mask_var")
    if name is None or name not in variables.var.columns:
        return None
    values = np.asarray(column(variables.var, name))
    return values if values.dtype == bool else None


def _are_the_ranked(names: Any, marked: np.ndarray | None, params: Mapping[str, Any]) -> bool:
    if len(names) != params["shape"][1]:
        return False
    if params.get("ranked_checksum") is not None:
        return bool(checksum(names) == params["ranked_checksum"])
    # Release 0.1.0 kept no checksum of the ranked names, so there the marks have to vouch for them.
    return marked is not None and int(marked.sum()) == len(names) and len(marked) != params["adata_shape"][1]


def repeat(adata: AnnData, params: Mapping[str, Any], n_jobs: Any, progress: Any) -> tuple[Selection, Options]:
    """The data and the options of a stored run, for fitting them again."""
    now = standing(adata, params)
    if now.notice is not None:
        if not now.usable:
            raise ValueError(now.notice.text)
        warn(now.notice)
    same = {option: params[option] for option in ("model", "aim", "residual", "loss", "whiten", "random_state")}
    if params["aim"] == "themes":
        del same["whiten"], same["residual"]
    selection = select(
        adata,
        params.get("layer"),
        params.get("obsm"),
        now.var_mask,
        use_raw=params.get("use_raw", False),
        mask_obs=params.get("obs_mask"),
        covariates=params.get("covariates"),
        groups=params.get("groups"),
    )
    return selection, check_options(**same, n_jobs=n_jobs, progress=progress)
