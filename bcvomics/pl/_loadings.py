"""The loadings as a heat map, sorted into scales."""

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.models.scales.fit import Scales
from ..core.plan.docstrings import with_shared_docs
from ..core.plan.options import whole_number
from ..tl._stored_fit import is_superseded, stored_fit
from ._figure import finish, new_axes, shortened

_MOST_ROWS = 100
_FEWEST_EACH = 3
# Loadings below this share of the colour scale carry no number.
_SALIENT = 0.3
_DARK = 0.6


@with_shared_docs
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
    key
        The name under which the factors were written.
    gene_symbols
        The column of `.var` to name the variables by, instead of `.var_names`.
    ax
        The axes to draw into.
    {axes}

    Returns
    -------
    matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for. Save with `ax.figure.savefig(path)`.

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
    axes.set_yticks(range(len(shown)), names, fontsize=8, parse_math=False, usetex=False)
    title = "loadings" if len(shown) == len(order) else f"the leading {len(shown):,} of {len(order):,} variables"
    axes.set(
        xticks=range(rank),
        xlabel="subscale" if stored.level == "fine" and are_scales else "scale" if are_scales else "component",
        title=title,
    )
    axes.grid(False)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))
