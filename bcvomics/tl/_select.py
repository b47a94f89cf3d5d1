"""Find the matrix that the arguments name, record the choice, and tell later whether the object has changed."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import layer_matrix, layer_names, stored_name, whitened_scales
from .._kinds import row_noun
from ..core.aims import aim_of
from ..core.checks.profile import straightliners
from ..core.design import with_groups
from ..core.matrix.readers import open_reader
from ..core.matrix.source import Source, Transform
from ..core.notices import Notice, alert, named, some, use, warn
from ..core.option_table import options_in
from ..core.options import Options, boolean, check_options
from ..core.prepare.survey import Labels

MaskObs: TypeAlias = np.ndarray | pd.Series | str | None
CovariateNames: TypeAlias = str | Iterable[str] | None

SELECTION = options_in("selection", "subset", "covariates", "groups")
_OPTIONS_OF_A_FIT = ("model", "aim", "residual", "loss", "whiten", "random_state")


class _Default(Enum):
    HIGHLY_VARIABLE = "highly_variable"

    def __repr__(self) -> str:
        return "<highly variable, if marked>"


DEFAULT_MASK = _Default.HIGHLY_VARIABLE
MaskVar: TypeAlias = MaskObs | _Default


@dataclass(frozen=True)
class _Groupings:
    """The columns of `.obs` that could be groups, as codes. They are worked out only if something asks."""

    obs: Any
    rows: np.ndarray | None = None

    def __iter__(self) -> Iterator[tuple[str, np.ndarray]]:
        for name in self.obs.columns:
            values = column(self.obs, name)
            if values.dtype.kind != "f":
                yield str(name), pd.factorize(values if self.rows is None else values.iloc[self.rows])[0]


@dataclass(frozen=True)
class Selection:
    """The chosen matrix, the covariates of its rows, and the parameters that describe the choice."""

    source: Source
    labels: Labels
    params: dict[str, Any]
    covariates: pd.DataFrame | None = None

    def rows(self, adata: AnnData, mask: np.ndarray) -> "Selection":
        """Some rows of a selection that has all of them."""
        chosen = np.flatnonzero(mask)
        labels = replace(self.labels, row_names=adata.obs_names[chosen], groupings=_Groupings(adata.obs, chosen))
        covariates = None if self.covariates is None else self.covariates.iloc[chosen]
        return Selection(self.source.rows(chosen), labels, self.params, covariates)


def select(
    adata: AnnData,
    layer: str | None,
    obsm: str | None,
    mask_var: MaskVar,
    *,
    use_raw: bool | None = False,
    mask_obs: MaskObs = None,
    covariates: CovariateNames = None,
    groups: str | None = None,
    drop_straightliners: bool = False,
) -> Selection:
    """Resolve the arguments as scanpy does."""
    use_raw = _uses_raw(adata, use_raw, layer, obsm)
    mask_name, mask, transform = None, None, Transform()
    variables: Any = adata.raw if use_raw else adata
    if obsm is not None:
        matrix = _embedding(adata, obsm, layer, mask_var)
        names = matrix.columns if isinstance(matrix, pd.DataFrame) else None
    else:
        matrix = variables.X if use_raw else layer_matrix(adata, layer)
        mask_name, mask = _variable_mask(adata, variables, mask_var)
        names = variables.var_names if mask is None else variables.var_names[mask]
        if not use_raw and (scales := whitened_scales(adata, layer)) is not None:
            transform = Transform(intercept=1 / scales[0], units=scales[1] if mask is None else scales[1][mask])
    obs_mask = observation_mask(adata, mask_obs)
    frame, columns = covariate_frame(adata, covariates), None if mask is None or mask.all() else np.flatnonzero(mask)
    source = Source(open_reader(matrix, columns), transform)
    if drop_straightliners := boolean("drop_straightliners", drop_straightliners):
        obs_mask = without_straightliners(source, obs_mask)
    if groups is not None:
        source = with_groups(source, _group_labels(adata, groups, obs_mask))
    params = {
        "layer": layer,
        "obsm": obsm,
        "use_raw": use_raw,
        "mask_var": mask_name,
        "mask_obs": mask_obs if isinstance(mask_obs, str) else None,
        "var_mask": mask,
        "obs_mask": obs_mask,
        "follows_highly_variable": mask_var is DEFAULT_MASK and obsm is None,
        "adata_shape": list(adata.shape),
        "var_checksum": checksum(variables.var_names),
        "ranked_checksum": None if obsm is not None else checksum(names),
        "obs_checksum": None if obs_mask is None else checksum(adata.obs_names[obs_mask]),
    }
    params |= {
        name: value for name, value in (("groups", groups), ("drop_straightliners", drop_straightliners)) if value
    }
    labels = Labels(names, _other_matrices(adata, layer, use_raw), adata.obs_names, groupings=_Groupings(adata.obs))
    selection = Selection(source, labels, params, frame)
    return selection if obs_mask is None else selection.rows(adata, obs_mask)


def without_straightliners(source: Source, mask: np.ndarray | None) -> np.ndarray:
    """The mask, less the rows that have one value throughout."""
    kept = ~straightliners(source.unwhitened()) & (True if mask is None else mask)
    if kept.sum() < 2:
        raise ValueError("drop_straightliners=True leaves too few rows: hardly any varies. Leave it out.")
    return kept


def _group_labels(adata: AnnData, name: str, mask: np.ndarray | None) -> np.ndarray:
    """A row that is masked out needs no label."""
    name = stored_name(name, [*adata.obs.columns, *(index := ("obs_names", adata.obs_names.name))])
    is_index = isinstance(name, str) and name not in adata.obs.columns and name in index
    labels = np.asarray(adata.obs_names if is_index else obs_column(adata, name, "groups"), dtype=object)
    return labels if mask is None else np.where(mask, labels, 0)


def checksum(names: Any) -> int:
    """A number that changes when the names do, or their order."""
    return zlib.crc32("\n".join(map(str, names)).encode(errors="replace"))


def column(frame: Any, name: str) -> pd.Series:
    """A column of `.obs` or `.var`, also of a lazy object."""
    values = frame[name]
    return values if isinstance(values, pd.Series) else frame[[name]].to_memory()[name]


def obs_column(adata: AnnData, name: Any, argument: str) -> pd.Series:
    """The column of `.obs` that an argument names."""
    if not isinstance(name, str):
        raise TypeError(
            f"{named(argument)} takes names of columns of .obs, not {type(name).__name__}. Store the values there."
        )
    if (name := stored_name(name, adata.obs.columns)) not in adata.obs.columns:
        has = some(list(adata.obs.columns), 20) or "none"
        text = f"{named(argument)} names {name!r}, which is not a column of .obs. The object has: {has}."
        if name in adata.var_names and row_noun(adata) != "documents":
            text += f" It is among the variables: set it aside when reading, with {use(categorical=[name])}"
            text += f" if it names groups, or else with {use(annotations=[name])}."
        elif "bcv_read" in adata.uns and not adata.obs_names.is_unique:
            text += " A table's first column becomes the row names, unless it is read with row_names=False."
        raise ValueError(text)
    return column(adata.obs, name)


def covariate_frame(adata: AnnData, covariates: CovariateNames, argument: str = "covariates") -> pd.DataFrame | None:
    """The named columns of `.obs`, or None if there are none."""
    if covariates is None:
        return None
    is_list = isinstance(covariates, Iterable) and not isinstance(covariates, str | pd.DataFrame | pd.Series)
    columns = {name: obs_column(adata, name, argument).array for name in (covariates if is_list else [covariates])}
    return pd.DataFrame(columns, adata.obs_names) if columns else None


def observation_mask(adata: AnnData, mask_obs: MaskObs) -> np.ndarray | None:
    """The mask itself, or the column that it names."""
    if mask_obs is None:
        return None
    values = obs_column(adata, mask_obs, "mask_obs") if isinstance(mask_obs, str) else mask_obs
    if not (mask := _checked_mask(values, adata.n_obs, "mask_obs", "observations", "obs_names")).any():
        raise ValueError("mask_obs chooses no observation. Check the labels that it was made from.")
    return mask


def _uses_raw(adata: AnnData, use_raw: bool | None, layer: str | None, obsm: str | None) -> bool:
    if use_raw is None:
        return adata.raw is not None and layer is None and obsm is None
    if not boolean("use_raw", use_raw):
        return False
    if layer is not None or obsm is not None:
        raise ValueError(f"Give use_raw=True or {named('layer' if layer else 'obsm')}, not both.")
    if adata.raw is None:
        raise ValueError("use_raw=True needs .raw, and this object has none. Leave it out.")
    return True


def _other_matrices(adata: AnnData, layer: str | None, use_raw: bool) -> str:
    others = [f"layer={name!r}" for name in layer_names(adata) if name != layer]
    if adata.raw is not None and not use_raw:
        others.append(".raw (use_raw=True)")
    return f" This object also has {', '.join(others)}." if others else " This object has no other layers."


def _embedding(adata: AnnData, obsm: str, layer: str | None, mask_var: MaskVar) -> Any:
    if layer is not None:
        raise ValueError("Give `layer` or `obsm`, not both.")
    if mask_var is not DEFAULT_MASK and mask_var is not None:
        raise ValueError("mask_var chooses among the variables, and an obsm entry has none. Leave it out.")
    if obsm not in adata.obsm:
        raise ValueError(f"There is no obsm entry {obsm!r}. The object has: {some(list(adata.obsm), 20) or 'none'}.")
    return adata.obsm[obsm]


def _variable_mask(adata: AnnData, variables: Any, mask_var: MaskVar) -> tuple[str | None, np.ndarray | None]:
    """`variables` is the object itself or its `.raw`, where a mask of the object's own variables applies by name."""
    if mask_var is DEFAULT_MASK:
        mask_var = DEFAULT_MASK.value if DEFAULT_MASK.value in variables.var.columns else None
    if mask_var is None:
        return None, None
    name = stored_name(mask_var, adata.var.columns) if isinstance(mask_var, str) else None
    in_variables = name in variables.var.columns if name is not None else np.shape(mask_var) != (adata.n_vars,)
    owner = variables if in_variables or (name is None and variables.n_vars == adata.n_vars) else adata
    if name is not None and name not in owner.var.columns:
        raise ValueError(f"mask_var={name!r} is not a column of .var, which has: {some(list(adata.var.columns), 20)}.")
    mask = _checked_mask(
        mask_var if name is None else owner.var[name], owner.n_vars, "mask_var", "variables", "var_names"
    )
    return name, mask if owner is variables else np.asarray(variables.var_names.isin(adata.var_names[mask]))


