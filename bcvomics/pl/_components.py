"""Plots of what the components are: their table, their loadings and their leading features."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.aims import component_noun
from ..core.aims.scales.fit import Scales
from ..core.options import whole_number
from ..tl._components import COLUMNS, EXPLAINED, run_params, stored_components
from ..tl._select import stale_notice
from ..tl._stored_fit import is_superseded, stored_fit
from ._figure import (
    AS_TYPED,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    chosen_components,
    even_grid,
    finish,
    new_axes,
    new_panels,
    say,
    shortened,
    with_plot_docs,
)

_LONGEST_FEATURES = 52
# The features take the width of this many columns of bars.
_FEATURE_COLUMNS = 3.9
_BAR = 0.88

_MOST_ROWS = 100
_FEWEST_EACH = 3
# Loadings below this share of the colour scale carry no number.
_SALIENT = 0.3
_DARK = 0.6

_MOST_ACROSS, _LONGEST_LABEL = 5, 44
# In inches: the widest figure, a panel's bars, and one letter of a name.
_WIDEST, _BARS, _LETTER = 14.0, 1.8, 0.075


@with_plot_docs
def components(
    adata: AnnData | pd.DataFrame,
    *,
    key: str = "bcv",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot a row for each component: a bar and a figure for each measure, then its leading genes or terms.

    Variance and gain are drawn relative to the largest, rows on a log scale, and the others from 0 to 1.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.components`, or the table that it returned.
    key
        The `key` of that run.
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> table = bcv.tl.components(adata)
    >>> bcv.pl.components(adata, show=False).get_ylabel()
    'component'
    """
    table = adata if isinstance(adata, pd.DataFrame) else stored_components(adata, key)
    if not set(COLUMNS) <= set(table.columns):
        raise ValueError("This table lacks some columns. Pass it as bcv.tl.components returned it, or the AnnData.")
    params = run_params(adata, key) if isinstance(adata, AnnData) else table.attrs
    noun, rows = component_noun(params), params.get("rows", "observations")
    measures = _measures(table, rows if noun in ("topic", "subtopic", "source") else "variance", rows)
    size = 0.7 + 0.95 * (len(measures) + _FEATURE_COLUMNS), 0.9 + 0.25 * max(len(table), 3)
    axes, heights = new_axes(ax, size), range(len(table))
    for left, (_, name, lengths, form, colour) in enumerate(measures):
        widths = _BAR * np.clip(np.nan_to_num(lengths.to_numpy(float)), 0, 1)
        axes.barh(heights, _BAR, left=left, color="#F2F2F2", height=0.78)
        axes.barh(heights, widths, left=left, color=colour, alpha=0.55, height=0.78)
        for height, value in enumerate(table[name]):
            text = "" if pd.isna(value) else format(value, form)
            axes.text(left + _BAR - 0.04, height, text, ha="right", va="center", fontsize=8.5)
    features = table["top_features"]
    if "match" in table:
        features = table.get("mixture", table["match"]) + ": " + features
    for height, names in enumerate(features):
        axes.text(len(measures), height, shortened(names, _LONGEST_FEATURES), va="center", fontsize=8.5, **AS_TYPED)
    if table.empty:
        say(axes, "no components")

    places = [*(np.arange(len(measures)) + _BAR / 2), len(measures) + 0.6 + 0.25 * ("match" in table)]
    headings = [*(each[0] for each in measures), "match: " * ("match" in table) + "leading features"]
    axes.set_xticks(places, headings, fontsize=9, **AS_TYPED)
    axes.set_yticks(heights, map(str, table.index), fontsize=9)
    axes.set(xlim=(-0.05, len(measures) + _FEATURE_COLUMNS), ylim=(max(len(table), 1) - 0.4, -0.6), ylabel=noun)
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    is_stale = isinstance(adata, AnnData) and stale_notice(adata, params) is not None
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_stale)


def _measures(table: pd.DataFrame, shared: str, rows: str) -> list[tuple[str, str, pd.Series, str, str]]:
    """For each column of bars: its heading, its column of the table, the bars' lengths, a format and a colour."""

    def relative(values: pd.Series) -> pd.Series:
        return values / values.max() if values.max() > 0 else 0 * values

    measures = [(f"share of\n{shared}", "variance_ratio", relative(table["variance_ratio"]), ".2%", BLUE)]
    if table["heldout_gain"].notna().any():
        measures.append(("held-out\ngain", "heldout_gain", relative(table["heldout_gain"]), "z.3%", BLUE))
    measures.append(("recurs in\nhalves", "recurrence", table["recurrence"], ".2f", GREEN))
    measures.append((f"{rows}\n(log scale)", "n_cells", relative(np.log1p(table["n_cells"])), ",", GREY))
    for name in (name for name in table.columns if name.startswith(EXPLAINED)):
        heading = f"explained by\n{shortened(name.removeprefix(EXPLAINED), 13)}"
        measures.append((heading, name, table[name], ".0%", ORANGE))
    if (cosine := "mixture_cosine" if "mixture" in table else "cosine") in table:
        measures.append(("cosine with\nits match", cosine, table[cosine].abs(), ".2f", GREEN))
    return measures


