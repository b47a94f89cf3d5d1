"""Choose the rank of an AnnData's matrix, and read the stored choice back."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata import RECIPE_KEY, layer_names, require_anndata, require_writable, stored_result, whitened_scales
from .._kinds import row_noun
from ..core import engine
from ..core.aims import AimName
from ..core.notices import Notice, from_json, logger, remark, without_repeats
from ..core.option_table import with_shared_docs
from ..core.options import Folds, Loss, ModelName, Options, Rule, Seed, options_among
from ..core.result import Result, to_stored, with_notices
from ..pp._steps import Step, steps_in_effect
from ._select import DEFAULT_MASK, SELECTION, CovariateNames, MaskObs, MaskVar, Selection, select, stale_notice

_NO_OPTIONS = ("adata", "copy", "n_jobs", "progress")
_CITED = {"recipe_counts": " with scanpy (Wolf et al. 2018)", "recipe_clr": " (Aitchison 1982)"}
# Objects that release 0.3.0 read have "missing_cells", "possible_ids" and "summary_line".
_ABOUT_GAPS = ("missing_values", "missing_cells")
_ABOUT_LINES = ("empty_rows", "unlike_columns", "unlike_rows", "possibly_not_data", "possible_ids", "summary_line")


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
    require_writable(adata, copy=copy, key=key_added)
    arguments = dict(locals())
    options = options_among(arguments)
    selection = select(adata, **{name: arguments[name] for name in SELECTION})
    outcome = counted(adata, selection, options, given=given_to(rank, arguments))

    adata = adata.copy() if copy else adata
    adata.uns[key_added] = to_stored(outcome)
    adata.uns.pop(f"{key_added}_components", None)
    logger.info("%s\nStored in .uns[%r]", outcome, key_added)
    return adata if copy else None


def counted(adata: AnnData, selection: Selection, options: Options, **facts: Any) -> Result:
    """The result on the selection, with how it was read and prepared. The `facts` join its parameters."""
    layer, obsm = selection.params["layer"], selection.params["obsm"]
    rows = row_noun(adata, options.aim.rows)
    is_own = obsm is None and not selection.params["use_raw"]
    steps = steps_in_effect(adata) if is_own and layer is None else []
    logged = (step.layer for step in steps if "took log" in step.clause and step.layer in layer_names(adata))
    labels = replace(
        selection.labels, rows=rows, are_documents=rows == "documents" and obsm is None, before_logs=next(logged, None)
    )
    outcome = engine.run(selection.source, options, labels, selection.covariates)
    if is_own:
        outcome = _with_history(outcome, list(_history(adata, layer, steps)))
    prepared = ", and then ".join(step.clause + _CITED.get(step.name, "") for step in steps)
    recorded = {"rows": rows, "prepared": f"We {prepared}." if steps else ""}
    return replace(outcome, params=outcome.params | selection.params | recorded | facts)


def _history(adata: AnnData, layer: str | None, steps: list[Step]) -> Iterator[Notice]:
    """What was noted when the chosen matrix was read and prepared."""
    if isinstance(reading := adata.uns.get("bcv_read"), Mapping):
        if reading.get("orientation"):
            yield remark("read_orientation", str(reading["orientation"]))
        if "notices" in reading:
            yield from _still_true(reading, adata)
        elif reading.get("notes"):
            yield remark("assumed", str(reading["notes"]))
    if steps:
        yield remark("recipe", str(adata.uns[RECIPE_KEY]["summary"]))
        yield from _still_true(adata.uns[RECIPE_KEY], adata)
    if whitened_scales(adata, layer) is not None:
        yield remark("whitened", "Whitened by bcv.pp.whiten.")


def _still_true(record: Mapping[str, Any], adata: AnnData) -> Iterator[Notice]:
    """Its notices, less the count of missing cells, which the run makes itself, and those about lines that are gone."""
    for notice in from_json(str(record.get("notices", "[]"))):
        names = list(notice.concerns)
        is_gone = notice.kind in _ABOUT_LINES and not (
            adata.var_names.isin(names).any() or adata.obs_names.isin(names).any()
        )
        if not is_gone and notice.kind not in _ABOUT_GAPS:
            yield notice


def _with_history(outcome: Result, history: list[Notice]) -> Result:
    """What was said earlier of a corpus's copies, or of empty rows, is not said again, as it has the better remedy."""
    empty = [notice.concerns for notice in history if notice.kind == "empty_rows"]
    has_copies = any(notice.kind == "copied_documents" and notice.urgent for notice in history)
    own = [notice for notice in outcome.notices if not (has_copies and notice.kind == "repeated_rows")]
    own = [notice for notice in own if notice.kind != "no_variation" or notice.concerns not in empty]
    return with_notices(outcome, without_repeats([*own, *history]))


def given_to(function: Callable[..., Any], arguments: dict[str, Any]) -> str:
    """The options that are not at their defaults, as JSON. An array or a generator becomes "..."."""
    given = {}
    for name, parameter in signature(function).parameters.items():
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
