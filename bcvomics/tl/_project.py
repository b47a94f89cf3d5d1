"""Score new observations by a fit to others."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata import (
    WHITENING_KEY,
    how_it_was_read,
    layer_matrix,
    layer_names,
    require_writable,
    stored_name,
    whitened_scales,
)
from .._names import are_positions, best_matching
from ..core import fitting
from ..core.aims.topics.fit import Topics
from ..core.covariates import Terms
from ..core.matrix import blocks
from ..core.matrix.blocks import Block
from ..core.matrix.readers import open_reader
from ..core.matrix.source import Source
from ..core.models.base import Fit, RowScores, unit_sums
from ..core.models.nmf.model import Parts
from ..core.notices import Notice, alert, announce, logger, some, to_json, use
from ..core.option_table import with_shared_docs
from ..core.options import make_workers
from ..core.prepare.survey import Labels
from ..core.result import FORMAT_VERSION
from ..core.runtime.workers import Workers
from ..io._levels import replacements
from ..pp._replay import matches, replay
from ..pp._steps import Step, recorded_steps, steps_in_effect
from ._select import column
from ._stored_fit import StoredFit, clear_fit, stored_fit, write_scores

_LEAST_MATCHED = 0.5


@with_shared_docs
def project(
    new: AnnData,
    reference: AnnData,
    *,
    key: str = "bcv",
    key_added: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give new cells, samples, documents or people their scores under the reference's fit.

    Variables are matched by name, or by a column of `.var` that holds the other side's names. Half of the fit's must be
    there, by number or by weight. If the reference went through a recipe and `new` did not, it is applied with the
    reference's constants. Each observation is scored on its own. See :doc:`new-data`.

    Parameters
    ----------
    new
        The data to score: in memory, backed, or lazy. Its matrix is never modified or loaded.
    reference
        The data after :func:`factorize`.
    key
        The name under which the reference's factors were written.
    key_added
        The name under which to write, called `name` below. `None` uses `key`.
    {threads}
    copy
        Return a modified copy instead of writing to `new`.

    Returns
    -------
    AnnData or None
        The copy, if `copy`. These are written:

        - `.obsm["X_name"]`: the scores.
        - `.obs["name_explained"]`, `.obs["name_fit_pvalue"]`: how well the fit describes each observation.
        - `.obsm["name_counts"]` for sources in counts.
        - `.obs["name_cluster"]` for k-means, and for topics `"name_theme"`, `"name_subtheme"` and `"name_typicality"`.
        - `.uns["name_projection"]`: `model`, `aim`, `rank`, `matched_by`, and `n_matched` of the fit's `n_variables`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> reference, new = adata[:250].copy(), adata[250:].copy()
    >>> bcv.tl.rank(reference)
    >>> bcv.tl.factorize(reference)
    >>> bcv.tl.project(new, reference)
    >>> new.obsm["X_bcv"].shape
    (50, 5)
    """
    if not isinstance(new, AnnData):
        raise TypeError(f"new must be an AnnData, not {type(new).__name__}. Wrap it with anndata.AnnData(new).")
    name = key if key_added is None else key_added
    require_writable(new, copy=copy, key=name)
    workers, stored = make_workers(n_jobs, progress), stored_fit(reference, key)
    if stored.lacks:
        refit = f"Run bcv.tl.factorize(reference, key={key!r}) again."
        raise ValueError(f"An earlier release stored this fit without {stored.lacks}, so it needs a refit. {refit}")
    _require_same_levels(new, reference)
    (fit, scored, notices, matched), params = _scored(new, reference, stored, workers), stored.params
    if fit.baseline is None:
        text = "An earlier release stored this fit without how well its own rows fit, so the new rows get no p-value."
        notices.append(alert("stale", f"{text} Run bcv.tl.factorize(reference, key={key!r}) again."))
    announce(notices)

    new = new.copy() if copy else new
    if not _has_the_fit(new, name, stored):
        clear_fit(new, name)
    of_the_run = {entry: params[entry] for entry in ("model", "aim", "rows") if entry in params}
    new.uns[f"{name}_projection"] = of_the_run | {
        "rank": fit.rank,
        **({"level": stored.level} if stored.level else {}),
        **matched,
        "n_variables": int(params["shape"][1]),
        "notices": to_json(notices),
        "format_version": FORMAT_VERSION,
    }
    write_scores(new, name, fit, scored)
    logger.info("Matched %d variables by %s. Stored .obsm[%r]", *matched.values(), f"X_{name}")
    return new if copy else None


