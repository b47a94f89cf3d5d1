"""Read back the loadings that `factorize` wrote, with the variables' names."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from .._anndata import require_anndata
from ..core.notices import some
from ..core.wording import named
from ._select import column


class Loadings(NamedTuple):
    """Variables x components, and the record of the fit in `.uns`."""

    values: np.ndarray
    names: np.ndarray
    record: Mapping[str, Any]

    @property
    def are_topics(self) -> bool:
        """Whether they are those of NMF under the aim "themes"."""
        return [str(np.asarray(self.record.get(entry))) for entry in ("aim", "model")] == ["themes", "nmf"]


def stored_loadings(adata: AnnData, key: str, gene_symbols: str | None) -> Loadings:
    """The loadings on `.var`, or on the variables of `.raw`. A variable without a symbol keeps its name."""
    require_anndata(adata)
    record = adata.uns.get(f"{key}_factors", {})
    variables: Any = adata
    if "features" in record:
        values, names, variables = record["loadings"], record["features"], adata.raw
    elif f"{key}_loadings" in adata.varm:
        values, names = adata.varm[f"{key}_loadings"], adata.var_names
    else:
        raise ValueError(
            f"There are no loadings in .varm[{key + '_loadings'!r}]. Run bcv.tl.factorize(adata) first, after a run on "
            ".X or a layer."
        )
    names = np.asarray(names, dtype=object)
    if gene_symbols is not None:
        columns = [] if variables is None else list(variables.var.columns)
        if not isinstance(gene_symbols, str) or gene_symbols not in columns:
            where = ".var" if variables is adata else ".raw.var"
            raise ValueError(
                named("gene_symbols")
                + f" is {gene_symbols!r}, which is not a column of {where}. It has: {some(columns, 20) or 'none'}."
            )
        symbols = column(variables.var, gene_symbols).astype(object)
        if variables is not adata:
            symbols = symbols[~symbols.index.duplicated()].reindex(names)
        names = np.where(symbols.isna(), names, symbols)
    return Loadings(np.asarray(values), names, record)
