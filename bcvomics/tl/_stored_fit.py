"""Write a fit into an AnnData, and read it back.

What has an entry for each variable goes to `.var` and `.varm`, and so follows the variables when they are subset or
renamed. If the variables are not the object's own it goes to the record in `.uns`, as all else does.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import record_keys, require_anndata, stored_name, stored_result, whitened_scales
from ..core.aims import aim_of
from ..core.aims.sources.fit import Sources
from ..core.aims.topics.fit import Topics
from ..core.covariates import Terms
from ..core.models import MODELS
from ..core.models.base import BY_VARIABLE, UNASSIGNED, Baseline, Fit, Magnitudes, RowScores, Themes, strongest
from ..core.notices import alert, some, warn
from ..core.result import FORMAT_VERSION, Result, plain_values, require_readable
from ._select import column

_BY_ROW = ("cluster", "theme", "subtheme", "typicality", "explained", "fit_pvalue")
_NESTED = {"terms": Terms, "magnitudes": Magnitudes, "baseline": Baseline}
# A variable that was left out has no part in any component. Its other figures are unknown.
_ZERO_IF_LEFT_OUT = ("loadings", "mean", "effects", "axes", "reversed", "other_loadings")


def curve_checksum(result: Result) -> int:
    """A number by which a fit is tied to the run that chose its rank."""
    return zlib.crc32(np.asarray(result.error, "<f8").tobytes())


def write_fit(adata: AnnData, name: str, fit: Fit, scored: RowScores, chosen: Result, params: dict[str, Any]) -> None:
    """Replace whatever is under this name. `params` are the run's, with the masks as they are now."""
    clear_fit(adata, name)
    record: dict[str, Any] = {"model": params["model"], "aim": params["aim"], "rank": fit.rank}
    record |= {"format_version": FORMAT_VERSION, "result_checksum": curve_checksum(chosen), "params": params}
    record |= {field.name: value for field in fields(fit) if (value := getattr(fit, field.name)) is not None}
    record |= {entry: record[entry]._asdict() for entry in _NESTED if entry in record}
    if isinstance(fit, Themes):
        record["level"] = "fine" if fit.is_fine else "broad"
        groups = scored.slots.get("subtheme" if fit.is_fine else "theme", fit.variable_groups())
        record["sizes"] = np.bincount(groups[groups != UNASSIGNED], minlength=fit.rank)

    mask = np.ones(len(fit.loadings), bool) if params["var_mask"] is None else params["var_mask"]
    raw: Any = adata.raw
    if params["use_raw"] and not raw.var_names.equals(adata.var_names):
        record["features"] = np.asarray(raw.var_names[mask], dtype=object)
    elif params["obsm"] is None:
        if not mask.all():
            adata.var[f"{name}_fitted"] = mask
        for slot in (slot for slot in BY_VARIABLE if slot in record):
            values = _slot(fit, slot, record.pop(slot), mask)
            (adata.var if values.ndim == 1 else adata.varm)[f"{name}_{slot}"] = values
    write_scores(adata, name, fit, scored, params["obs_mask"])
    adata.uns[f"{name}_factors"] = record


def write_scores(adata: AnnData, name: str, fit: Fit, scored: RowScores, rows: np.ndarray | None = None) -> None:
    """Write the slots by observation, for the `rows` that were scored."""
    adata.obsm[f"X_{name}"] = _padded(scored.scores, rows, np.nan)
    for slot, values in scored.slots.items():
        (adata.obs if values.ndim == 1 else adata.obsm)[f"{name}_{slot}"] = _slot(fit, slot, values, rows)


def clear_fit(adata: AnnData, name: str) -> None:
    """Remove what an earlier fit left under this name."""
    if not (records := [key for kind in ("factors", "projection") if (key := f"{name}_{kind}") in adata.uns]):
        return
    had_sources = kind_of_scores(about_scores(adata, name)) is Sources
    # Setting this turns a view into a copy, from which things can be removed.
    adata.uns[records[0]] = {}
    for key in (*records, f"{name}_components"):
        adata.uns.pop(key, None)
    holders: Any = (
        (adata.varm, BY_VARIABLE),
        (adata.var, (*BY_VARIABLE, "fitted")),
        (adata.obs, (*_BY_ROW, "stability")),
    )
    # Another kind of fit wrote no counts, so any under that name are the user's.
    for holder, slots in (*holders, (adata.obsm, ["counts"] if had_sources else [])):
        for key in (f"{name}_{slot}" for slot in slots):
            if isinstance(holder, pd.DataFrame | Mapping) and key in holder:
                del holder[key]  # type: ignore[union-attr]