def _scored(
    new: AnnData, reference: AnnData, stored: StoredFit, workers: Workers
) -> tuple[Fit, RowScores, list[Notice], dict[str, Any]]:
    """The fit that was applied, the rows' scores from one pass over their matrix, any notices, and what matched."""
    (matrix, given), params = _matrix(new, reference, stored), stored.params
    is_prepared = params.get("layer") is not None or params.get("obsm") is not None or params.get("use_raw")
    steps, notices = ([], []) if is_prepared else _steps_to_take(new, reference)
    if given is None:
        given = _by_stem(new, reference) if params.get("obsm") is None else np.arange(matrix.shape[1]).astype(str)
    names, how = _as_in_the_reference(given, new, reference, stored, steps)
    (prepared, kept), fitted = replay(steps, names, reference.var_names), np.flatnonzero(stored.fitted)
    columns, at = matches(kept, stored.names[fitted])
    notices += _about_matching(fitted[at], stored, given, is_corpus=isinstance(stored.fit, Topics) or "stem" in new.var)
    notices += _about_doubtful_names(names, stored.names, fitted[at])
    if steps and getattr(matrix, "dtype", np.dtype(float)).kind in "OU":
        # Letters are no matrix until they are scored.
        matrix, steps = prepared(np.asarray(matrix)), []
    # A recipe needs all of a row, so only without one can the reader leave columns out.
    source = Source(open_reader(matrix, None if steps or len(columns) == matrix.shape[1] else columns))
    # A term that the new documents lack was not used, so it has a column of zeros.
    is_widened = isinstance(stored.fit, Topics) and len(at) < len(fitted)
    used, places = fitted if is_widened else fitted[at], blocks.as_csr(sparse.eye_array(len(fitted), format="csr")[at])

    def prepare(block: Block) -> Block:
        block = blocks.columns(prepared(block), columns) if steps else block
        return blocks.as_block(blocks.as_csr(block) @ places) if is_widened else block

    fit, labels = stored.fit.on(used), Labels(list(stored.names[used]), row_names=new.obs_names)
    covariates = None if fit.terms is None else pd.DataFrame(dict(_covariates(new, fit.terms)))
    with closing(source.reader):
        scored, about_values = fitting.score_new(fit, source, covariates, workers, labels, prepare)
    return fit, scored, notices + about_values, {"n_matched": len(at), "matched_by": how}


def _as_in_the_reference(
    names: Any, new: AnnData, reference: AnnData, stored: StoredFit, steps: list[Step]
) -> tuple[np.ndarray, str]:
    """The new variables' names in the reference, and how they were found."""
    among = stored.names
    if steps and len(before := np.asarray(steps[0].constants["variables"], dtype=object)) != len(among):
        # The recipe also needs those that the reference has dropped since.
        among = np.concatenate((among, before[~pd.Index(before).isin(among)]))
    matching = best_matching(names, _other_names(new, names), among, _other_names(reference, stored.names))
    # The rest must not pass for a variable of the reference by accident.
    unmatched = np.char.add("unmatched ", np.arange(len(names)).astype(str)).astype(object)
    return np.where(matching.positions < 0, unmatched, among[matching.positions]), matching.how


def _other_names(adata: AnnData, names: Any) -> pd.DataFrame:
    """The columns of text in the `.var`, or the `.raw.var`, of these variables."""
    for owner in (adata, adata.raw):
        if owner is not None and np.array_equal(owner.var_names, names):
            columns = {name: column(owner.var, name).to_numpy() for name in owner.var.columns}
            # This package's own columns hold the numbers of groups.
            own = tuple(f"{key}_" for key in adata.uns)
            texts = [name for name, each in columns.items() if each.dtype.kind in "OU"]
            return pd.DataFrame({name: columns[name] for name in texts if not str(name).startswith(own)})
    return pd.DataFrame()


