"""Tables of a stored fit: leading features, loadings, scales, typical documents, shares and the tree of themes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import betaincinv

from .._anndata import require_anndata
from ..core.aims import component_noun
from ..core.aims.scales.fit import Scales
from ..core.aims.sources.fit import Sources
from ..core.aims.topics.fit import Topics
from ..core.models.base import Fit, Themes
from ..core.options import boolean, whole_number
from ._select import column, obs_column
from ._stored_fit import StoredFit, about_scores, group_numbers, kind_of_scores, stored_fit, warn_if_superseded

_TINY = 1e-15


def top_features(adata: AnnData, n: int = 10, *, key: str = "bcv", gene_symbols: str | None = None) -> pd.DataFrame:
    """The genes or terms with the largest loadings, by magnitude, in each component that :func:`factorize` wrote.

    The topics of `aim="themes"` are ranked by relevance instead: a term's loading times the topic's share of that
    term's loadings, so that words common to all topics do not lead. The markers of `aim="sources"` are ranked in a like
    way, by how far they stand above the other sources.

    Parameters
    ----------
    adata
        The data.
    n
        How many to list for each component. Variables with a loading of zero are never listed.
    key
        The name under which the factors were written.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.

    Returns
    -------
    pandas.DataFrame
        One row for each feature, largest first, with the columns `component` (its column in the scores, from 0),
        `feature` and `loading`; for topics and sources, also `relevance`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.top_features(adata, 3).shape
    (15, 3)
    """
    stored = stored_fit(adata, key, gene_symbols)
    return leading(stored.fit, stored.names, whole_number("n", n, 1))


def leading(fit: Fit, names: np.ndarray, n: int) -> pd.DataFrame:
    """The table of :func:`top_features`."""
    importance = fit.importance()
    top = np.argsort(-importance, axis=0, kind="stable")[:n].T
    component, feature = np.repeat(np.arange(len(top)), top.shape[1]), top.ravel()
    table = pd.DataFrame(
        {"component": component, "feature": names[feature], "loading": fit.loadings[feature, component]}
    )
    if isinstance(fit, Topics | Sources):
        table["relevance"] = importance[feature, component]
    return table[table["loading"] != 0].reset_index(drop=True)


def leading_names(fit: Fit, names: np.ndarray, n: int) -> list[list[str]]:
    """The names in that table, by component."""
    top = leading(fit, names, n)
    return [list(map(str, top["feature"][top["component"] == component])) for component in range(fit.rank)]


def scales(adata: AnnData, *, key: str = "bcv") -> pd.DataFrame:
    """The items and the reliability of each scale, or subscale, that :func:`factorize` fitted.

    Parameters
    ----------
    adata
        The answers, after `aim="themes"` and :func:`factorize`.
    key
        The name under which the factors were written.

    Returns
    -------
    pandas.DataFrame
        A row for each scale: `n_items`, Cronbach's `alpha`, McDonald's `omega`, its `variance_ratio`, and its `items`,
        strongest first, with (R) after one that is reversed. Subscales also have their `scale`. `.attrs` has `kmo`,
        `bartlett_chi2`, `bartlett_df`, `bartlett_p`, `rmsr`, `rmsea`, `tli` and `variance_explained`, and names the
        `correlations`, the `extraction` and the `rotation`. Items stay with their subscale, and `load_more_elsewhere`
        names any that load more on another factor than on their own.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> answers = bcv.datasets.swedish_sat("quantitative")
    >>> bcv.tl.rank(answers, aim="themes")
    >>> bcv.tl.factorize(answers)
    >>> list(bcv.tl.scales(answers).columns)
    ['n_items', 'alpha', 'omega', 'variance_ratio', 'items']
    """
    stored = stored_fit(adata, key)
    if not isinstance(fit := stored.fit, Scales):
        raise ValueError('These factors are not scales. Run bcv.tl.rank(adata, aim="themes") and bcv.tl.factorize.')
    if fit.statistics is None:
        raise ValueError("An earlier release stored these scales without their figures. Run bcv.tl.factorize again.")
    whole, groups = dict(fit.statistics), fit.variable_groups()
    table = pd.DataFrame(
        {
            "n_items": np.bincount(groups[groups >= 0], minlength=fit.rank),
            "alpha": whole.pop("alpha"),
            "omega": whole.pop("omega"),
            "variance_ratio": fit.on(np.flatnonzero(stored.fitted)).variance_shares(np.zeros(0)),
            "items": [", ".join(marked_items(fit, stored.names, groups, scale)) for scale in range(fit.rank)],
        },
        pd.RangeIndex(fit.rank, name="subscale" if fit.is_fine else "scale"),
    )
    if fit.is_fine:
        table.insert(0, "scale", fit.parents)
    is_elsewhere = (groups >= 0) & (np.abs(fit.loadings).argmax(axis=1) != groups)
    table.attrs = whole | {"load_more_elsewhere": ", ".join(map(str, stored.names[is_elsewhere]))}
    return table


def marked_items(fit: Scales, names: np.ndarray, groups: np.ndarray, group: int) -> list[str]:
    """The names of a group's items, strongest first."""
    return [f"{names[item]}{' (R)' if turned else ''}" for item, turned in zip(*fit.items(groups, group), strict=True)]