def _padded(values: np.ndarray, mask: np.ndarray | None, filling: float) -> np.ndarray:
    """The values at the positions in `mask`, and `filling` at the others."""
    if mask is None:
        return np.ascontiguousarray(values)
    padded = np.full((len(mask), *values.shape[1:]), filling, values.dtype)
    padded[mask] = values
    return padded


def _slot(fit: Fit, slot: str, values: np.ndarray, mask: np.ndarray | None) -> Any:
    """The values as they are stored: groups as categories, and with a filling for whatever was left out."""
    if values.dtype.kind != "i":
        return _padded(values, mask, 0.0 if slot in _ZERO_IF_LEFT_OUT else np.nan)
    names = pd.Index(map(str, range(fit.n_groups(slot))), dtype=object)
    return pd.Categorical.from_codes(_padded(values, mask, UNASSIGNED), names)


def group_numbers(values: Any) -> np.ndarray:
    """The numbers of the groups in a stored column. A subset loses categories, and a user may have named them."""
    groups = pd.Categorical(values)
    names = [str(name) for name in groups.categories]
    numbers = list(map(int, names)) if all(name.isdecimal() for name in names) else range(len(names))
    return np.array([*numbers, UNASSIGNED])[groups.codes]


@dataclass(frozen=True)
class StoredFit:
    """A fit with a row for every variable, and their `names`. The `fitted` ones had a part in it.

    `params` are those of its run, and `chosen` is that run's result if the object still has it. `lacks` says what an
    earlier release did not keep that scoring new rows takes.
    """

    fit: Fit
    names: np.ndarray
    fitted: np.ndarray
    params: dict[str, Any]
    chosen: Result | None
    lacks: str = ""
    level: str = ""


def stored_fit(adata: AnnData, key: str, gene_symbols: str | None = None, *, is_used: bool = True) -> StoredFit:
    """The fit that `factorize` wrote under `key`, in any release. A variable without a symbol keeps its name."""
    require_anndata(adata)
    record = plain_values(adata.uns.get(f"{key}_factors", {}))
    require_readable(record.get("format_version", FORMAT_VERSION), "fit")
    for slot in (*BY_VARIABLE, "fitted"):
        if (name := f"{key}_{slot}") in adata.varm or name in adata.var.columns:
            values = adata.varm[name] if name in adata.varm else column(adata.var, name)
            record.setdefault(slot, group_numbers(values) if slot in _BY_ROW else np.asarray(values))
    if "loadings" not in record and f"{key}_projection" in adata.uns:
        raise ValueError("This object has only projected scores. The fit is in the reference, so pass that.")
    if "loadings" not in record:
        raise ValueError(
            f"There are no loadings in .varm[{key + '_loadings'!r}]. Run bcv.tl.factorize(adata) first, or pass its "
            "key_added as key."
        )
    if is_used:
        warn_if_superseded(adata, key)
    chosen = _result_of(adata, key, record)
    params = {"model": record.get("model", "svd"), "aim": record.get("aim", "predict")}
    params = record.get("params") or (params if chosen is None else chosen.params)
    kind = kind_of_scores(params)
    record.setdefault("theme", strongest(np.abs(record["loadings"])))
    record.setdefault("solver", params.get("loss"))
    record |= {name: group(**record[name]) for name, group in _NESTED.items() if name in record}
    fit = kind(**{field.name: record[field.name] for field in fields(kind) if record.get(field.name) is not None})
    on_var = f"{key}_loadings" in adata.varm
    names = names_of(adata, params, None if on_var else record.get("features", np.zeros(0)), gene_symbols)
    names = names if len(names) == len(fit.loadings) else np.arange(len(fit.loadings)).astype(str).astype(object)
    fitted = record.get(
        "fitted", fit.loadings.any(axis=1) if on_var and "params" not in record else np.ones(len(names), bool)
    )
    lacks = "" if "params" in record else _lacking(adata, params)
    return StoredFit(fit, names, fitted, params, chosen, lacks, record.get("level", ""))