def _checked_mask(values: Any, length: int, argument: str, noun: str, names: str) -> np.ndarray:
    mask = np.array(values)
    if mask.dtype.kind in "OU" and np.isin(words := np.char.lower(mask.astype(str)), ["true", "false"]).all():
        # A table's TRUE and FALSE are read as text.
        mask = words == "true"
    if mask.dtype != bool or mask.shape != (length,):
        raise ValueError(
            f"{named(argument)} must be boolean with one entry for each of the {length:,} {noun}, but it is "
            f"{mask.dtype} with shape {mask.shape}. For a list of names use adata.{names}.isin(names)."
        )
    return mask


def stale_notice(adata: AnnData, params: Mapping[str, Any]) -> Notice | None:
    """How the object differs from what a run recorded, if it does. Changed values are not noticed."""
    try:
        return _ranked_variables(adata, params)[1]
    except ValueError as error:
        return alert("stale", str(error))


def _ranked_variables(adata: AnnData, params: Mapping[str, Any]) -> tuple[np.ndarray | None, Notice | None]:
    """The mask of a run's variables today, and a notice if others are marked now. Data that is gone is an error."""
    (n_obs, n_vars), again = map(int, params["adata_shape"]), "Run bcv.tl.rank again."
    reshaped = f"This result is from before the object changed shape, when it was {n_obs:,} x {n_vars:,}. {again}"
    if n_obs != adata.n_obs:
        raise ValueError(reshaped)
    if params.get("obs_mask") is not None and params["obs_checksum"] != checksum(adata.obs_names[params["obs_mask"]]):
        raise ValueError(
            f"The observations were renamed or reordered since the rank was chosen on some of them. {again}"
        )
    if params.get("obsm") is not None:
        return None, None
    variables: Any = adata.raw if params.get("use_raw") else adata
    if variables is None:
        raise ValueError(f"The rank was chosen on .raw, which the object no longer has. {again}")

    mask, marked = params.get("var_mask"), _marked_now(variables, params)
    ranked = np.ones(params["shape"][1], bool) if mask is None else mask
    if len(ranked) == variables.n_vars and (ranked.all() or params["var_checksum"] == checksum(variables.var_names)):
        text = f"Other variables are marked now than the {ranked.sum():,} that this result is about. {again}"
        return mask, None if marked is None or np.array_equal(marked, ranked) else alert("stale", text)
    for candidate in (np.ones(variables.n_vars, bool), marked):
        if candidate is not None and _are_the_ranked(variables.var_names[candidate], marked, params):
            return candidate, None
    renamed = f"The variables were renamed or reordered since the rank was chosen. {again}"
    raise ValueError(renamed if len(ranked) == variables.n_vars else reshaped)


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


def stored_run(adata: AnnData, params: Mapping[str, Any], n_jobs: Any, progress: Any) -> tuple[Selection, Options]:
    """The data and the options of a stored run, for fitting them again."""
    mask, change = _ranked_variables(adata, params)
    if change is not None:
        warn(change)
    same = {option: params[option] for option in _OPTIONS_OF_A_FIT if option not in aim_of(params).refuses}
    chosen: dict[str, Any] = {option: params.get(option) for option in ("layer", "obsm", "covariates", "groups")}
    selection = select(
        adata, mask_var=mask, mask_obs=params.get("obs_mask"), use_raw=params.get("use_raw", False), **chosen
    )
    return selection, check_options(**same, n_jobs=n_jobs, progress=progress)
