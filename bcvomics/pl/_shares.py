"""What each sample, or each group, is made of."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .. import tl
from ..core.answer.theme_summary import component_noun
from ..core.models.fit import strongest, unit_sums
from ..core.plan.docstrings import with_shared_docs
from ..tl._components import component_names
from ..tl._documents import require_shares
from ..tl._stored_fit import is_superseded
from ._figure import COLOURS, as_text, finish, new_axes, shortened

_MOST_LABELLED, _MOST_DRAWN, _LEGEND_ROWS = 60, 1000, 15


def colours_of(rank: int) -> list:
    """A colour for each component."""
    if rank <= len(COLOURS):
        return list(COLOURS[:rank])
    paired = [mpl.colormaps["tab20"](at) for at in (*range(0, 20, 2), *range(1, 20, 2))]
    more = [mpl.colormaps[name](at) for name in ("tab20b", "tab20c") for at in range(20)]
    return [(paired + more)[at % len(paired + more)] for at in range(rank)]


@with_shared_docs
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
    ax
        The axes to draw into.
    {axes}

    Returns
    -------
    matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for.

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
    names, ticks = (
        component_names(adata, key, rank),
        [shortened(name, 24) * labels for name in table.index.astype(object).fillna("no value")],
    )
    columns = -(-rank // _LEGEND_ROWS)
    width = min(1.6 + 0.2 * max(len(values), 12), 9.0 if n_bars > _MOST_LABELLED else 14.0)
    room = 0.07 * max(map(len, ticks)) * (n_bars <= _MOST_LABELLED)
    axes = new_axes(ax, (width + columns * (0.6 + 0.07 * max(map(len, names))), 3.8 + room))
    tops = values.cumsum(axis=1)
    for at, (name, colour) in enumerate(zip(names, colours_of(rank), strict=True)):
        style, bottom = {"color": colour, "label": as_text(name), "linewidth": 0}, tops[:, at] - values[:, at]
        if n_bars <= _MOST_LABELLED:
            axes.bar(range(n_bars), values[:, at], 0.85, bottom, **style)
        else:
            axes.stairs(tops[:, at], np.arange(len(values) + 1) - 0.5, baseline=bottom, fill=True, **style)
    if n_bars <= _MOST_LABELLED:
        axes.set_xticks(range(n_bars), ticks, rotation=90, fontsize=8, parse_math=False, usetex=False)
        axes.set_xlabel(as_text(groupby or ""))
    else:
        what = rows if groupby is None else f"groups of {as_text(groupby)}"
        axes.set(xticks=[], xlabel=f"{n_bars:,} {what}, sorted by their main {component_noun(about)}")
    axes.set(xlim=(-0.5, len(values) - 0.5), ylim=(0, 1), ylabel="share" if groupby is None else "mean share")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, ncols=columns, reverse=columns == 1)
    axes.grid(False)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))
