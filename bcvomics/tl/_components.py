"""Say what each component is and which known profile it matches, and read the stored table back."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import in_memory, record_keys, require_writable, stored_result
from ..core import fitting
from ..core.aims import component_noun
from ..core.aims.sources.fit import Sources
from ..core.components import describe, explained
from ..core.linalg.matching import sparse_mixture, unit_rows
from ..core.models.base import Fit, Themes
from ..core.mutations import mutation_types
from ..core.notices import alert, count, logger, some, warn
from ..core.option_table import with_shared_docs
from ..core.options import whole_number
from ..core.result import FORMAT_VERSION, Result
from ._select import Selection, covariate_frame, stored_run
from ._stored_fit import StoredFit, about_scores, is_superseded, names_of, stored_fit
from ._tables import leading

COLUMNS = ("variance_ratio", "heldout_gain", "recurrence", "n_cells", "top_features")
EXPLAINED = "r2_"

_FEWEST_SHARED = 3
# Fewer of the shorter list's names than this is more likely a clash of spellings than a choice of markers.
_USUAL_SHARE = 0.5
# The conventions for mutational signatures: a mixture matches from this cosine on, and each entry must add so much.
_MATCHES, _LEAST_GAIN = 0.9, 0.01
NO_MATCH = "no match"


@with_shared_docs
def components(
    adata: AnnData,
    obs: str | Iterable[str] | None = None,
    *,
    reference: pd.DataFrame | AnnData | None = None,
    n_features: int = 5,
    gene_symbols: str | None = None,
    key: str = "bcv",
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> pd.DataFrame | AnnData:
    """Describe each component, so that depth, batch, a rare type and noise can be told apart.

    The components are those that :func:`factorize` wrote under `key`, or else those of the chosen rank. Each half of
    the observations is fitted once more.

    Parameters
    ----------
    adata
        The data, after :func:`rank` with PCA, the SVD or NMF.
    obs
        Columns of `.obs` to set against the components.
    reference
        Known profiles to match the components with, such as COSMIC signatures, cell types or spectra. The variables
        may be its rows or its columns. They are matched by name, and mutation types in any usual spelling.
    n_features
        How many leading genes or terms to name.
    gene_symbols
        The column of `.var` to name them by, instead of `.var_names`.
    key
        The name under which the factors were written, or else the `key_added` of the run of :func:`rank`.
    {threads}
    {copy}

    Returns
    -------
    pandas.DataFrame or AnnData
        One row for each component, counted from 0, or the copy if `copy`. `.uns[key + "_components"]` gets the table.

        - `variance_ratio`: its share of the variance, after any whitening and covariates. Without centring it is a
          share of the sum of squares, and a topic's or a source's is its mean share.
        - `heldout_gain`: how far the held-out loss falls on going up to this many components, as a share of the loss
          at the lowest rank. Only for PCA and the SVD is that step this very component.
        - `recurrence`: from 0 to 1, how alike it comes out in two disjoint halves of the observations.
        - `n_cells`: about how many cells, or samples, documents or people, carry it.
          Normally distributed scores give a third of all.
        - `top_features`: its leading genes or terms; `(-)` marks one that falls as the score rises.
        - `match` and `cosine`, with a `reference`: the nearest profile there, and its cosine with the loadings.
        - `mixture` and `mixture_cosine`, with a `reference` after NMF: the few profiles that add up to it, such as
          `0.52 SBS13 + 0.48 SBS2`, and the cosine of their sum. Under 0.9 it reads `no match`.
        - `r2_NAME`, for each name in `obs`: the share of its scores' variance that this column explains, beyond chance.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> list(bcv.tl.components(adata).columns)
    ['variance_ratio', 'heldout_gain', 'recurrence', 'n_cells', 'top_features']
    """
    require_writable(adata, copy=copy)
    n_features, stored = whole_number("n_features", n_features, 1), _fit_to_describe(adata, key)
    run = stored or stored_result(adata, key)
    require_describable((params := run.params)["model"])
    against = covariate_frame(adata, obs, "obs")
    selection, options = stored_run(adata, params, n_jobs, progress)
    source, labels, covariates = selection.source, selection.labels, selection.covariates
    rows = slice(None) if params.get("obs_mask") is None else params["obs_mask"]
    names = _ranked_names(adata, selection, gene_symbols)
    known = None if reference is None else _known_profiles(reference, names)

    chosen, rank = (run, run.rank) if isinstance(run, Result) else (run.chosen, run.fit.rank)
    index, scores = pd.RangeIndex(rank, name="component"), np.zeros((source.shape[0], 0))
    values: tuple = (np.zeros(0), np.zeros(0), np.zeros(0), np.zeros(0, np.int64), [])
    if rank:
        if isinstance(run, Result):
            fit, (scores, _), _ = fitting.factorize(source, rank, options, labels, covariates, run.levels)
        else:
            fit, scores = _on_the_ranked(run.fit, selection), np.asarray(adata.obsm[f"X_{key}"])[rows]
        found, top = describe(fit, scores, source, options, labels, covariates), leading(fit, names, n_features)
        signed = top["feature"].astype(str) + np.where(top["loading"] < 0, " (-)", "")
        features = [", ".join(signed[top["component"] == component]) for component in index]
        values = (found.variance_share, _gains(chosen, fit), found.recurrence, found.n_rows, features)
    table = pd.DataFrame(dict(zip(COLUMNS, values, strict=True)), index).astype({"top_features": object})
    if known is not None:
        loadings = fit.loadings if rank else np.zeros((len(names), 0))
        table = table.assign(**_nearest(loadings, known, signed=params["model"] != "nmf")).astype({"match": object})
        if params["model"] == "nmf":
            table = table.assign(**_mixtures(loadings, known)).astype({"mixture": object})
    for name, values in () if against is None else against.items():
        table[f"{EXPLAINED}{name}"] = explained(scores, values[rows])

    adata = adata.copy() if copy else adata
    # A column's name may hold a slash, which no store takes as a key.
    numbered = table.set_axis([str(position) for position in range(table.shape[1])], axis=1)
    adata.uns[f"{key}_components"] = {
        "table": numbered.reset_index(drop=True),
        "columns": np.array(list(table.columns), dtype=object),
        "format_version": FORMAT_VERSION,
    }
    table.attrs = {entry: params[entry] for entry in ("model", "aim", "rows") if entry in params}
    logger.info("Stored the table of %d components in .uns[%r]", rank, f"{key}_components")
    return adata if copy else table


def require_describable(model: str) -> None:
    """Refuse the models whose components are discrete."""
    if model not in ("pca", "svd", "nmf"):
        raise ValueError(f"Only the components of PCA, the SVD and NMF are described, not those of model={model!r}.")


def _fit_to_describe(adata: AnnData, key: str) -> StoredFit | None:
    """The fit under this name, unless there is none, or a later run of `rank` has taken the name."""
    if f"{key}_factors" not in adata.uns or is_superseded(adata, key):
        return None
    return stored if "shape" in (stored := stored_fit(adata, key)).params else None


def _ranked_names(adata: AnnData, selection: Selection, gene_symbols: str | None) -> np.ndarray:
    params = selection.params
    names = names_of(adata, params, selection.labels.column_names if params["use_raw"] else None, gene_symbols)
    if params["obsm"] is not None and not len(names):
        return np.arange(selection.source.shape[1])
    return names if params["use_raw"] or params["var_mask"] is None else names[params["var_mask"]]


def _on_the_ranked(fit: Fit, selection: Selection) -> Fit:
    mask, n_ranked = selection.params["var_mask"], selection.source.shape[1]
    if len(fit.loadings) not in (n_ranked, n_ranked if mask is None else len(mask)):
        raise ValueError("Variables were removed since these factors were fitted. Run bcv.tl.factorize again.")
    return fit if len(fit.loadings) == n_ranked else fit.on(mask)


def run_params(adata: AnnData, key: str) -> dict[str, Any]:
    """The parameters of the run whose components go by this name."""
    return (_fit_to_describe(adata, key) or stored_result(adata, key)).params


def _gains(chosen: Result | None, fit: Fit) -> np.ndarray:
    """NaN where one of the two ranks was not tried, for subthemes and sources, and for the first theme."""
    if chosen is None or isinstance(fit, Sources) or (isinstance(fit, Themes) and fit.is_fine):
        return np.full(fit.rank, np.nan)
    error = pd.Series(chosen.error, chosen.ranks).reindex(range(fit.rank + 1))
    if isinstance(fit, Themes):
        error[0] = np.nan
    return (error.to_numpy()[:-1] - error.to_numpy()[1:]) / (chosen.error[0] or 1.0)


def stored_components(adata: AnnData, key: str) -> pd.DataFrame:
    """The table as :func:`components` returned it, after any round trip through a file."""
    if (name := f"{key}_components") not in record_keys(adata, "columns"):
        raise ValueError(f"adata.uns[{name!r}] holds no table. Run bcv.tl.components(adata) first.")
    stored = adata.uns[name]
    table = in_memory(stored["table"]).set_axis([str(name) for name in np.asarray(stored["columns"])], axis=1)
    return table.set_axis(pd.RangeIndex(len(table), name="component"))


def as_shown(table: pd.DataFrame, rows: str) -> pd.DataFrame:
    """The table for a reader: with the leading features last, one kind of match, and no column of gains without any."""
    unshown = ["match", "cosine"] * ("mixture" in table) + ["heldout_gain"] * bool(table["heldout_gain"].isna().all())
    columns = [*table.columns.drop([*unshown, "top_features"]), "top_features"]
    return table[columns].rename(columns={"n_cells": f"n_{rows}"})


def component_names(adata: AnnData, key: str, rank: int) -> list[str]:
    """Such as 'source 0', and after it any match that :func:`components` found, with its cosine."""
    names = [f"{component_noun(about_scores(adata, key))} {at}" for at in range(rank)]
    table = stored_components(adata, key) if f"{key}_components" in adata.uns else pd.DataFrame()
    if "match" not in table or len(table) != rank:
        return names
    matches, cosines = ("mixture", "mixture_cosine") if "mixture" in table else ("match", "cosine")
    return [
        f"{name}: {match}" + f" (cosine {cosine:.2f})" * (match != NO_MATCH)
        for name, match, cosine in zip(names, table[matches], table[cosines], strict=True)
    ]


def _known_profiles(reference: Any, names: np.ndarray) -> pd.DataFrame:
    """The table as variables x profiles, indexed by the variables' positions among `names`."""
    if isinstance(reference, AnnData):
        reference = reference.to_df()
    if not isinstance(reference, pd.DataFrame):
        raise TypeError(
            f"reference must be a DataFrame of profiles, not {type(reference).__name__}. Read a file with bcv.read, or "
            "with pandas."
        )
    own = _comparable(names)
    table = max(_layouts(reference), key=lambda each: each.index.isin(own).sum()).select_dtypes("number")
    shared = table[table.index.isin(own)]
    if len(shared) < _FEWEST_SHARED or not shared.shape[1]:
        raise ValueError(
            f"`reference` has numbers for {len(shared)} of the variables. These have names such as "
            f"{some(list(names[:3]))}; its rows {some(list(reference.index[:3]))}, and its columns "
            f"{some(list(reference.columns[:3]))}. Name them alike, or pass gene_symbols."
        )
    if shared.index.has_duplicates:
        repeated = some(list(shared.index[shared.index.duplicated()].unique()))
        raise ValueError(f"`reference` lists {repeated} more than once. Keep one entry for each variable.")
    if len(shared) < _USUAL_SHARE * min(len(table), len(own)):
        text = f"The cosines rest on only {count(len(shared), 'variable')} that the reference has too."
        warn(alert("missing_variables", text))
    positions = np.flatnonzero(own.isin(shared.index))
    return shared.loc[own[positions]].set_axis(positions).astype(float)