def _require_same_levels(new: AnnData, reference: AnnData) -> None:
    """Answers in words must have become the same numbers in both."""
    own, theirs = (replacements(how_it_was_read(each).get("levels"), ()) for each in (new, reference))
    if other := [word for word, number in own.items() if theirs.get(word, number) != number]:
        raise ValueError(
            f"The new data numbers the answers {some(other)} otherwise than the reference did. Read it with "
            f"{use(levels=how_it_was_read(reference)['levels'])}."
        )


def _covariates(new: AnnData, terms: Terms) -> Iterator[tuple[str, pd.Series]]:
    for name in terms.names:
        if (key := stored_name(name, new.obs.columns)) not in new.obs.columns:
            in_file = f" If it is among the variables, read them with {use(annotations=[name])}."
            raise ValueError(
                f"The fit removes the effect of {name!r}, which is not a column of the new .obs. It has: "
                f"{some(list(new.obs.columns), 20) or 'none'}. Add it; a value that the reference never had gets the "
                "average effect." + (in_file if name in new.var_names else "")
            )
        yield name, column(new.obs, key).reset_index(drop=True)


def _has_the_fit(new: AnnData, name: str, stored: StoredFit) -> bool:
    """Whether `new` is the reference or a part of it, whose fit may then stay beside the scores."""
    own = stored_fit(new, name, is_used=False).fit if f"{name}_factors" in new.uns else None
    return own is not None and np.array_equal(own.loadings, stored.fit.loadings)


def _matrix(new: AnnData, reference: AnnData, stored: StoredFit) -> tuple[Any, Any]:
    """The matrix, and its columns' names unless they are those of `.var` or mere positions."""
    layer, obsm, raw = stored.params.get("layer"), stored.params.get("obsm"), new.raw
    if obsm is not None:
        if obsm not in new.obsm:
            raise ValueError(f"The fit is of .obsm[{obsm!r}], which the new data lacks. Put the same embedding there.")
        names = getattr(embedding := new.obsm[obsm], "columns", None)
        if names is None and embedding.shape[1] != len(stored.names):
            raise ValueError(f"The new .obsm[{obsm!r}] has {embedding.shape[1]} columns, not {len(stored.names)}.")
        return embedding, names
    if stored.params.get("use_raw") and raw is not None:
        return raw.X, raw.var_names
    # A whitened fit takes the values from before pp.whiten, and scales them in its own way.
    takes_original = stored.fit.noise_scale is not None or whitened_scales(reference, layer) is None
    if takes_original and whitened_scales(new, layer) is not None:
        return layer_matrix(new, new.uns[WHITENING_KEY]["original"]), None
    if layer is None or layer in layer_names(new):
        return layer_matrix(new, layer), None
    # Data that has been through no recipe still has in .X what the reference's recipe moved to a layer.
    if not recorded_steps(new) and layer in [step.layer for step in recorded_steps(reference) if step.layer][:1]:
        return layer_matrix(new, None), None
    raise ValueError(
        f"The fit is of the layer {layer!r}, which the new data lacks. If its .X holds the same kind of values, set "
        f"new.layers[{layer!r}] = new.X."
    )


def _by_stem(new: AnnData, reference: AnnData) -> np.ndarray:
    """The variables' names. A term is named after its commonest word, which may be another in the reference."""
    names = np.asarray(new.var_names, dtype=object).copy()
    if "stem" in new.var.columns and "stem" in reference.var.columns:
        own, theirs = matches(new.var["stem"], reference.var["stem"])
        names[own] = reference.var_names[theirs]
    return names


