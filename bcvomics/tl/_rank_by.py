"""Choose a rank within each group of observations, and read the stored choices back."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import in_memory, require_writable, stored_record
from ..core import engine
from ..core.aims import AimName
from ..core.design import RankTooHighError, require_removable
from ..core.notices import alert, count, logger, warn
from ..core.option_table import with_shared_docs
from ..core.options import Folds, Loss, ModelName, Options, Rule, Seed, boolean, options_among
from ..core.result import FORMAT_VERSION, Result, from_stored, to_stored
from ._select import (
    DEFAULT_MASK,
    CovariateNames,
    MaskObs,
    MaskVar,
    Selection,
    obs_column,
    observation_mask,
    select,
    without_straightliners,
)

_FEWEST_ROWS = 5


@with_shared_docs
def rank_by(
    adata: AnnData,
    groupby: str,
    model: ModelName = "pca",
    *,
    aim: AimName = "predict",
    covariates: CovariateNames = None,
    groups: str | None = None,
    max_rank: int | None = None,
    ranks: Any = None,
    folds: Folds = "auto",
    n_repeats: int | None = None,
    rule: Rule = "1se",
    residual: str | None = None,
    loss: Loss = "frobenius",
    whiten: bool | None = None,
    rotate: bool = False,
    n_resamples: int = 0,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    mask_var: MaskVar = DEFAULT_MASK,
    mask_obs: MaskObs = None,
    use_raw: bool | None = False,
    drop_straightliners: bool = False,
    key_added: str = "bcv_by",
    copy: bool = False,
) -> pd.DataFrame | AnnData:
    """Choose the number of components within each group, as :func:`rank` would with that group as `mask_obs`.

    Parameters
    ----------
    adata
        The data: in memory, backed, or lazy. The groups of a file are read as its blocks go by.
    groupby
        The column of `.obs` that holds the groups.
    model, aim, max_rank, ranks, folds, n_repeats, rule, residual, loss, whiten, rotate, n_resamples
        As for :func:`rank`. A small group tries only the ranks that fit in it.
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
    pandas.DataFrame or AnnData
        A table indexed by group, or the copy if `copy`. It has the `rank`, `n_obs`, and a `note` with any warnings.
        A group that cannot be scored has no rank, and the note says why. `.uns[key_added]` gets the `table`, and each
        group's whole result; :func:`bcvomics.pl.rank_by` draws them.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(600, 100), rank=5)
    >>> adata.obs["half"] = ["first", "second"] * 300
    >>> bcv.tl.rank_by(adata, "half", aim="detect")["rank"].tolist()
    [5, 5]
    """
    require_writable(adata, copy=copy, key=key_added)
    options = options_among(locals())
    whole = select(adata, layer, obsm, mask_var, use_raw=use_raw, covariates=covariates, groups=groups)
    if boolean("drop_straightliners", drop_straightliners):
        mask_obs = without_straightliners(whole.source, observation_mask(adata, mask_obs))
    parts = _groups(adata, groupby, mask_obs)
    if whole.covariates is not None:
        require_removable(options)
    sizes = np.bincount(parts.codes[parts.codes >= 0])
    with closing(whole.source.reader):
        outcomes = [_one_group(whole.rows(adata, parts.codes == code), options) for code in range(len(sizes))]
    refusals = [each for each in outcomes if isinstance(each, ValueError)]
    if len(refusals) == len(outcomes) and sizes.max() >= _FEWEST_ROWS:
        raise refusals[int(np.argmax(sizes))]

    index = pd.Index([str(name) for name in parts.categories], name="group", dtype=object)
    table = pd.DataFrame(
        {
            "rank": pd.Series([each.rank if isinstance(each, Result) else None for each in outcomes], index, "Int64"),
            "n_obs": pd.Series(sizes, index),
            "note": pd.Series([note(each) for each in outcomes], index, object),
        }
    )
    adata = adata.copy() if copy else adata
    adata.uns[key_added] = {
        "groupby": groupby,
        "table": table.copy(),
        # By position, since a group's name may hold a slash, which no store takes as a key.
        "results": {str(at): to_stored(each) for at, each in enumerate(outcomes) if isinstance(each, Result)},
        "params": {"model": options.model_name, "aim": options.aim.name},
        "format_version": FORMAT_VERSION,
    }
    logger.info("Stored the ranks of %d groups in .uns[%r]", len(table), key_added)
    return adata if copy else table.set_axis(pd.Index(list(parts.categories), name=groupby))


def _groups(adata: AnnData, groupby: str, mask_obs: MaskObs) -> pd.Categorical:
    values, mask = obs_column(adata, groupby, "groupby"), observation_mask(adata, mask_obs)
    groups = pd.Categorical(values)
    if values.dtype.kind == "f" and np.any(np.asarray(groups.categories) % 1):
        raise ValueError(f"{groupby!r} holds measurements, not groups. Cut it into groups first, as with pandas.qcut.")
    wanted = np.ones(adata.n_obs, bool) if mask is None else mask
    if unlabelled := int(np.sum(wanted & (groups.codes < 0))):
        warn(alert("left_out", f"{count(unlabelled, 'observation')} without a {groupby!r} went into no group."))
    groups = pd.Categorical.from_codes(np.where(wanted, groups.codes, -1), groups.categories).remove_unused_categories()
    if not len(groups.categories):
        raise ValueError(f"No chosen observation has a {groupby!r}. Check that column and the mask.")
    return groups


def _one_group(selection: Selection, options: Options) -> Result | ValueError:
    """The group's result, or the refusal."""
    if (m := selection.source.shape[0]) < _FEWEST_ROWS:
        return ValueError(
            f"Too small to score: it has {count(m, 'observation')}, and that takes at least {_FEWEST_ROWS}."
        )
    try:
        result = engine.choose_rank(selection.source, options, selection.labels, selection.covariates)
    except RankTooHighError as error:
        if options.ranks is not None and options.ranks[0] > error.limit:
            return error
        return _one_group(selection, options.up_to(error.limit))
    except ValueError as error:
        return error
    return replace(result, params=result.params | selection.params)


def note(outcome: Result | ValueError) -> str:
    """A group's warnings, or the reason why it has no rank. Raw counts are named too, as no summary is shown."""
    if isinstance(outcome, ValueError):
        return str(outcome)
    return " ".join(notice.text for notice in outcome.notices if notice.urgent or notice.kind == "raw_counts")


def stored_groups(adata: AnnData, key: str) -> tuple[str, pd.DataFrame, dict[str, Result]]:
    """The name of the grouping, the table, and the result of each group that has one."""
    stored = stored_record(adata, key, "groupby", "ranks by group", "rank_by")
    table = in_memory(stored["table"])
    results = {
        name: from_stored(stored["results"][str(at)])
        for at, name in enumerate(table.index)
        if str(at) in stored["results"]
    }
    return str(np.asarray(stored["groupby"])), table, results
