"""Fit the chosen model to all of the data."""

from dataclasses import replace
from typing import Literal

from anndata import AnnData

from .._anndata import require_writable, stored_result
from ..core import fitting
from ..core.notices import logger
from ..core.option_table import with_shared_docs
from ..core.options import Options, checked_resamples, one_of, whole_number
from ..core.resampling import with_group_stability
from ..core.result import Result
from ._select import stored_run
from ._stored_fit import write_fit

LEVELS = ("broad", "fine")


@with_shared_docs
def factorize(
    adata: AnnData,
    *,
    rank: int | None = None,
    level: Literal["broad", "fine"] = "broad",
    n_resamples: int = 0,
    key: str = "bcv",
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Fit the model that :func:`rank` scored to all of the data, prepared in the same way.

    The factors are on the data's own scale, also after whitening: the data is about `scores @ loadings.T`, plus the
    column means for PCA, plus the effects of any covariates. After `aim="detect"` the scores are an embedding for
    `sc.pp.neighbors`; see :doc:`cells`. After `aim="themes"` they are the topics or the scales. After `aim="sources"`
    the scores are shares and the loadings are profiles, and each add up to 1. :doc:`stored-format` lists the further
    slots, such as `.var["name_theme"]` and `.var["name_subtheme"]`.

    Parameters
    ----------
    adata
        The data, with a stored result.
    rank
        The number of components. `None` uses the chosen rank.
    level
        `"fine"` fits the subscales or subtopics, or all sources above the noise: the second of the `levels`, if any.
    n_resamples
        Fit this many random halves of the rows too, to see what stays in its group. See :doc:`stability`.
    key
        The `key_added` of the run of :func:`rank`.
    key_added
        The name under which to write, called `name` below. `None` uses `key`.
    {threads}
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if `copy`. These are written:

        - `.obsm["X_name"]`: the scores, observations x rank; NaN for observations that were masked out.
        - `.varm["name_loadings"]`: the loadings, variables x rank, zero for variables that were masked out.
        - `.obs["name_explained"]`, `.obs["name_fit_pvalue"]`: how well the fit describes each observation; see
          :doc:`new-data`.
        - `.var["name_mean"]`: the column means, for PCA.
        - `.obsm["name_counts"]`: for sources in counts, each observation's count from each source.
        - `.obs["name_cluster"]`: the labels, for k-means, whose loadings are the centres.
        - `.var["name_stability"]`, `.obs["name_stability"]`: with `n_resamples`, how often each item or term, and each
          document or sample, stays in its group.
        - `.uns["name_factors"]`: `model`, `aim`, `rank` and `format_version`. After a run on `obsm`, or on a `.raw`
          with other variables, the `loadings`, the `mean` and the names of the `features` are here instead.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> adata.obsm["X_bcv"].shape, adata.varm["bcv_loadings"].shape
    ((300, 5), (100, 5))
    """
    name = key if key_added is None else key_added
    require_writable(adata, copy=copy, key=name)
    chosen = stored_result(adata, key)
    selection, options = stored_run(adata, chosen.params, n_jobs, progress)
    options = replace(options, n_resamples=checked_resamples(n_resamples))
    if one_of("level", level, LEVELS) == "fine":
        if rank is not None:
            raise ValueError('Give rank or level="fine", not both.')
        rank, levels = chosen.levels[-1] or None, chosen.levels
    else:
        levels = chosen.levels if rank in (None, chosen.rank) else []
    rank, labels = checked_rank(rank, chosen, options), selection.labels
    fit, scored, _ = fitting.factorize(selection.source, rank, options, labels, selection.covariates, levels)
    if options.n_resamples:
        fit, scored = with_group_stability(fit, scored, selection.source, options, labels, selection.covariates)

    adata = adata.copy() if copy else adata
    write_fit(adata, name, fit, scored, chosen, chosen.params | selection.params)
    logger.info("Stored %d components in .obsm[%r] and .varm[%r]", fit.rank, f"X_{name}", f"{name}_loadings")
    return adata if copy else None


def checked_rank(rank: int | None, chosen: Result, options: Options) -> int:
    """The number of components to fit."""
    if rank is None and chosen.rank == 0:
        raise ValueError("The chosen rank is 0, so there are no components to fit. To fit some anyway, pass rank=.")
    rank = chosen.rank if rank is None else whole_number("rank", rank, 1)
    if rank > (limit := options.model.rank_limit(*chosen.params["shape"])):
        raise ValueError(f"rank={rank} is more than the matrix can fit. The limit is {limit}.")
    return rank
