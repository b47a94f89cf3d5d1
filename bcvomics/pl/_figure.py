"""What every plot shares: colours, and scanpy's conventions for showing and returning."""

import sys
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY, RED = "#0072B2", "#E69F00", "#6B6B6B", "#C1272D"
COLOURS = (BLUE, ORANGE, "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#8C564B", "#5D3A9B", "#B8B000", "#222222")


class Sheet(Figure):
    """A figure for one plot, which gives it its size. It is made without pyplot, and so needs no screen."""


def new_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None and isinstance(ax.figure, Sheet):
        ax.figure.set_size_inches(size)
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def finish(axes: Any, *, show: bool | None, return_fig: bool, own_figure: bool = True) -> Any:
    """Return the figure, show it, or return the axes (one, or a list)."""
    if return_fig:
        return (axes[0] if isinstance(axes, list) else axes).get_figure()
    if show is None:
        # Importing scanpy takes seconds, and its setting cannot have been changed unless it is loaded.
        show = own_figure and ("scanpy" not in sys.modules or sys.modules["scanpy"].settings.autoshow)
    if not show:
        return axes
    plt.show()
    return None


def mark_stale(axes: Axes) -> None:
    """Say across the plot that its result is from before the object changed."""
    box = {"facecolor": "white", "edgecolor": RED, "alpha": 0.9}
    text = "Stale: the data has changed since.\nRun the tool again."
    axes.text(0.5, 0.5, text, color=RED, ha="center", va="center", bbox=box, transform=axes.transAxes, zorder=10)


def new_figure(size: tuple[float, float]) -> Figure:
    """An empty figure for several panels."""
    return plt.figure(figsize=size, layout="constrained")


def shortened(name: Any, longest: int = 28) -> str:
    """A user's text, cut to fit a label."""
    text = str(name)
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def as_text(name: Any) -> str:
    """A user's text, with dollar signs that do not start mathematics."""
    return str(name).replace("$", r"\$")
