"""The singular values, with each method's choice of rank."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ..core.result import plain_values
from ..tl._compare import stored_table
from ..tl._select import stale_notice
from ._figure import COLOURS, RED, finish, log_scale, new_axes, say, whole_ticks, with_plot_docs

# Vermilion would pass for the red of our own choice.
_COLOURS = (*COLOURS[:3], *COLOURS[4:8])
_MARKERS = "sD^vPX"
_FEWEST_SHOWN = 20
# An axis turns logarithmic when its largest value is this many times the typical one.
_DWARFS = 8
_LABEL_WIDTH = 34


@with_plot_docs
def compare(
    adata: AnnData | pd.DataFrame,
    *,
    key: str = "bcv_compare",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot the singular values, with a line at the last component that each method keeps.

    Methods that agree share a line. An axis is logarithmic where one value, or one choice, would dwarf the rest.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.compare`, or the table that it or :func:`bcvomics.compare` returned.
    key
        The `key_added` of that run.
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> table = bcv.compare(bcv.datasets.simulate("binary", shape=(300, 100), rank=5).X)
    >>> bcv.pl.compare(table, show=False).get_ylabel()
    'singular value'
    """
    table = _table(adata, key)
    values, chosen = np.array(table.attrs["singular_values"]), table["rank"].dropna().astype(int)
    highest = max(chosen, default=0)
    last = max(min(max(_FEWEST_SHOWN, int(1.5 * highest)), len(values) or np.inf), highest + 1)
    values = values[: int(last)]

    axes = new_axes(ax, (7.6, 4.4))
    axes.plot(np.arange(1, len(values) + 1), values, marker="o", markersize=2.5, linewidth=1, color="black")
    _mark_choices(axes, chosen, values)
    if len(silent := table.index.difference(chosen.index, sort=False)):
        axes.plot([], [], " ", label=_label("no answer", silent))
    _scale_ranks(axes, chosen.to_numpy(), last)
    _scale_values(axes, values)

    title = f"{table.attrs['model']}{', whitened' * table.attrs['whiten']}: the rank by method"
    axes.set(xlabel="number of components kept", ylabel="singular value", title=title)
    if ax is None:
        axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    else:
        # The caller's layout may have no room beside the axes.
        axes.legend(fontsize="small", loc="upper right", framealpha=0.95)
    stale = isinstance(adata, AnnData) and stale_notice(adata, plain_values(adata.uns[key]["params"])) is not None
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=stale)


def _table(given: AnnData | pd.DataFrame, key: str) -> pd.DataFrame:
    if isinstance(given, AnnData):
        return stored_table(given, key)
    if not isinstance(given, pd.DataFrame):
        raise TypeError(f"Expected an AnnData or the table from bcv.compare, not {type(given).__name__}.")
    if "singular_values" not in given.attrs or "rank" not in given.columns:
        raise ValueError(
            "This table lacks the rank column or the singular values. Pass the table as bcv.compare returned it, or "
            "the AnnData after bcv.tl.compare."
        )
    return given


def _label(answer: str, methods: pd.Index) -> str:
    return textwrap.fill(f"{answer}: {', '.join(methods)}", _LABEL_WIDTH, subsequent_indent="    ")


def _mark_choices(axes: Axes, chosen: pd.Series, values: np.ndarray) -> None:
    styles = zip(cycle(_COLOURS), cycle(_MARKERS))
    for rank in sorted(set(chosen)):
        methods = chosen.index[chosen == rank]
        ours = "bcv" in methods
        colour, marker = (RED, "o") if ours else next(styles)
        line: dict[str, Any] = {"color": colour, "linestyle": "-" if ours else "--", "linewidth": 1.6 if ours else 1.0}
        axes.axvline(rank, zorder=1, **line)
        point = ([rank], [values[rank - 1]]) if 0 < rank <= len(values) else ([], [])
        axes.plot(*point, marker=marker, markersize=7, mfc="none", mew=1.5, label=_label(str(rank), methods), **line)


def _scale_ranks(axes: Axes, chosen: np.ndarray, last: float) -> None:
    if last > 3 * _FEWEST_SHOWN and last > _DWARFS * np.quantile(chosen, 0.25):
        # Linear up to 1, since rank 0 is a choice too.
        axes.set_xscale("symlog", linthresh=1, linscale=0.25)
        ticks = np.outer(10 ** np.arange(7), (1, 2, 5)).ravel()
        ticks = np.append(0, ticks[ticks <= last])
        axes.set_xticks(ticks, map(str, ticks))
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        whole_ticks(axes)
    axes.set_xlim(-0.5, last + 0.5)


def _scale_values(axes: Axes, values: np.ndarray) -> None:
    if not len(values):
        axes.set_yticks([])
        say(axes, "no spectrum: see the table's notes", backgroundcolor="white")
    elif values[0] > 0 and values[0] > _DWARFS * np.median(positive := values[values > 0]):
        log_scale(axes, positive)