@with_plot_docs
def loadings(
    adata: AnnData,
    n: int | None = None,
    *,
    key: str = "bcv",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot the loadings that :func:`bcvomics.tl.factorize` wrote, with each variable under its strongest component.

    Parameters
    ----------
    adata
        The data.
    n
        The most variables to draw for each component. `None` draws all of up to 100, and otherwise about that many.
    {fit}
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 40), rank=3)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> len(bcv.pl.loadings(adata, show=False).get_yticks())
    40
    """
    stored = stored_fit(adata, key, gene_symbols)
    sizes, rank = np.abs(stored.fit.loadings), stored.fit.loadings.shape[1]
    order, strongest = (each[: np.sum(stored.fit.variable_groups() >= 0)] for each in stored.fit.sorted_variables())
    if n is not None:
        n = whole_number("n", n, 1)
    elif len(order) > _MOST_ROWS:
        n = max(_MOST_ROWS // rank, _FEWEST_EACH)
    groups = [order[strongest == component][:n] for component in range(rank)]
    shown = np.concatenate(groups)
    if not len(shown):
        raise ValueError("Every loading is zero, so there is nothing to draw. Check that the matrix varies.")
    are_scales = isinstance(stored.fit, Scales)
    values, limit = stored.fit.loadings[shown], 1.0 if are_scales else sizes.max()

    axes = new_axes(ax, (3.6 + 0.45 * rank, 1.4 + 0.16 * len(shown)))
    colours, lowest = ("RdBu", -limit) if are_scales or stored.fit.loadings.min() < 0 else ("Blues", 0.0)
    image = axes.imshow(values, cmap=colours, vmin=lowest, vmax=limit, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="loading", shrink=min(1, 20 / len(shown)))
    for row, component in np.argwhere(np.abs(values) >= _SALIENT * limit):
        colour = "white" if abs(value := values[row, component]) > _DARK * limit else "black"
        axes.text(component, row, f"{value:.2f}", ha="center", va="center", fontsize=7, color=colour)
    for boundary in np.cumsum([len(group) for group in groups])[:-1]:
        axes.axhline(boundary - 0.5, color="black", linewidth=0.6)
    names = [shortened(name) for name in stored.names[shown]]
    axes.set_yticks(range(len(shown)), names, fontsize=8, **AS_TYPED)
    title = "loadings" if len(shown) == len(order) else f"the leading {len(shown):,} of {len(order):,} variables"
    noun = ("subscale" if stored.level == "fine" else "scale") if are_scales else "component"
    axes.set(xticks=range(rank), xlabel=noun, title=title)
    axes.grid(False)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


@with_plot_docs
def top_features(
    adata: AnnData,
    n: int = 10,
    *,
    key: str = "bcv",
    gene_symbols: str | None = None,
    components: Sequence[int] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> list[Axes] | Figure | None:
    """Plot the largest loadings of each component that :func:`bcvomics.tl.factorize` wrote, one panel each.

    Parameters
    ----------
    adata
        The data.
    n
        The number of genes or terms in a panel.
    {fit}
    components
        The components to draw, counted from 0. `None` draws all.
    {panels}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> len(bcv.pl.top_features(adata, show=False))
    5
    """
    table = tl.top_features(adata, n, key=key, gene_symbols=gene_symbols)
    stored, length = stored_fit(adata, key), table.columns[-1]
    (n_features, rank), noun = stored.fit.loadings.shape, component_noun(stored.params)
    wanted = chosen_components(components, rank)
    table = table[table["component"].isin(wanted)]
    # Fewer panels go across as the names grow, so that the bars keep their room.
    width = _BARS + 0.3 + _LETTER * max((len(_label(name)) for name in table["feature"]), default=0)
    down, across = even_grid(len(wanted), min(int(_WIDEST // width), _MOST_ACROSS))
    size = width * across, (0.9 + 0.19 * min(n, n_features)) * down
    panels = new_panels(ax, range(len(wanted)), (down, across), size, "components")

    for component, panel in zip(wanted, panels, strict=True):
        rows = table[table["component"] == component]
        names = [_label(name) for name in rows["feature"]]
        panel.barh(range(len(rows)), rows[length], color=np.where(rows["loading"] > 0, BLUE, ORANGE))
        panel.set_yticks(range(len(rows)), names, fontsize=9, **AS_TYPED)
        panel.set(title=f"{noun} {component}", xlabel=length, ylim=(len(rows) - 0.4, -0.6))
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.grid(False)
    return finish(panels, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


def _label(name: object) -> str:
    """Long names often differ only at their ends, so the middle is what goes."""
    text, kept = str(name), _LONGEST_LABEL // 3
    return text if len(text) <= _LONGEST_LABEL else shortened(text, _LONGEST_LABEL - kept) + text[-kept:]
