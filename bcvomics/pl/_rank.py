"""The held-out error curve."""

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.aims import aim_of
from ..core.aims.grouping import about_as_good, in_runs
from ..core.aims.sources import n_real
from ..core.notices import count
from ..core.option_table import with_shared_docs
from ..core.result import Result, by_the_rule, describe
from ._figure import BLUE, GREY, ORANGE, RED, finish, log_scale, new_axes

_LEAST_DRAWN = 0.01
_RULE_NAMES = {"1se": "within 1 s.e. of the minimum", "min": "the minimum", "knee": "the knee"}
_LOSS_NAMES = {"frobenius": "squared error", "kl": "KL divergence"}


@with_shared_docs
def rank(
    adata: AnnData | Result,
    *,
    key: str = "bcv",
    naive: bool = False,
    zoom: bool = True,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot the held-out error against the rank, with a band of one standard error and the choice marked.

    Under `aim="themes"` it plots the score, which is one minus the error, and marks the ranks near its peak.
    Under `aim="sources"` it plots the components' strengths, and marks where they fall.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.rank`, or a :class:`~bcvomics.Result`.
    key
        The `key_added` of that run.
    naive
        Also draw the error on the retained data, which always falls.
    zoom
        Scale the errors to the region of the minimum. Ranks that lie above it are marked at the top edge.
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
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.pl.rank(adata, show=False).get_xlabel()
    'rank'
    """
    result = adata if isinstance(adata, Result) else tl.result(adata, key)
    axes = new_axes(ax)
    if (curve := aim_of(result.params).curve) == "scores":
        _draw_scores(axes, result, naive=naive)
    elif curve == "strengths":
        _draw_strengths(axes, result)
    else:
        _draw_errors(axes, result, naive=naive, zoom=zoom)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(fontsize="small", framealpha=0.95)
    is_stale = any(notice.kind == "stale" for notice in result.notices)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_stale)


def _draw_scores(axes: Axes, result: Result, *, naive: bool) -> None:
    ranks, score, theme = result.ranks, 1 - result.error, aim_of(result.params).noun
    axes.plot(ranks, score, marker="o", markersize=3, color=BLUE, label="held out (± 1 s.e.)")
    axes.fill_between(ranks, score - result.se, score + result.se, color=BLUE, alpha=0.2, linewidth=0)
    if naive:
        axes.plot(ranks, 1 - result.train_error, color=GREY, linestyle=":", label="on the training data")
    axes.axvline(result.rank, color=RED, linewidth=1.2, label=f"chosen: {result.rank}")
    if len(near := about_as_good(result)):
        ring: dict[str, Any] = {"color": ORANGE, "markersize": 8, "markerfacecolor": "none", "mew": 1.5}
        axes.plot(near, score[np.isin(ranks, near)], "o", label=f"about as good: {in_runs(near)}", **ring)
    else:
        label = f"needed for separate {theme}s"
        axes.axhline(result.params["least_score"], color=GREY, linestyle="--", linewidth=1, label=label)
    title = f"{result.params['model']}: {count(result.rank, theme)}"
    title += f", with {result.levels[1]} sub{theme}s" if len(result.levels) > 1 else ""
    axes.set(xlabel="rank", ylabel=f"separation of the {theme}s (0 is chance)", title=title)


def _draw_strengths(axes: Axes, result: Result) -> None:
    moves = np.maximum(100 * np.sqrt(result.params["strengths"]), _LEAST_DRAWN)[: max(2 * result.levels[-1] + 2, 12)]
    moves = moves[: min(result.params["shape"]) - 1]
    numbers, real = np.arange(len(moves)) + 2, n_real(result)
    axes.plot(numbers, moves, color=GREY, linewidth=0.8, zorder=1)
    for chosen, label, colour, face in (
        (numbers <= result.rank, "a source", BLUE, BLUE),
        ((numbers > result.rank) & (numbers <= real), "real, but too weak for a source", ORANGE, ORANGE),
        (numbers > max(real, result.rank), "noise", GREY, "white"),
    ):
        if chosen.any():
            axes.plot(numbers[chosen], moves[chosen], "o", label=label, color=colour, markerfacecolor=face)
    axes.axvline(result.rank + 0.5, color=RED, linewidth=1.2, label=f"chosen: {result.rank}")
    for finer in result.levels[1:]:
        axes.axvline(finer + 0.5, color=RED, linewidth=1, linestyle=":", label=f"with the minor sources: {finer}")
    axes.set(title=describe(result).found, ylabel="strength of the last (% of the first)", xlim=(1, len(moves) + 2))
    axes.set_xlabel("number of components")
    log_scale(axes, moves)


def _draw_errors(axes: Axes, result: Result, *, naive: bool, zoom: bool) -> None:
    ranks, error = result.ranks, result.error
    axes.plot(ranks, error, marker="o", markersize=3, color=BLUE, label="held out (± 1 s.e.)")
    axes.fill_between(ranks, error - result.se, error + result.se, color=BLUE, alpha=0.2, linewidth=0)
    if naive:
        axes.plot(ranks, result.train_error, color=GREY, linestyle=":", label="on the training data")
    detects = aim_of(result.params).whitens
    how = _RULE_NAMES[result.params["rule"]] if result.rank == by_the_rule(result) else "above the noise"
    axes.axvline(result.rank, color=RED, linewidth=1.2, label=f"chosen: {result.rank} ({how})")
    _mark_other_rules(axes, result, with_knee=not detects)
    if zoom:
        _zoom(axes, result, naive=naive)

    kind = ", detection" if detects else ", whitened" if result.params["whiten"] else ""
    axes.set_title(f"{result.params['model']}{kind}: rank {result.rank}")
    axes.set(xlabel="rank", ylabel=f"{_LOSS_NAMES[result.params['loss']]} per entry")


def _mark_other_rules(axes: Axes, result: Result, *, with_knee: bool) -> None:
    moves = any(note.startswith("The knee depends") for note in result.notes)
    at_end = result.rank_min == result.ranks[-1]
    marks = (
        (result.rank_min, f"minimum: {result.rank_min}" + (" (still falling)" if at_end else ""), "v", "black"),
        (result.rank_knee, f"knee: {result.rank_knee}" + (" (depends on the range)" if moves else ""), "D", ORANGE),
    )
    for position, label, marker, colour in marks if with_knee else marks[:1]:
        height = result.error[np.searchsorted(result.ranks, position)]
        axes.plot(position, height, marker, color=colour, markersize=7, markerfacecolor="none", mew=1.5, label=label)


def _zoom(axes: Axes, result: Result, *, naive: bool) -> None:
    """Keep in view the step down to the knee and the first ranks past the minimum, however high the ends rise."""
    ranks, error = result.ranks, result.error
    knee, least = np.searchsorted(ranks, (result.rank_knee, result.rank_min))
    # The step down to the knee is left out where it would flatten the further fall to the minimum.
    step_down = error[max(knee - 1, 0)] - error[least]
    rest = error[knee : 2 * least + 6].max() - error[least]
    if knee < least and rest > 0:
        step_down = min(step_down, 5 * rest)
    height = 1.25 * max(step_down, rest, 2 * result.se[knee : least + 2].max())
    # The rise after the minimum stays in view too, as far as it leaves the minimum legible.
    height = max(height, min(1.1 * (error[least:].max() - error[least]), 4 * height))
    if not height > 1e-12 * error.max():
        return
    top = error[least] + min(height, 1.08 * (np.max(error + result.se) - error[least]))
    bottom = min(error[least], result.train_error[least]) if naive else error[least]
    if naive:
        top = max(top, error[least] + (error[least] - bottom))
    axes.set_ylim(bottom - (0.3 if naive else 0.08) * (top - bottom), top)
    if (above := error > top).any():
        label = f"above the view (up to {error.max():.3g})"
        edge = axes.get_xaxis_transform()
        axes.plot(ranks[above], np.full(above.sum(), 0.985), "^", color=GREY, markersize=4, transform=edge, label=label)
