"""The observations on two components."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._anndata import require_anndata
from ..core.aims import component_noun
from ..core.covariates import is_numeric, numbers
from ..tl._select import obs_column
from ..tl._stored_fit import about_scores, is_superseded
from ._figure import BLUE, COLOURS, as_text, finish, new_axes, shortened, with_plot_docs

_MOST_LABELLED, _MOST_IN_A_LEGEND = 40, 30
_MARKERS, _NO_VALUE = "o^s", "#C8C8C8"
# Where a label may go, in units of its own width and height: beside its point first, then further off.
_PLACES = [(x, y) for y in (-0.5, 0.3, -1.3, 1.2, -2.2, 2.1, -3.1) for x in (0.0, -1.0)]


@with_plot_docs
def scores(
    adata: AnnData,
    color: str | None = None,
    *,
    components: tuple[int, int] = (0, 1),
    key: str = "bcv",
    labels: bool | str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot each observation's scores on two components. With only one, they are plotted in the order of the rows.

    Parameters
    ----------
    adata
        The data, after :func:`bcvomics.tl.factorize` or :func:`bcvomics.tl.project`.
    color
        The column of `.obs` to colour by. Numbers get a colour bar, and anything else a legend.
    components
        The two components, counted from 0.
    key
        The name under which the scores were written.
    labels
        Whether to name each point, or the column of `.obs` to name them by. `None` names up to 40.
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.tl.factorize(adata)
    >>> bcv.pl.scores(adata, components=(1, 2), show=False).get_xlabel()
    'component 1'
    """
    require_anndata(adata)
    if f"X_{key}" not in adata.obsm:
        raise ValueError(f"There are no scores in .obsm[{'X_' + key!r}]. Run bcv.tl.factorize or bcv.tl.project first.")
    values, about = np.asarray(adata.obsm[f"X_{key}"]), about_scores(adata, key)
    rank, rows, noun = values.shape[1], about.get("rows", "observations"), component_noun(about)
    if rank == 1 and tuple(components) == (0, 1):
        points, titles = np.column_stack((np.arange(len(values)), values)), (f"{rows}, in order", f"{noun} 0")
    elif np.shape(components) == (2,) and set(components) <= set(range(rank)):
        points, titles = values[:, list(components)], (f"{noun} {components[0]}", f"{noun} {components[1]}")
    else:
        raise ValueError(f"components must be two of 0..{rank - 1}, not {components!r}.")
    shown = np.isfinite(points).all(axis=1)
    names = obs_column(adata, labels, "labels") if isinstance(labels, str) else adata.obs_names
    groups = None if color is None else obs_column(adata, color, "color")[shown]

    axes, points = new_axes(ax, (7.2, 5.2)), points[shown]
    style = {"s": np.clip(12_000 / max(len(points), 1), 1, 36), "linewidths": 0, "rasterized": len(points) > 5000}
    if groups is None:
        axes.scatter(points[:, 0], points[:, 1], color=BLUE, **style)
    elif is_numeric(groups) and groups.dtype.kind not in "mM":
        shades = colormaps["viridis"].with_extremes(bad=_NO_VALUE)
        drawn = axes.scatter(points[:, 0], points[:, 1], c=numbers(groups), cmap=shades, plotnonfinite=True, **style)
        axes.figure.colorbar(drawn, ax=axes, label=as_text(color))
    else:
        _draw_groups(axes, points, pd.Categorical(groups).remove_unused_categories(), str(color), style)
    axes.set(xlabel=titles[0], ylabel=titles[1], title=f"{len(points):,} {rows}")
    axes.grid(False)
    if labels or (labels is None and len(points) <= _MOST_LABELLED):
        _name_points(axes, points, np.asarray(names, dtype=object)[shown])
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_superseded(adata, key))


def _draw_groups(axes: Axes, points: np.ndarray, groups: pd.Categorical, title: str, style: dict[str, Any]) -> None:
    """Ten colours, then the same with other shapes. The points are shuffled, so that no group buries another."""
    codes, order = groups.codes.astype(np.intp), np.random.default_rng(0).permutation(len(points))
    colours = np.array(COLOURS)[np.arange(len(groups.categories)) % len(COLOURS)]
    shapes = np.array(list(_MARKERS))[np.arange(len(colours)) // len(COLOURS) % len(_MARKERS)]
    colours, shapes = np.append(colours, _NO_VALUE), np.append(shapes, _MARKERS[0])
    for shape in _MARKERS:
        if len(rows := order[shapes[codes[order]] == shape]):
            axes.scatter(points[rows, 0], points[rows, 1], c=colours[codes[rows]], marker=shape, **style)
    listed = {code: as_text(shortened(name)) for code, name in enumerate(groups.categories[:_MOST_IN_A_LEGEND])}
    listed |= {-1: "no value"} if (codes < 0).any() else {}
    handles = [Line2D([], [], color=colours[code], marker=shapes[code], linestyle="") for code in listed]
    more = f" ({_MOST_IN_A_LEGEND} of {len(colours) - 1:,})" if len(colours) - 1 > _MOST_IN_A_LEGEND else ""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    legend = axes.legend(handles, ["-"] * len(handles), ncols=1 + len(handles) // 21, fontsize="small", **place)
    legend.set_title(as_text(shortened(title)) + more)
    # A label that begins with an underscore would be left out if it were passed in.
    for text, name in zip(legend.get_texts(), listed.values(), strict=True):
        text.set_text(name)


def _name_points(axes: Axes, points: np.ndarray, names: np.ndarray) -> None:
    """Each name goes to the nearest place where it covers least of the points, of the other names and of the edge."""
    axes.margins(0.1)
    figure: Any = axes.figure
    figure.draw_without_rendering()
    per_point, frame = figure.dpi / 72, np.array(axes.get_window_extent().extents)
    pixels = axes.transData.transform(points)
    taken = np.hstack((pixels - 3 * per_point, pixels + 3 * per_point))
    for point, pixel, name in zip(points, pixels, names, strict=True):
        label = axes.annotate(as_text(shortened(name, 20)), point, (0, 0), textcoords="offset points", fontsize=7.5)
        size, places = np.array(label.get_window_extent().size), np.array(_PLACES)
        offsets = places * size + np.where(places[:, :1] < 0, -4, 4) * [per_point, 0]
        boxes = np.hstack((pixel + offsets, pixel + offsets + size))
        cost = _overlaps(boxes, taken).sum(axis=1) + size.prod() - _overlaps(boxes, frame[None])[:, 0]
        best = int(np.argmin(cost.round()))
        label.set(position=offsets[best] / per_point, verticalalignment="bottom", in_layout=False)
        if abs(places[best, 1] + 0.5) > 1:
            end = (np.sign(offsets[best, 0]) * 4, (offsets[best, 1] + size[1] / 2) / per_point)
            line = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey", "shrinkA": 0, "shrinkB": 2}
            axes.annotate("", point, end, textcoords="offset points", arrowprops=line)
        taken = np.vstack((taken, boxes[best]))


def _overlaps(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The area that each box shares with each other one. A box is its lower left corner, then its upper right."""
    sides = np.minimum(boxes[:, None, 2:], others[:, 2:]) - np.maximum(boxes[:, None, :2], others[:, :2])
    return np.maximum(sides, 0).prod(axis=2)
