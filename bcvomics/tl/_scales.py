"""The tables of a paper on a questionnaire."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..core.models.fit import Themes
from ..core.models.scales.fit import Scales
from ..core.plan.options import whole_number
from ._stored_fit import StoredFit, stored_fit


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
        `bartlett_chi2`, `bartlett_df`, `bartlett_p`, `rmsr` and `variance_explained`, and names the `correlations`,
        the `extraction` and the `rotation`. Items stay with their subscale, and `load_more_elsewhere` names any that
        load more on another factor than on their own.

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
        and any `subtheme`. Scales add its `communality`.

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
    table = in_given_order(stored)[stored.fitted]
    table = table.iloc[stored.fit.on(np.flatnonzero(stored.fitted)).sorted_variables()[0]]
    return table if decimals is None else table.round(whole_number("decimals", decimals, 0))


def in_given_order(stored: StoredFit) -> pd.DataFrame:
    """That table with every variable, as they stand."""
    fit, columns = stored.fit, [f"loading_{number}" for number in range(stored.fit.rank)]
    table = pd.DataFrame(fit.loadings, pd.Index(stored.names, name="variable"), columns)
    if isinstance(fit, Scales):
        table["communality"] = fit.communality
    if isinstance(fit, Themes):
        table.insert(0, "theme", numbers_or_none(fit.theme))
        if fit.subtheme is not None and fit.levels[1] > fit.levels[0]:
            table["subtheme"] = numbers_or_none(fit.subtheme)
    return table


def numbers_or_none(groups: np.ndarray) -> pd.arrays.IntegerArray:
    """The numbers of groups, missing for a member of none."""
    return pd.arrays.IntegerArray(groups.astype(np.int64), groups < 0)


def about_the_whole(figures: dict[Any, Any]) -> str:
    """The `.attrs` of :func:`scales` in words."""
    rotation = "no rotation" if figures["rotation"] == "none" else f"{figures['rotation']} rotation"
    text = (
        f"Factors were extracted by the {figures['extraction']} method, with {rotation}, on "
        f"{figures['correlations']}. They explain {figures['variance_explained']:.0%} of the variance; "
        f"RMSR {figures['rmsr']:.3f}. "
    )
    if items := figures["load_more_elsewhere"]:
        text += f"These items were kept with their subscale, but load more on another factor: {items}. "
    if np.isnan(figures["kmo"]):
        return text + "KMO and Bartlett's test need items of which none follows from the others."
    p = "< 0.001" if figures["bartlett_p"] < 0.001 else f"= {figures['bartlett_p']:.3f}"
    test = f"chi-squared({figures['bartlett_df']}) = {figures['bartlett_chi2']:.1f}, p {p}"
    return f"{text}KMO {figures['kmo']:.2f}. Bartlett's test: {test}."