def loadings(
    adata: AnnData, *, key: str = "bcv", decimals: int | None = 2, gene_symbols: str | None = None
) -> pd.DataFrame:
    """The loadings as a table, sorted by scale or component, and within that by size.

    Parameters
    ----------
    adata
        The data, after :func:`factorize`.
    key
        The name under which the factors were written.
    decimals
        How many to round to. `None` does not round.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.

    Returns
    -------
    pandas.DataFrame
        A row for each variable that was fitted, with `loading_0`, `loading_1`, ... Scales and topics add its `theme`,
        and any `subtheme`. Scales add its `communality`, and a fit with resamples its `stability`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 40), rank=3)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.loadings(adata).shape
    (40, 3)
    """
    stored = stored_fit(adata, key, gene_symbols)
    table = in_given_order(stored).iloc[stored.fit.on(stored.fitted).sorted_variables()[0]]
    return table if decimals is None else table.round(whole_number("decimals", decimals, 0))


def in_given_order(stored: StoredFit) -> pd.DataFrame:
    """That table with the variables as they stand."""
    fit, columns = stored.fit, [f"loading_{number}" for number in range(stored.fit.rank)]
    table = pd.DataFrame(fit.loadings, pd.Index(stored.names, name="variable"), columns)
    if isinstance(fit, Scales):
        table["communality"] = fit.communality
    if fit.stability is not None:
        table["stability"] = fit.stability
    if isinstance(fit, Themes):
        table.insert(0, "theme", numbers_or_none(fit.theme))
        if fit.subtheme is not None and fit.levels[1] > fit.levels[0]:
            table["subtheme"] = numbers_or_none(fit.subtheme)
    return table[stored.fitted]


def numbers_or_none(groups: np.ndarray) -> pd.arrays.IntegerArray:
    """The numbers of groups, missing for a member of none."""
    return pd.arrays.IntegerArray(groups.astype(np.int64), groups < 0)


def about_the_whole(figures: dict[Any, Any]) -> str:
    """The `.attrs` of :func:`scales` in words."""
    rotation = "no rotation" if figures["rotation"] == "none" else f"{figures['rotation']} rotation"
    known = {name: figures.get(name, np.nan) for name in ("rmsr", "rmsea", "tli")}
    indices = [f"{name.upper()} {value:.3f}" for name, value in known.items() if np.isfinite(value)]
    text = (
        f"Factors were extracted by the {figures['extraction']} method, with {rotation}, on "
        f"{figures['correlations']}. They explain {figures['variance_explained']:.0%} of the variance; "
        f"{', '.join(indices)}. "
    )
    if items := figures["load_more_elsewhere"]:
        text += f"These items were kept with their subscale, but load more on another factor: {items}. "
    if np.isnan(figures["kmo"]):
        return text + "KMO and Bartlett's test need items of which none follows from the others."
    p = "< 0.001" if figures["bartlett_p"] < 0.001 else f"= {figures['bartlett_p']:.3f}"
    test = f"chi-squared({figures['bartlett_df']}) = {figures['bartlett_chi2']:.1f}, p {p}"
    return f"{text}KMO {figures['kmo']:.2f}. Bartlett's test: {test}."