def about_scores(adata: AnnData, key: str) -> dict[str, Any]:
    """The `model`, `aim`, `level` and `rows` of the scores under this name, as far as they are recorded."""
    record = plain_values(adata.uns.get(f"{key}_projection") or adata.uns.get(f"{key}_factors", {}))
    return record.get("params", {}) | record


def kind_of_scores(about: Mapping[str, Any]) -> type[Fit]:
    """The class of the fit that a record is of. Release 0.1.0 recorded no aim."""
    fit: Any = aim_of(about).fit
    return fit or MODELS[about.get("model", "svd")].fit


def is_superseded(adata: AnnData, key: str) -> bool:
    """Whether there is a fit under this name, and a later run of `rank` has taken the name with another result."""
    if f"{key}_factors" not in adata.uns or key not in record_keys(adata):
        return False
    if (chosen := _result_of(adata, key, record := plain_values(adata.uns[f"{key}_factors"]))) is None:
        return True
    # Another rule reads another rank from the same curve.
    return record.get("params", chosen.params)["rule"] != chosen.params["rule"] and record["rank"] != chosen.rank


def warn_if_superseded(adata: AnnData, key: str) -> None:
    """Whatever shows or applies a fit calls this."""
    if is_superseded(adata, key):
        refit = f"Run bcv.tl.factorize(adata, key={key!r})."
        warn(alert("stale", f"This fit is stale: the rank was chosen again since it was made. {refit}"))


def _result_of(adata: AnnData, key: str, record: Mapping[str, Any]) -> Result | None:
    """Release 0.1.0 kept no checksum. Its fit goes with its result of that name, or its only one of that model."""
    results = record_keys(adata)
    if "result_checksum" in record:
        found = (stored_result(adata, name) for name in sorted(results, key=lambda name: name != key))
        return next((each for each in found if curve_checksum(each) == record["result_checksum"]), None)
    old = {name: stored_result(adata, name) for name in results if "notices" not in adata.uns[name]}
    old = {name: each for name, each in old.items() if each.params["model"] == record.get("model")}
    return old.get(key) or (next(iter(old.values())) if len(old) == 1 else None)


def _lacking(adata: AnnData, params: Mapping[str, Any]) -> str:
    causes = {
        "the options of its run": "whiten" not in params,
        "its noise scales": params.get("whiten") or whitened_scales(adata, params.get("layer")) is not None,
        "its covariates' effects": params.get("covariates"),
        "its terms' weights": kind_of_scores(params) is Topics,
        "the sizes of its terms": params["model"] == "sdd",
    }
    return " and ".join(what for what, is_lacking in causes.items() if is_lacking)


def names_of(adata: AnnData, params: Mapping[str, Any], features: Any, gene_symbols: str | None) -> np.ndarray:
    """The names of the object's variables, or else of these `features` of its `.raw`, or of an embedding's columns."""
    owner: Any = adata if features is None else adata.raw if params.get("obsm") is None else None
    if params.get("obsm") is not None:
        features = getattr(adata.obsm.get(params["obsm"]), "columns", [])
    names = np.asarray(adata.var_names if features is None else features, dtype=object)
    if gene_symbols is None:
        return names
    columns = [] if owner is None else list(owner.var.columns)
    if not isinstance(gene_symbols, str) or (gene_symbols := stored_name(gene_symbols, columns)) not in columns:
        where = ".var" if owner is adata else ".raw.var"
        raise ValueError(
            f"gene_symbols is {gene_symbols!r}, which is not a column of {where}. It has: "
            f"{some(columns, 20) or 'none'}."
        )
    symbols = column(owner.var, gene_symbols).astype(object)
    symbols = symbols if owner is adata else symbols[~symbols.index.duplicated()].reindex(names)
    return np.where(symbols.isna(), names, symbols)
