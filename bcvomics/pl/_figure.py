"""What every plot shares: colours, scanpy's conventions for showing and returning, and the words for those."""

import re
import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from textwrap import indent
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..core.option_table import Function, with_shared_docs

BLUE, ORANGE, GREEN, GREY, RED = "#0072B2", "#E69F00", "#009E73", "#6B6B6B", "#C1272D"
COLOURS = (BLUE, ORANGE, GREEN, "#D55E00", "#CC79A7", "#56B4E9", "#8C564B", "#5D3A9B", "#B8B000", "#222222")
# A user's text is never taken for mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_IS_OFF_SCREEN = ContextVar("is_off_screen", default=False)

_DRAWING = """\
ax
    The axes to draw into{}.
{{axes}}

Returns
-------
{}, matplotlib.figure.Figure or None
    The axes, unless the figure is shown or asked for. Save it with the figure's `savefig(path)`."""
_DOCS = {
    "drawing": _DRAWING.format("", "matplotlib.axes.Axes"),
    "panels": _DRAWING.format(", one for each panel", "list of matplotlib.axes.Axes"),
    "fit": """\
key
    The name under which the factors were written.
gene_symbols
    The column of `.var` to name the variables by, instead of `.var_names`.""",
}


def with_plot_docs(plot: Function) -> Function:
    """Fill the docstring's lines `{fit}`, and `{drawing}` or `{panels}`."""
    plot.__doc__ = re.sub(r"( *)\{(\w+)\}", lambda line: indent(_DOCS[line[2]], line[1]), plot.__doc__ or "")
    return with_shared_docs(plot)


def off_screen(plot: Callable[..., Any], *arguments: Any, **options: Any) -> Figure:
    """The plot's figure, made without pyplot, so that it needs no screen and is never shown."""
    token = _IS_OFF_SCREEN.set(True)
    try:
        return plot(*arguments, **options, return_fig=True)
    finally:
        _IS_OFF_SCREEN.reset(token)


def new_axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.4)) -> Axes:
    """The caller's axes, or those of a new figure."""
    return _new_figure(size).subplots() if ax is None else ax


def finish(axes: Any, *, show: bool | None, return_fig: bool, own_figure: bool = True, stale: bool = False) -> Any:
    """Return the figure, show it, or return the axes (one, or a list). What is `stale` says so across each."""
    panels = axes if isinstance(axes, list) else [axes]
    box = {"facecolor": "white", "edgecolor": RED, "alpha": 0.9}
    for panel in panels if stale else ():
        say(panel, "Stale: the data or its rank has changed since.\nRun the tool again.", RED, bbox=box, zorder=10)
    if return_fig:
        return panels[0].get_figure()
    if show is None:
        # Importing scanpy takes seconds, and its setting cannot have been changed unless it is loaded.
        show = own_figure and ("scanpy" not in sys.modules or sys.modules["scanpy"].settings.autoshow)
    if not show:
        return axes
    plt.show()
    return None


def say(axes: Axes, text: str, colour: str = GREY, **style: Any) -> None:
    """Write in the middle of the axes."""
    axes.text(0.5, 0.5, text, color=colour, ha="center", va="center", transform=axes.transAxes, **style)


def _new_figure(size: tuple[float, float]) -> Figure:
    return (Figure if _IS_OFF_SCREEN.get() else plt.figure)(figsize=size, layout="constrained")


def shortened(name: Any, longest: int = 28) -> str:
    """A user's text, cut to fit a label."""
    text = str(name)
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def as_text(name: Any) -> str:
    """A user's text, with dollar signs that do not start mathematics."""
    return str(name).replace("$", r"\$")


def chosen_components(components: Sequence[int] | None, rank: int) -> list[int]:
    """Those that were asked for, or all."""
    wanted = list(range(rank) if components is None else components)
    if not wanted or not set(wanted) <= set(range(rank)):
        raise ValueError(f"components must list some of 0..{rank - 1}, not {components!r}.")
    return wanted


def new_panels(
    ax: Axes | Sequence[Axes] | None, cells: Sequence[int], grid: tuple[int, int], size: tuple[float, float], noun: str
) -> list[Axes]:
    """The caller's axes, if there is one for each cell; or those cells of a new figure's grid, counted row by row."""
    if ax is None:
        figure = _new_figure(size)
        return [figure.add_subplot(*grid, cell + 1) for cell in cells]
    if len(panels := list(np.ravel(np.array(ax, object)))) != len(cells):
        others = ", or choose components" if noun == "components" else ""
        raise ValueError(f"ax has {len(panels)} axes for {len(cells)} {noun}. Give one each{others}.")
    return panels


def even_grid(n_panels: int, longest: int) -> tuple[int, int]:
    """The fewest lines that hold the panels, with at most `longest` in each; and how many are in each then."""
    n_lines = -(-n_panels // longest)
    return n_lines, -(-n_panels // n_lines)


def whole_ticks(axes: Axes, most: int = 10) -> None:
    """Put round whole numbers on the horizontal axis, with at most this many intervals."""
    axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))


def log_scale(axes: Axes, values: np.ndarray) -> None:
    """Make the upright axis logarithmic, with plain numbers on it."""
    span = values.max() / values.min()
    axes.set_yscale("log", nonpositive="mask")
    axes.yaxis.set_major_locator(LogLocator(subs=(1,) if span > 1000 else (1, 2, 5) if span > 5 else range(1, 10)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
