"""Plots of sources: what each sample is made of, and each source's profile."""

from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .. import tl
from ..core.aims import component_noun
from ..core.aims.sources.fit import Sources
from ..core.models.base import strongest, unit_sums
from ..core.mutations import SUBSTITUTIONS, TYPES, mutation_types
from ..tl._components import component_names
from ..tl._stored_fit import is_superseded, stored_fit
from ..tl._tables import require_shares
from ._figure import (
    AS_TYPED,
    COLOURS,
    as_text,
    chosen_components,
    even_grid,
    finish,
    new_axes,
    new_panels,
    shortened,
    with_plot_docs,
)

_MOST_LABELLED, _MOST_DRAWN, _LEGEND_ROWS = 60, 1000, 15

# The colours in which the six substitutions are always drawn.
_OF_SUBSTITUTIONS = ("#03BCEE", "#010101", "#E32926", "#CAC9C9", "#A1CE63", "#EBC6C4")
_MOST_DOWN, _MOST_NAMED, _N_MARKERS = 10, 60, 5


def _colours(rank: int) -> list:
    """A colour for each component."""
    if rank <= len(COLOURS):
        return list(COLOURS[:rank])
    paired = [mpl.colormaps["tab20"](at) for at in (*range(0, 20, 2), *range(1, 20, 2))]
    more = [mpl.colormaps[name](at) for name in ("tab20b", "tab20c") for at in range(20)]
    return [(paired + more)[at % len(paired + more)] for at in range(rank)]


