"""Choose the rank of an AnnData's matrix, and read the stored choice back."""

import json
from collections.abc import Iterable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata import require_anndata, require_key, require_writable, stored_result
from .._kinds import row_noun
from ..core import engine
from ..core.aims import AimName
from ..core.notices import logger, without_repeats
from ..core.option_table import with_shared_docs
from ..core.options import Folds, Loss, ModelName, Rule, Seed, boolean, options_among
from ..core.result import Result, to_stored, with_notices
from ..pp._steps import recorded_steps
from ._select import DEFAULT_MASK, CovariateNames, MaskObs, MaskVar, before_logs, history, select, stale_notice, undone

_NO_OPTIONS = ("adata", "copy", "n_jobs", "progress")
_CITED = {"recipe_counts": " with scanpy (Wolf et al. 2018)", "recipe_clr": " (Aitchison 1982)"}


@with_shared_docs
def rank(
    adata: AnnData,
    model: ModelName = "pca",
    *,
    aim: AimName = "predict",
    covariates: CovariateNames = None,
    groups: str | None = None,
    max_rank: int | None = None,
    ranks: Iterable[int] | None = None,
    folds: Folds = "auto",
    holdouts: Iterable[tuple[Any, Any]] | None = None,
    n_repeats: int | None = None,
    rule: Rule = "1se",
    residual: str | None = None,
    loss: Loss = "frobenius",
    whiten: bool | None = None,
    rotate: bool = False,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    mask_var: MaskVar = DEFAULT_MASK,
    mask_obs: MaskObs = None,
    use_raw: bool | None = False,
    drop_straightliners: bool = False,
    key_added: str = "bcv",
    copy: bool = False,
) -> AnnData | None:
    """Choose the number of components by bi-cross-validation (Owen and Perry 2009).

    Parameters
    ----------
    adata
        The data: in memory, backed, or lazy. Its matrix is never modified.
    {options}
    {covariates}
    {groups}
    {random_state}
    {threads}
    {selection}
    {subset}
    key_added
        Where in `.uns` to store the result.
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if `copy`. `.uns[key_added]` gets the fields of :class:`~bcvomics.Result` and `format_version`;
        the choice is `.uns[key_added]["rank"]`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> adata.uns["bcv"]["rank"]
    5
    """
    require_writable(adata, copy=boolean("copy", copy))
    require_key(key_added)
    options, given = options_among(locals()), _given(locals())
    selection = select(
        adata,
        layer,
        obsm,
        mask_var,
        use_raw=use_raw,
        mask_obs=mask_obs,
        covariates=covariates,
        groups=groups,
        drop_straightliners=boolean("drop_straightliners", drop_straightliners),
    )
    rows = row_noun(adata, options.aim.rows)
    is_x = layer is None and obsm is None and not selection.params["use_raw"]
    labels = replace(
        selection.labels,
        rows=rows,
        are_documents=rows == "documents" and obsm is None,
        before_logs=before_logs(adata) if is_x else None,
    )
    outcome = engine.run(selection.source, options, labels, selection.covariates)
    if not selection.params["use_raw"]:
        outcome = with_notices(outcome, without_repeats([*outcome.notices, *history(adata, layer, obsm)]))
    recorded = {"rows": rows, "given": given, "prepared": _preparation(adata) if is_x else ""}
    outcome = replace(outcome, params=outcome.params | selection.params | recorded)

    adata = adata.copy() if copy else adata
    adata.uns[key_added] = to_stored(outcome)
    adata.uns.pop(f"{key_added}_components", None)
    logger.info("%s\nStored in .uns[%r]", outcome, key_added)
    return adata if copy else None


def _preparation(adata: AnnData) -> str:
    """A sentence on what the recipes did to `.X`, if anything."""
    steps = [step.clause + _CITED.get(step.name, "") for step in recorded_steps(adata)]
    return f"We {', and then '.join(steps)}." if steps and not undone(adata) else ""


def _given(arguments: dict[str, Any]) -> str:
    """The options that are not at their defaults, as JSON. An array or a generator becomes "..."."""
    given = {}
    for name, parameter in signature(rank).parameters.items():
        value = arguments[name]
        is_plain = isinstance(value, str | int | None)
        if name in _NO_OPTIONS or value is parameter.default or (is_plain and value == parameter.default):
            continue
        is_short = isinstance(value, list | tuple | range) and name not in ("holdouts", "mask_obs", "mask_var")
        given[name] = (
            value if is_plain else list(value) if is_short else value if isinstance(value, np.generic) else ...
        )
    return json.dumps(given, default=lambda each: "..." if each is ... else each.tolist())


def result(adata: AnnData, key: str = "bcv") -> Result:
    """The result that :func:`rank` stored, as an object that prints its summary.

    Parameters
    ----------
    adata
        The data.
    key
        The `key_added` of that run.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> print(bcv.tl.result(adata))  # doctest: +ELLIPSIS
    Rank 5 (pca, the lowest rank that predicts about as well as the best)
    ...
    """
    require_anndata(adata)
    outcome = stored_result(adata, key)
    change = stale_notice(adata, outcome.params)
    return outcome if change is None else with_notices(outcome, [change, *outcome.notices])