def _layouts(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The table with the variables in its index, its columns, or a column of text."""
    yield table.set_axis(_comparable(table.index))
    texts = table.select_dtypes(exclude="number")
    numbers = table.select_dtypes("number")
    if isinstance(table.index, pd.RangeIndex) and texts.shape[1]:
        numbers = numbers.set_axis(texts.iloc[:, 0])
    yield numbers.T.set_axis(_comparable(numbers.columns))
    for at in range(min(table.shape[1], 1 + texts.shape[1])):
        yield table.iloc[:, np.arange(table.shape[1]) != at].set_axis(_comparable(table.iloc[:, at]))


def _comparable(names: Any) -> pd.Index:
    """Mutation types in one spelling, and wavelengths as numbers."""
    numbers = pd.to_numeric(pd.Series(np.asarray(names, dtype=object)), errors="coerce")
    if numbers.notna().all():
        return pd.Index([f"{number:.12g}" for number in numbers], dtype=object)
    return pd.Index(mutation_types(names) or list(map(str, names)), dtype=object)


def _nearest(loadings: np.ndarray, known: pd.DataFrame, *, signed: bool) -> dict[str, Any]:
    """The columns `match` and `cosine`. A profile is compared on the variables for which it has a value."""
    own, values = loadings[known.index].T, known.to_numpy()
    seen = np.isfinite(values)
    lengths = np.sqrt(own**2 @ seen)
    cosines = own @ unit_rows(np.where(seen, values, 0).T).T / np.where(lengths > 0, lengths, 1)
    best = (np.abs(cosines) if signed else cosines).argmax(axis=1)
    return {
        "match": np.array([str(known.columns[at]) for at in best], dtype=object),
        "cosine": cosines[np.arange(len(best)), best],
    }


def _mixtures(loadings: np.ndarray, known: pd.DataFrame) -> dict[str, Any]:
    """The columns `mixture` and `mixture_cosine`. An entry's number is its share of the mixture's total."""
    entries, texts, cosines = known.to_numpy().T, [], []
    for profile in loadings[known.index].T:
        weights, cosine = sparse_mixture(profile, entries, _LEAST_GAIN)
        shares = pd.Series(weights * np.nansum(np.abs(entries), axis=1), known.columns)[weights > 0]
        shares = shares.sort_values(ascending=False) / shares.sum()
        terms = [f"{share:.2f} " * (len(shares) > 1) + str(name) for name, share in shares.items()]
        texts.append(" + ".join(terms) if cosine >= _MATCHES else NO_MATCH)
        cosines.append(cosine)
    return {"mixture": np.array(texts, dtype=object), "mixture_cosine": np.array(cosines, dtype=float)}
