"""Each group's curve, one panel each."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.plan.docstrings import with_shared_docs
from ..core.result import Result
from ..tl._rank_by import stored_groups
from ..tl._stale import standing
from ._figure import BLUE, GREY, RED, finish, new_figure, shortened

_PANELS_ACROSS = 4
# A panel shows the ranks up to twice the choice and this many more.
_RANKS_BEYOND = 8


@with_shared_docs
def rank_by(
    adata: AnnData,
    *,
    key: str = "bcv_by",
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> list[Axes] | Figure | None:
    """Plot each group's held-out loss, as a share of that at its lowest rank, with its choice marked.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.rank_by`.
    key
        The `key_added` of that run.
    ax
        The axes to draw into, one for each group.
    {axes}

    Returns
    -------
    list of matplotlib.axes.Axes, matplotlib.figure.Figure or None
        The axes, unless the figure is shown or asked for.

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(600, 100), rank=5)
    >>> adata.obs["half"] = ["first", "second"] * 300
    >>> table = bcv.tl.rank_by(adata, "half")
    >>> len(bcv.pl.rank_by(adata, show=False))
    2
    """
    _, table, results = stored_groups(adata, key)
    if ax is None:
        down, across = grid(len(table))
        figure = new_figure(size(len(table)))
        panels = [figure.add_subplot(down, across, position + 1) for position in range(len(table))]
    elif len(panels := list(np.ravel(np.array(ax, object)))) != len(table):
        raise ValueError(f"ax has {len(panels)} axes for {len(table)} groups. Give one each.")

    is_stale = any(standing(adata, result.params).notice is not None for result in list(results.values())[:1])
    for position, (panel, (name, row)) in enumerate(zip(panels, table.iterrows(), strict=True)):
        panel.set_title(f"{shortened(name)} (n = {row['n_obs']:,})", fontsize="medium", parse_math=False, usetex=False)
        if name in results:
            _draw(panel, results[name])
            panel.set(xlabel="rank", ylabel="held-out loss, relative" if position % grid(len(table))[1] == 0 else "")
        else:
            panel.text(0.5, 0.5, "not scored:\nsee the table's note", ha="center", va="center", color=GREY)
            panel.set(xticks=[], yticks=[])
    return finish(panels, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_stale)


def grid(n_groups: int) -> tuple[int, int]:
    """The number of panels down and across."""
    down = -(-n_groups // _PANELS_ACROSS)
    return down, -(-n_groups // down)


def size(n_groups: int) -> tuple[float, float]:
    """The figure's width and height in inches."""
    down, across = grid(n_groups)
    return 0.4 + 3.0 * across, 2.5 * down


def _draw(panel: Axes, result: Result) -> None:
    shown = result.ranks <= max(2 * result.rank + _RANKS_BEYOND, result.ranks[0])
    ranks, scale = result.ranks[shown], result.error[0] or 1.0
    error, se = result.error[shown] / scale, result.se[shown] / scale
    panel.plot(ranks, error, marker="o", markersize=2.5, linewidth=1.2, color=BLUE)
    panel.fill_between(ranks, error - se, error + se, color=BLUE, alpha=0.2, linewidth=0)
    panel.axvline(result.rank, color=RED, linewidth=1.2, label=f"rank {result.rank}")
    panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    panel.yaxis.set_major_locator(MaxNLocator(4))
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.legend(fontsize="small", framealpha=0.9)