@with_plot_docs
def shares(
    adata: AnnData,
    groupby: str | None = None,
    *,
    key: str = "bcv",
    labels: bool = True,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot a stacked bar of the sources' or topics' shares for each observation, or for each group.

    Up to 60 observations keep their order and names. More are sorted by their main source, and of very many, a
    thousand are drawn at even steps.

    Parameters
    ----------
    adata
        The data, after :func:`bcvomics.tl.factorize` or :func:`bcvomics.tl.project` with NMF.
    groupby
        A column of `.obs`. Each of its groups gets one bar, of its mean shares.
    key
        The name under which the scores were written.
    labels
        Whether to name the bars, if there are few enough.
    {drawing}

    Examples
    --------
    >>> import anndata, numpy as np
    >>> import bcvomics as bcv
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.dirichlet([1] * 3, 30) @ rng.gamma(0.5, 200, (3, 100))))
    >>> bcv.tl.rank(adata, aim="sources")
    >>> bcv.tl.factorize(adata)
    >>> len(bcv.pl.shares(adata, show=False).get_legend().get_texts())
    3
    """
    about = require_shares(adata, key)
    rows = about.get("rows", "observations")
    if groupby is None:
        table = pd.DataFrame(np.asarray(adata.obsm[f"X_{key}"]), adata.obs_names).dropna()
    else:
        table = tl.shares_by(adata, groupby, key=key).fillna(0)
    values, (n_bars, rank) = unit_sums(table.to_numpy()), table.shape
    if n_bars > _MOST_LABELLED:
        order = np.lexsort((-values.max(axis=1), strongest(values)))
        values = values[order[np.linspace(0, n_bars - 1, min(n_bars, _MOST_DRAWN)).round().astype(int)]]
    names = component_names(adata, key, rank)
    ticks = [shortened(name, 24) * labels for name in table.index.astype(object).fillna("no value")]
    columns = -(-rank // _LEGEND_ROWS)
    width = min(1.6 + 0.2 * max(len(values), 12), 9.0 if n_bars > _MOST_LABELLED else 14.0)
    room = 0.07 * max(map(len, ticks)) * (n_bars <= _MOST_LABELLED)
    axes = new_axes(ax, (width + columns * (0.6 + 0.07 * max(map(len, names))), 3.8 + room))
    tops = values.cumsum(axis=1)
    for at, (name, colour) in enumerate(zip(names, _colours(rank), strict=True)):
        style, bottom = {"color": colour, "label": as_text(name), "linewidth": 0}, tops[:, at] - values[:, at]
        if n_bars <= _MOST_LABELLED:
            axes.bar(range(n_bars), values[:, at], 0.85, bottom, **style)
        else:
            axes.stairs(tops[:, at], np.arange(len(values) + 1) - 0.5, baseline=bottom, fill=True, **style)
    if n_bars <= _MOST_LABELLED:
        axes.set_xticks(range(n_bars), ticks, rotation=90, fontsize=8, **AS_TYPED)
        axes.set_xlabel(as_text(groupby or ""))
    else:
        what = rows if groupby is None else f"groups of {as_text(groupby)}"
        axes.set(xticks=[], xlabel=f"{n_bars:,} {what}, sorted by their main {component_noun(about)}")
    axes.set(xlim=(-0.5, len(values) - 0.5), ylim=(0, 1), ylabel="share" if groupby is None else "mean share")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, ncols=columns, reverse=columns == 1)
    axes.grid(False)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


@with_plot_docs
def profiles(
    adata: AnnData,
    *,
    key: str = "bcv",
    gene_symbols: str | None = None,
    components: Sequence[int] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> list[Axes] | Figure | None:
    """Plot each source's profile, one panel each.

    Mutation types get the usual 96 coloured bars. Variables that are named by numbers, such as wavelengths, get a
    line. Others get bars in their own order; among many genes, :func:`top_features` shows more.

    Parameters
    ----------
    adata
        The data, after :func:`bcvomics.tl.factorize`.
    {fit}
    components
        The sources to draw, counted from 0. `None` draws all.
    {panels}

    Examples
    --------
    >>> import anndata, numpy as np
    >>> import bcvomics as bcv
    >>> rng = np.random.default_rng(0)
    >>> adata = anndata.AnnData(rng.poisson(rng.dirichlet([1] * 3, 30) @ rng.gamma(0.5, 200, (3, 100))))
    >>> bcv.tl.rank(adata, aim="sources")
    >>> bcv.tl.factorize(adata)
    >>> len(bcv.pl.profiles(adata, show=False))
    3
    """
    stored = stored_fit(adata, key, gene_symbols)
    fit, names = stored.fit.on(stored.fitted), stored.names[stored.fitted]
    wanted, titles = chosen_components(components, fit.rank), component_names(adata, key, fit.rank)
    across, down = even_grid(len(wanted), _MOST_DOWN)
    cells = [at % down * across + at // down for at in range(len(wanted))]
    panels = new_panels(ax, cells, (down, across), (9.0 * min(across, 2) ** 0.8, 1.0 + 1.2 * down), "components")
    types, numbers = mutation_types(names), pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    markers, colours = np.argsort(-fit.importance(), axis=0, kind="stable")[:_N_MARKERS], _colours(fit.rank)
    for at, (source, panel) in enumerate(zip(wanted, panels, strict=True)):
        values, title = fit.loadings[:, source], titles[source]
        is_last = ax is not None or at % down == down - 1 or at == len(wanted) - 1
        if types is not None:
            _draw_mutations(panel, types, values, is_first=ax is not None or at % down == 0)
        elif np.isfinite(numbers).all():
            order = np.argsort(numbers)
            panel.plot(numbers[order], values[order], color=colours[source], linewidth=1)
            panel.set_xlim(numbers[order[[0, -1] if numbers[0] < numbers[-1] else [-1, 0]]])
        else:
            _draw_bars(panel, names, values, colours[source], is_last=is_last)
            title += f"  ({shortened(', '.join(map(str, names[markers[:, source]])), 56)})"
        above = 16 if types is not None and (ax is not None or at % down == 0) else 3
        panel.set_title(title, loc="left", fontsize=10, pad=above, **AS_TYPED)
        panel.tick_params(labelbottom=is_last)
        panel.yaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        if isinstance(fit, Sources):
            panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
            panel.set_ylim(bottom=0)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(False)
    return finish(panels, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


def _draw_mutations(panel: Axes, types: list[str], values: np.ndarray, *, is_first: bool) -> None:
    width = len(TYPES) // len(SUBSTITUTIONS)
    heights = pd.Series(values, types).reindex(TYPES, fill_value=0.0)
    panel.bar(range(len(TYPES)), heights, 0.7, color=np.repeat(_OF_SUBSTITUTIONS, width))
    contexts = [name[0] + name[2] + name[-1] for name in TYPES]
    panel.set_xticks(range(len(TYPES)), contexts, rotation=90, fontsize=6, family="monospace")
    panel.tick_params(axis="x", length=0)
    panel.set_xlim(-1, len(TYPES))
    for at, change in enumerate(SUBSTITUTIONS if is_first else ()):
        edge, ends = panel.get_xaxis_transform(), (width * at - 0.2, width * (at + 1) - 0.8)
        panel.plot(ends, (1.02, 1.02), color=_OF_SUBSTITUTIONS[at], linewidth=3, transform=edge, clip_on=False)
        panel.text(sum(ends) / 2, 1.06, change, ha="center", fontsize=8, transform=edge)


def _draw_bars(panel: Axes, names: np.ndarray, values: np.ndarray, colour: str, *, is_last: bool) -> None:
    if len(names) <= _MOST_NAMED:
        panel.bar(range(len(names)), values, color=colour)
        labels = [shortened(name, 18) for name in names]
        panel.set_xticks(range(len(names)), labels, rotation=90, fontsize=8, **AS_TYPED)
    else:
        panel.vlines(range(len(names)), 0, values, color=colour, linewidth=0.8, rasterized=True)
        panel.set(xticks=[], xlabel=f"{len(names):,} variables, in their own order" if is_last else "")
    panel.set_xlim(-1, len(names))