def _steps_to_take(new: AnnData, reference: AnnData) -> tuple[list[Step], list[Notice]]:
    """The reference's steps that the new data has not been through, and a notice of any that it took otherwise."""
    theirs, own = ([step for step in steps_in_effect(each) if step.layer] for each in (reference, new))
    if [step.name for step in own] != [step.name for step in theirs[: len(own)]]:
        raise ValueError(
            f"The new data went through {some([step.name for step in own])}, and the reference through "
            f"{some([step.name for step in theirs]) or 'no recipe'}. Give it as it was before, in .layers"
            f"[{own[0].layer!r}]: the reference's recipe is then applied."
        )
    if forgotten := [step.name for step in theirs[len(own) :] if not step.constants]:
        raise ValueError(
            f"An earlier release ran {some(forgotten)} on the reference, and kept none of its constants. Run it again "
            "on the reference's raw data, and refit."
        )
    differing = [mine for mine, step in zip(own, theirs, strict=False) if not mine.has_constants_of(step)]
    notices = [
        alert(
            "other_constants",
            f"The new data went through {step.name} on its own, so its values are not quite on the reference's scale. "
            f"Give it unprepared. In Python, restore it as in new.X = new.layers[{step.layer!r}].copy().",
        )
        for step in differing
    ]
    return theirs[len(own) :], notices


def _weight(found: np.ndarray, stored: StoredFit) -> float:
    """The share that these variables have of a component, on average: of its sum if it is a part, or of its squares."""
    fit = stored.fit
    sizes = np.abs(fit.loadings) if isinstance(fit, Parts) else fit.loadings**2
    # Any that are gone from the reference are taken to have been like the rest.
    return unit_sums(sizes.T)[:, found].sum(axis=1).mean() * stored.fitted.sum() / int(stored.params["shape"][1])


def _about_doubtful_names(names: np.ndarray, theirs: np.ndarray, found: np.ndarray) -> list[Notice]:
    """Names that repeat pair off in order, and so do unnamed columns. Either may be wrong."""
    repeated = {name for side in map(pd.Index, (names, theirs)) for name in side[side.duplicated()]}
    if not (used := [name for name in dict.fromkeys(theirs[found]) if name in repeated]):
        return []
    text = f"Several variables share a name ({some(used)}), and were paired off in their order."
    return [alert("odd_names", f"{text} If that may be wrong, give each a name of its own.", concerns=used)]


def _about_matching(found: np.ndarray, stored: StoredFit, names: Any, *, is_corpus: bool) -> list[Notice]:
    """A few documents use few of the terms, and that is no gap."""
    n_fitted = int(stored.params["shape"][1])
    lacking = pd.Index(stored.names[np.setdiff1d(np.flatnonzero(stored.fitted), found)])
    facts = f"{len(found):,} of the fit's {n_fitted:,} variables are in the new data"
    weight, needed = _weight(found, stored), min(n_fitted, len(names)) if isinstance(stored.fit, Topics) else n_fitted
    if len(found) < _LEAST_MATCHED * needed and (weight < _LEAST_MATCHED or len(found) <= stored.fit.rank):
        remedy = (
            f"The fit has names such as {some(list(stored.names[stored.fitted][:3]))}, and the new data "
            f"{some(list(names[:3]))}. Name them alike, and check whether the file needs transpose=True."
        )
        if 2 * len(found) > len(names):
            remedy = "Give it more of them, or fit the reference to those that both have, with mask_var."
        if is_corpus:
            remedy = "Count the new documents with like=reference."
        raise ValueError(f"Only {facts}. They have {weight:.0%} of its weight, and scoring takes half. {remedy}")
    notices = []
    if len(names) != len(stored.names) and are_positions(names) and are_positions(stored.names):
        text = (
            f"The columns have no names, and the new data has {len(names):,} where the reference has "
            f"{len(stored.names):,}. They were matched by position, from the first. If that may be wrong, name them."
        )
        notices.append(alert("odd_names", text))
    if len(found) < n_fitted:
        fate = "count as not used" if isinstance(stored.fit, Topics) else "are taken as missing values"
        text = (
            f"{facts}, with {weight:.0%} of its weight. The other {n_fitted - len(found):,} "
            f"({some(list(lacking)) or 'gone from the reference'}) {fate}."
        )
        notices.append(alert("missing_variables", text, concerns=lacking))
    return notices
