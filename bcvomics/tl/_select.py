"""Find the matrix that `layer`, `obsm` and `mask_var` name, and record it so that it can be found again."""

import zlib
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import layer_matrix, layer_names, whitened_scales
from ..core.matrix.containers import open_reader
from ..core.matrix.source import Source, Transform
from ..core.notices import some
from ..core.prepare.survey import Labels


class _Default(Enum):
    HIGHLY_VARIABLE = "highly_variable"

    def __repr__(self) -> str:
        return "<highly variable, if marked>"


DEFAULT_MASK = _Default.HIGHLY_VARIABLE
MaskVar: TypeAlias = np.ndarray | pd.Series | str | _Default | None


@dataclass(frozen=True)
class Selection:
    """The chosen matrix, and the parameters that describe the choice."""

    source: Source
    labels: Labels
    params: dict[str, Any]


def select(adata: AnnData, layer: str | None, obsm: str | None, mask_var: MaskVar) -> Selection:
    """Resolve the three arguments as `sc.pp.pca` does."""
    mask_name, mask, intercept = None, None, None
    if obsm is not None:
        matrix = _embedding(adata, obsm, layer, mask_var)
        names = matrix.columns if isinstance(matrix, pd.DataFrame) else None
    else:
        matrix = layer_matrix(adata, layer)
        mask_name, mask = _mask(adata, mask_var)
        names = adata.var_names if mask is None else adata.var_names[mask]
        if (scales := whitened_scales(adata, layer)) is not None:
            intercept = 1 / scales[0]
    columns = None if mask is None or mask.all() else np.flatnonzero(mask)
    others = [f"layer={name!r}" for name in layer_names(adata) if name != layer]
    others += ["adata.raw.to_adata()"] * (adata.raw is not None)
    hint = f" This object also has {', '.join(others)}." if others else " This object has no other layers."
    params = {
        "layer": layer,
        "obsm": obsm,
        "mask_var": mask_name,
        "var_mask": mask,
        "adata_shape": list(adata.shape),
        "var_checksum": var_checksum(adata),
    }
    return Selection(
        Source(open_reader(matrix, columns), Transform(intercept=intercept)),
        Labels(names, hint, adata.obs_names),
        params,
    )


def var_checksum(adata: AnnData) -> int:
    """A number that changes when the variables are renamed or reordered."""
    return zlib.crc32("\n".join(map(str, adata.var_names)).encode(errors="replace"))


def _embedding(adata: AnnData, obsm: str, layer: str | None, mask_var: MaskVar) -> Any:
    if layer is not None:
        raise ValueError("Give layer or obsm, not both.")
    if mask_var is not DEFAULT_MASK and mask_var is not None:
        raise ValueError("mask_var chooses among the variables, and an obsm entry has none. Leave it out.")
    if obsm not in adata.obsm:
        raise ValueError(f"There is no obsm entry {obsm!r}. The object has: {some(list(adata.obsm), 20) or 'none'}.")
    return adata.obsm[obsm]


def _mask(adata: AnnData, mask_var: MaskVar) -> tuple[str | None, np.ndarray | None]:
    if mask_var is DEFAULT_MASK:
        mask_var = DEFAULT_MASK.value if DEFAULT_MASK.value in adata.var.columns else None
    if mask_var is None:
        return None, None
    name = mask_var if isinstance(mask_var, str) else None
    if name is not None and name not in adata.var.columns:
        raise ValueError(f"mask_var={name!r} is not a column of .var, which has: {some(list(adata.var.columns), 20)}.")
    mask = np.array(mask_var if name is None else adata.var[name])
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        raise ValueError(
            f"mask_var must be boolean with one entry for each of the {adata.n_vars:,} variables, but it is "
            f"{mask.dtype} with shape {mask.shape}. For a list of names use adata.var_names.isin(names)."
        )
    return name, mask
