"""Estimate the hidden factors of a study, as columns for the design of a test."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import require_writable, storable
from ..core.notices import announce, collected, logger, some
from ..core.option_table import with_shared_docs
from ..core.options import Seed, options_among, whole_number
from ..core.result import to_stored
from ..core.surrogates import Study, estimate, recorded
from ._rank import counted, given_to
from ._select import CovariateNames, MaskObs, covariate_frame, select


@with_shared_docs
def surrogates(
    adata: AnnData,
    primary: CovariateNames,
    *,
    covariates: CovariateNames = None,
    n: int | None = None,
    max_rank: int | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
    mask_var: np.ndarray | pd.Series | str | None = None,
    mask_obs: MaskObs = None,
    key_added: str = "sv",
    copy: bool = False,
) -> AnnData | None:
    """Estimate hidden factors, to adjust a test of each gene for them (Wang, Zhao, Hastie and Owen 2017).

    Unlike the scores of :func:`factorize`, they keep the part of each factor that goes with the primary variable.
    Most genes must not respond to that variable. See :doc:`bulk`.

    Parameters
    ----------
    adata
        Samples x genes, as logs, such as a recipe leaves. Gaps are allowed. Its matrix is never modified.
    primary
        The column or columns of `.obs` that will be tested. Numbers get a slope, and all else an effect for each level.
    covariates
        Other columns of `.obs` that the test will allow for, such as known batches, pairs or age.
    n
        Take exactly so many of the leading factors. `None` takes those that `aim="detect"` counts, and adds one for
        each primary effect that fainter factors would bias.
    max_rank
        The most factors to look for, as in :func:`rank`.
    {random_state}
    {threads}
    layer
        The layer to use in place of `.X`.
    mask_var
        The genes to use: a boolean array, or the name of such a column of `.var`. By default all are used, since the
        highly variable ones are the likeliest to respond.
    mask_obs
        The samples to use, in the same way. The others get NaN.
    key_added
        The name under which to write, `sv` below.
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if `copy`. These are written, in place of those of an earlier run:

        - `.obs["sv_1"]`, `.obs["sv_2"]`, ...: the surrogates, with mean 0 and standard deviation 1.
        - `.obsm["sv_design"]`: the whole design matrix, as a DataFrame: `intercept`, the primary variables, the
          covariates and the surrogates. A factor has a column for each level but its first, as in R.
        - `.uns["sv"]`: their number as `rank`, with the evidence. :func:`result` prints it.

    Examples
    --------
    >>> import anndata, numpy as np, bcvomics as bcv
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.normal(size=(20, 2)) @ rng.normal(size=(2, 500)) + rng.normal(size=(20, 500)))
    >>> adata.obs["group"] = ["control", "treated"] * 10
    >>> bcv.tl.surrogates(adata, "group")
    >>> list(adata.obsm["sv_design"])
    ['intercept', 'group_treated', 'sv_1', 'sv_2']
    """
    require_writable(adata, copy=copy, key=key_added)
    options, given = options_among(locals() | {"aim": "detect"}), given_to(surrogates, locals())
    n = None if n is None else whole_number("n", n, 1)
    tested, known = covariate_frame(adata, primary, "primary"), covariate_frame(adata, covariates)
    if tested is None:
        raise ValueError("`primary` names nothing. Give the column of .obs that will be tested.")
    names, others = list(tested), [] if known is None else list(known)
    if twice := [name for name in names if name in others]:
        raise ValueError(f"{some(twice)} is both primary and a covariate. Leave it out of `covariates`.")
    earlier_design: Any = adata.obsm.get(f"{key_added}_design", pd.DataFrame())
    earlier = [name for name in earlier_design if _is_ours(name, key_added)]
    if taken := [name for name in adata.obs.columns if _is_ours(name, key_added) and name not in earlier]:
        raise ValueError(f".obs already has {some(taken)}, from elsewhere. Choose another key_added.")
    if reused := [name for name in names + others if name in earlier]:
        raise ValueError(f"This run would replace {some(reused)}, which its design names. Choose another key_added.")
    selection = select(adata, layer, None, mask_var, mask_obs=mask_obs, covariates=names + others)
    assert selection.covariates is not None
    study = Study.of(selection.covariates, names)
    selection = replace(selection, source=selection.source.loaded(options.workers, "Surrogates take several passes"))
    with collected():
        detected = counted(adata, selection, options, given=given, n_resamples=0)
    found = estimate(selection.source, study, detected.rank, n, options)
    outcome = recorded(detected, found, study)
    announce(outcome.notices)

    own = [f"{key_added}_{at + 1}" for at in range(outcome.rank)]
    columns = pd.Index([*map(storable, study.matrix), *own])
    if columns.has_duplicates:
        raise ValueError(f"The design would have {some(list(columns[columns.duplicated()]))} twice. Rename one.")
    design, mask = pd.DataFrame(np.nan, adata.obs_names, columns), selection.params["obs_mask"]
    design.iloc[slice(None) if mask is None else mask] = np.hstack([study.matrix, found.scores])
    adata = adata.copy() if copy else adata
    adata.uns[key_added] = to_stored(outcome)
    adata.obsm[f"{key_added}_design"] = design
    obs: Any = adata.obs
    for name in set(earlier).intersection(obs.columns):
        del obs[name]
    for name in own:
        adata.obs[name] = design[name].to_numpy()
    logger.info("%s\nStored the design in .obsm[%r]", outcome, f"{key_added}_design")
    return adata if copy else None


def _is_ours(column: str, key: str) -> bool:
    stem, _, number = str(column).rpartition("_")
    return stem == key and number.isdecimal()