def top_documents(adata: AnnData, n: int = 3, *, key: str = "bcv") -> pd.DataFrame:
    """The documents that show each topic, or subtopic, best: those whose words are nearest to its own.

    Many documents have a share of 1. They are ranked here by their cosine with the topic, and copies are listed once.

    Parameters
    ----------
    adata
        The corpus, after `aim="themes"` and :func:`factorize` or :func:`project`.
    n
        How many to list for each topic.
    key
        The name under which the scores were written.

    Returns
    -------
    pandas.DataFrame
        Indexed by document, with its `topic`, its `share` of that, and the cosine as `typicality`. Join it to your
        texts, or to `adata.obs`.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> import numpy as np
    >>> adata = bcv.text.from_counts(np.random.default_rng(0).poisson(np.kron(np.eye(3), np.ones((20, 30)))))
    >>> bcv.tl.rank(adata, "nmf", aim="themes")
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.top_documents(adata, 2)["topic"].tolist()
    [0, 0, 1, 1, 2, 2]
    """
    require_anndata(adata)
    about = about_scores(adata, key)
    if f"{key}_typicality" not in adata.obs.columns:
        if kind_of_scores(about) is Topics:
            raise ValueError(
                "An earlier release stored these topics without their documents' typicality, so they need a refit. "
                f"Run bcv.tl.factorize(adata, key={key!r}) again."
            )
        raise ValueError(
            'There are no topics. Run bcv.tl.rank(adata, "nmf", aim="themes") and bcv.tl.factorize(adata).'
        )
    warn_if_superseded(adata, key)
    slot = "subtheme" if component_noun(about) == "subtopic" else "theme"
    table = best_documents(adata, key, slot, whole_number("n", n, 1))
    table.insert(1, "share", np.asarray(adata.obsm[f"X_{key}"])[table.pop("position"), table["topic"]])
    return table


def best_documents(adata: AnnData, key: str, slot: str, n: int) -> pd.DataFrame:
    """The `topic`, `typicality` and `position` of the most typical in each theme or subtheme."""
    topics, typicality = group_numbers(column(adata.obs, f"{key}_{slot}")), column(adata.obs, f"{key}_typicality")
    columns = {"topic": topics, "typicality": typicality.to_numpy(), "position": np.arange(len(topics))}
    is_copy = pd.DataFrame(np.column_stack((np.asarray(adata.obsm[f"X_{key}"]), typicality))).duplicated().to_numpy()
    table = pd.DataFrame(columns, pd.Index(adata.obs_names, name="document"))[(topics >= 0) & ~is_copy]
    return table.sort_values(["topic", "typicality"], ascending=[True, False]).groupby("topic").head(n)


def shares_by(adata: AnnData, groupby: str, *, key: str = "bcv", intervals: bool = False) -> pd.DataFrame:
    """The mean share of each topic or source in each group, such as a year, an author or a cell type.

    Parameters
    ----------
    adata
        The data, after :func:`factorize` or :func:`project` with the model `"nmf"`.
    groupby
        The column of `.obs` that holds the groups. Documents without a value make a group of their own.
    key
        The name under which the scores were written.
    intervals
        Give each mean its 95% confidence interval. That allows for the `groups` of the run, and takes the topics
        themselves as known.

    Returns
    -------
    pandas.DataFrame
        Groups x topics. Each row adds up to 1. Documents without any term are not counted. With `intervals`, a row for
        each group and topic instead, with its `share`, the interval's `low` and `high` ends, and the `n` documents.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> import numpy as np
    >>> adata = bcv.text.from_counts(np.random.default_rng(0).poisson(np.kron(np.eye(3), np.ones((20, 30)))))
    >>> adata.obs["half"] = ["first" if row < adata.n_obs / 2 else "second" for row in range(adata.n_obs)]
    >>> bcv.tl.rank(adata, "nmf", aim="themes")
    >>> bcv.tl.factorize(adata)
    >>> bcv.tl.shares_by(adata, "half").shape
    (2, 3)
    """
    about = require_shares(adata, key)
    groups, scores = obs_column(adata, groupby, "groupby"), np.asarray(adata.obsm[f"X_{key}"])
    totals = scores.sum(axis=1, keepdims=True)
    shares = pd.DataFrame(scores / np.where(totals > 0, totals, np.nan))
    grouped = shares.groupby(groups.reset_index(drop=True), observed=True, dropna=False)
    means = grouped.mean().rename_axis(index=groupby, columns=component_noun(about))
    if not boolean("intervals", intervals):
        return means
    units = np.arange(adata.n_obs)
    if (name := about.get("groups") or "") == "obs_names" or name in adata.obs.columns:
        units = pd.factorize(adata.obs_names if name == "obs_names" else column(adata.obs, name))[0]
    codes = grouped.ngroup().to_numpy()
    tables = [_with_interval(shares[codes == at].dropna(), units) for at in range(len(means))]
    return pd.concat(tables).set_axis(pd.MultiIndex.from_product([means.index, means.columns]))


