"""The leading genes or terms of each component."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.answer.theme_summary import component_noun
from ..core.plan.docstrings import with_shared_docs
from ..tl._stored_fit import is_superseded, stored_fit
from ._figure import BLUE, ORANGE, chosen_components, finish, given_panels, new_figure, shortened

_MOST_ACROSS, _LONGEST_LABEL = 5, 44
# In inches: the widest figure, a panel's bars, and one letter of a name.
_WIDEST, _BARS, _LETTER = 14.0, 1.8, 0.075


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
    stored, length = stored_fit(adata, key), table.columns[-1]
    (n_features, rank), noun = stored.fit.loadings.shape, component_noun(stored.params)
    wanted = chosen_components(components, rank)
    table = table[table["component"].isin(wanted)]
    longest = max((len(_label(name)) for name in table["feature"]), default=0)
    panels = _new_panels(len(wanted), min(n, n_features), longest) if ax is None else given_panels(ax, len(wanted))

    for component, panel in zip(wanted, panels, strict=True):
        rows = table[table["component"] == component]
        names = [_label(name) for name in rows["feature"]]
        panel.barh(range(len(rows)), rows[length], color=np.where(rows["loading"] > 0, BLUE, ORANGE))
        panel.set_yticks(range(len(rows)), names, fontsize=9, parse_math=False, usetex=False)
        panel.set(title=f"{noun} {component}", xlabel=length, ylim=(len(rows) - 0.4, -0.6))
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.grid(False)
    return finish(panels, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


def _label(name: object) -> str:
    """Long names often differ only at their ends, so the middle is what goes."""
    text, kept = str(name), _LONGEST_LABEL // 3
    return text if len(text) <= _LONGEST_LABEL else shortened(text, _LONGEST_LABEL - kept) + text[-kept:]


def _new_panels(count: int, n_bars: int, longest: int) -> list[Axes]:
    """Fewer panels go across as the names grow, so that the bars keep their room."""
    width = _BARS + 0.3 + _LETTER * longest
    down = -(-count // min(int(_WIDEST // width), _MOST_ACROSS))
    across = -(-count // down)
    figure = new_figure((width * across, (0.9 + 0.19 * n_bars) * down))
    return [figure.add_subplot(down, across, position + 1) for position in range(count)]
