"""Compare rank choosers on an AnnData's matrix, and read the stored table back."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import in_memory, require_writable, stored_record
from ..baselines._compare import check_methods, run
from ..core.notices import logger
from ..core.option_table import with_shared_docs
from ..core.options import Folds, ModelName, Rule, Seed, options_among
from ..core.result import FORMAT_VERSION, plain_values, require_readable
from ._select import DEFAULT_MASK, MaskVar, select


@with_shared_docs
def compare(
    adata: AnnData,
    model: ModelName = "pca",
    *,
    methods: str | Iterable[str] | None = None,
    max_rank: int | None = None,
    folds: Folds = "auto",
    rule: Rule = "1se",
    whiten: bool = False,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    mask_var: MaskVar = DEFAULT_MASK,
    key_added: str = "bcv_compare",
    copy: bool = False,
) -> pd.DataFrame | AnnData:
    """Set the rank that bi-cross-validation chooses beside the choices of other methods.

    Parameters
    ----------
    adata
        The data: in memory, backed, or lazy. Its matrix is never modified.
    model, methods, max_rank, folds, rule, whiten
        As for :func:`bcvomics.compare`.
    {random_state}
    {threads}
    {selection}
    key_added
        Where in `.uns` to store the result.
    {copy}

    Returns
    -------
    pandas.DataFrame or AnnData
        The table of :func:`bcvomics.compare`, or the copy if `copy`. `.uns[key_added]` gets `table`,
        `singular_values`, `params` and `format_version`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> int(bcv.tl.compare(adata).loc["gavish_donoho", "rank"])
    5
    """
    require_writable(adata, copy=copy, key=key_added)
    options, names = options_among(locals()), check_methods(methods)
    selection = select(adata, layer, obsm, mask_var)
    table = run(selection.source, names, options, selection.labels)

    bare = table.copy()
    bare.attrs = {}
    params = {
        "model": options.model_name,
        "max_rank": options.max_rank,
        "folds": options.folds if isinstance(options.folds, str) else list(options.folds),
        "rule": options.rule,
        "whiten": options.whiten,
        "random_state": options.settings.seed,
        "shape": [int(length) for length in selection.source.shape],
    }
    adata = adata.copy() if copy else adata
    adata.uns[key_added] = {
        "table": bare,
        "singular_values": np.array(table.attrs["singular_values"]),
        "params": params | selection.params,
        "format_version": FORMAT_VERSION,
    }
    logger.info("Stored the choices of %d methods in .uns[%r]", len(table), key_added)
    return adata if copy else table


def stored_table(adata: AnnData, key: str) -> pd.DataFrame:
    """The table as :func:`compare` returned it, after any round trip through a file."""
    stored = stored_record(adata, key, "singular_values", "comparison", "compare")
    require_readable(stored["format_version"], "comparison")
    table = in_memory(stored["table"])
    params, values = plain_values(stored["params"]), np.asarray(stored["singular_values"]).tolist()
    table.attrs = {"singular_values": values, "model": params["model"], "whiten": params["whiten"]}
    return table