def _with_interval(shares: pd.DataFrame, units: np.ndarray) -> pd.DataFrame:
    """Gaffke's (2005) interval: a Bayesian bootstrap of the units, with one more unit at the end that is sought.

    That unit allows for a rare topic whose few documents were not drawn. The bootstrap is taken to have the beta law
    of its mean and variance, which for shares of 0 and 1 gives Clopper and Pearson's interval.
    """
    grouped, ends = shares.groupby(units[shares.index]), []
    typical = max(len(shares), 1) / max(grouped.ngroups, 1)
    sizes = np.append(grouped.size(), typical)[:, None]
    for end, quantile in ((0, 0.025), (1, 0.975)):
        sums = np.vstack((grouped.sum(), np.full(shares.shape[1], end * typical)))
        mean = sums.sum(axis=0) / sizes.sum()
        variance = np.sum((sums - mean * sizes) ** 2, axis=0) / sizes.sum() ** 2 * len(sizes) / (len(sizes) + 1)
        draws = mean * (1 - mean) / np.maximum(variance, _TINY) - 1
        ends.append(np.where(variance > _TINY, betaincinv(draws * mean, draws * (1 - mean), quantile), mean))
    return pd.DataFrame({"share": shares.mean(), "low": ends[0], "high": ends[1], "n": len(shares)})


def require_shares(adata: AnnData, key: str) -> dict[str, Any]:
    """What is recorded of the scores under this name, if they can be read as shares."""
    require_anndata(adata)
    if (about := about_scores(adata, key)).get("model") != "nmf":
        raise ValueError(
            'Only the scores of model="nmf" or aim="sources" are shares. Run bcv.tl.rank with one of them, and then '
            "bcv.tl.factorize."
        )
    warn_if_superseded(adata, key)
    return about


class Branch(NamedTuple):
    """A theme or a subtheme. Its `size` counts documents for a topic, and items for a scale."""

    number: int
    size: int
    names: list[str]
    children: list["Branch"]


def branches(adata: AnnData, key: str, n_terms: int, gene_symbols: str | None = None) -> list[Branch]:
    """The themes of a fit at either level. A topic is named by its leading terms, and a scale by all of its items."""
    stored = stored_fit(adata, key, gene_symbols)
    if not isinstance(fit := stored.fit, Scales | Topics):
        raise ValueError('Only themes have a tree. Run bcv.tl.rank with aim="themes", and then bcv.tl.factorize.')
    if fit.subtheme is None or fit.parents is None:
        raise ValueError("An earlier release found no subthemes. Run bcv.tl.rank and bcv.tl.factorize again.")
    levels = []
    for slot, groups, count in (("theme", fit.theme, fit.levels[0]), ("subtheme", fit.subtheme, fit.levels[1])):
        if isinstance(fit, Scales):
            names = [marked_items(fit, stored.names, groups, group) for group in range(count)]
        else:
            names = leading_names(fit if fit.rank == count else fit.at_other_level(), stored.names, n_terms)
            groups = group_numbers(column(adata.obs, f"{key}_{slot}"))
        levels.append([Branch(group, int(np.sum(groups == group)), names[group], []) for group in range(count)])
    for child, parent in zip(levels[1], fit.parents, strict=True):
        levels[0][parent].children.append(child)
    return levels[0]
