"""Each source's profile, in the variables' own order."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._mutations import SUBSTITUTIONS, TYPES, mutation_types
from ..core.models.sources.fit import Sources
from ..core.plan.docstrings import with_shared_docs
from ..tl._components import component_names
from ..tl._stored_fit import is_superseded, stored_fit
from ._figure import chosen_components, finish, given_panels, new_figure, shortened
from ._shares import colours_of

# The colours in which the six substitutions are always drawn.
_OF_SUBSTITUTIONS = ("#03BCEE", "#010101", "#E32926", "#CAC9C9", "#A1CE63", "#EBC6C4")
_MOST_DOWN, _MOST_NAMED, _N_MARKERS = 10, 60, 5


@with_shared_docs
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
    key
        The name under which the factors were written.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.
    components
        The sources to draw, counted from 0. `None` draws all.
    ax
        The axes to draw into, one for each source.
    {axes}

    Returns
    -------
    list of matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for.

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
    across = -(-len(wanted) // _MOST_DOWN)
    down = -(-len(wanted) // across)
    if ax is None:
        figure = new_figure((9.0 * min(across, 2) ** 0.8, 1.0 + 1.2 * down))
        grid = figure.add_gridspec(down, across)
        panels = [figure.add_subplot(grid[at % down, at // down]) for at in range(len(wanted))]
    else:
        panels = given_panels(ax, len(wanted))
    types, numbers = mutation_types(names), pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    markers, colours = np.argsort(-fit.importance(), axis=0, kind="stable")[:_N_MARKERS], colours_of(fit.rank)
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
        panel.set_title(title, loc="left", fontsize=10, pad=above, parse_math=False, usetex=False)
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
        panel.set_xticks(range(len(names)), labels, rotation=90, fontsize=8, parse_math=False, usetex=False)
    else:
        panel.vlines(range(len(names)), 0, values, color=colour, linewidth=0.8, rasterized=True)
        panel.set(xticks=[], xlabel=f"{len(names):,} variables, in their own order" if is_last else "")
    panel.set_xlim(-1, len(names))
