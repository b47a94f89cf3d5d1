"""The leading genes or terms of each component."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.plan.docstrings import with_shared_docs
from ..tl._stored_fit import stored_fit
from ._figure import BLUE, ORANGE, finish, new_figure, shortened

_PANELS_ACROSS = 5


@with_shared_docs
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
    key
        The name under which the factors were written.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.
    components
        The components to draw, counted from 0. `None` draws all.
    ax
        The axes to draw into, one for each component.
    {axes}

    Returns
    -------
    list of matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for.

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
    (n_features, rank), length = stored_fit(adata, key).fit.loadings.shape, table.columns[-1]
    wanted = list(range(rank) if components is None else components)
    if not wanted or not set(wanted) <= set(range(rank)):
        raise ValueError(f"components must list some of 0..{rank - 1}, not {components!r}.")
    panels = _new_panels(len(wanted), min(n, n_features)) if ax is None else list(np.ravel(np.array(ax, object)))
    if len(panels) != len(wanted):
        raise ValueError(
            f"ax has {len(panels)} axes for {len(wanted)} components. Give one each, or choose components."
        )

    for component, panel in zip(wanted, panels, strict=True):
        rows = table[table["component"] == component]
        names = [shortened(name) for name in rows["feature"]]
        panel.barh(range(len(rows)), rows[length], color=np.where(rows["loading"] > 0, BLUE, ORANGE))
        panel.set_yticks(range(len(rows)), names, parse_math=False, usetex=False)
        panel.set(title=f"component {component}", xlabel=length, ylim=(len(rows) - 0.4, -0.6))
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.grid(False)
    return finish(panels, show=show, return_fig=return_fig, own_figure=ax is None)


def _new_panels(count: int, n_bars: int) -> list[Axes]:
    down = -(-count // _PANELS_ACROSS)
    across = -(-count // down)
    figure = new_figure((2.6 * across, (0.9 + 0.21 * n_bars) * down))
    return [figure.add_subplot(down, across, position + 1) for position in range(count)]
