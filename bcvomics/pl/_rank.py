"""The evidence for a rank: the held-out curve, the spectrum beside the noise, the resamples, and each group's curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .. import tl
from ..core.aims import aim_of
from ..core.aims.detect import detection_of
from ..core.aims.grouping import about_as_good, in_runs
from ..core.aims.sources import n_real
from ..core.curves import near_the_edge
from ..core.notices import count
from ..core.result import Result, by_the_rule, describe, evidence
from ..tl._rank_by import stored_groups
from ..tl._select import stale_notice
from ._figure import (
    AS_TYPED,
    BLUE,
    GREY,
    ORANGE,
    RED,
    even_grid,
    finish,
    log_scale,
    new_axes,
    new_panels,
    say,
    shortened,
    whole_ticks,
    with_plot_docs,
)

# A log axis cannot show zero, so lower values are drawn at these.
_LEAST_STRENGTH, _LEAST_VARIANCE = 0.01, 1e-3
_PANELS_ACROSS = 4
# A panel shows the ranks up to twice the choice and this many more.
_RANKS_BEYOND = 8
_RULE_NAMES = {"1se": "within 1 s.e. of the minimum", "min": "the minimum", "knee": "the knee"}
_LOSS_NAMES = {"frobenius": "squared error", "kl": "KL divergence"}


@with_plot_docs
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
    """Plot the held-out error against the number of components, with the choice marked.

    The band is one standard error of each number's difference from the best, over the hold-outs. It is no range for
    the count: for that, see :func:`stability`.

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
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata)
    >>> bcv.pl.rank(adata, show=False).get_xlabel()
    'number of principal components'
    """
    result = detection_of(adata if isinstance(adata, Result) else tl.result(adata, key))
    axes = new_axes(ax)
    if (curve := aim_of(result.params).curve) == "scores":
        _draw_scores(axes, result, naive=naive)
    elif curve == "strengths":
        _draw_strengths(axes, result)
    else:
        _draw_errors(axes, result, naive=naive, zoom=zoom)
    noun = describe(result).noun
    axes.set(title=count(result.rank, noun), xlabel=f"number of {noun}s")
    whole_ticks(axes)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(fontsize="small", framealpha=0.95)
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=_is_stale(result))


def _is_stale(result: Result) -> bool:
    return any(notice.kind == "stale" for notice in result.notices)


def _draw_curve(axes: Axes, result: Result, held_out: np.ndarray, training: np.ndarray | None) -> None:
    axes.plot(result.ranks, held_out, marker="o", markersize=3, color=BLUE, label="held out")
    band = {"color": BLUE, "alpha": 0.2, "linewidth": 0, "label": "± 1 s.e. of the difference from the best"}
    axes.fill_between(result.ranks, held_out - result.se, held_out + result.se, **band)  # type: ignore[arg-type]
    if training is not None:
        axes.plot(result.ranks, training, color=GREY, linestyle=":", label="on the training data")


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, label: str, colour: str, **style: Any) -> None:
    if chosen.any():
        axes.plot(x[chosen], y[chosen], "o", label=label, color=colour, **style)


def _draw_scores(axes: Axes, result: Result, *, naive: bool) -> None:
    ranks, score, theme = result.ranks, 1 - result.error, aim_of(result.params).noun
    _draw_curve(axes, result, score, 1 - result.train_error if naive else None)
    axes.axvline(result.rank, color=RED, linewidth=1.2, label=f"chosen: {result.rank}")
    if len(near := about_as_good(result)) > 1:
        ring: dict[str, Any] = {"color": ORANGE, "markersize": 8, "markerfacecolor": "none", "mew": 1.5}
        label = f"about as good: {in_runs(near)}" + ", the last number tried" * bool(near[-1] == ranks[-1])
        axes.plot(near, score[np.isin(ranks, near)], "o", label=label, **ring)
    elif not len(near):
        label = f"needed for separate {theme}s"
        axes.axhline(result.params["least_score"], color=GREY, linestyle="--", linewidth=1, label=label)
    axes.set_ylabel(f"separation of the {theme}s (0 is chance)")


def _draw_strengths(axes: Axes, result: Result) -> None:
    n_shown = min(max(2 * result.levels[-1] + 2, 12), min(result.params["shape"]) - 1)
    strengths = np.maximum(100 * np.sqrt(result.params["strengths"][:n_shown]), _LEAST_STRENGTH)
    numbers, real = np.arange(len(strengths)) + 2, n_real(result)
    axes.plot(numbers, strengths, color=GREY, linewidth=0.8, zorder=1)
    _dots(axes, numbers, strengths, numbers <= result.rank, "a source", BLUE)
    is_weaker = (numbers > result.rank) & (numbers <= real)
    _dots(axes, numbers, strengths, is_weaker, f"weaker, but above the noise: {real} in all", ORANGE)
    _dots(axes, numbers, strengths, numbers > max(real, result.rank), "not told from noise", GREY, mfc="white")
    axes.axvline(result.rank + 0.5, color=RED, linewidth=1.2, label=f"chosen: {result.rank}")
    if (main := result.params.get("n_main", result.rank)) < result.rank:
        axes.axvline(main + 0.5, color=RED, linewidth=1, linestyle=":", label=f"main sources: {main}")
    axes.set(ylabel="strength of the last (% of the first)", xlim=(1, len(strengths) + 2))
    log_scale(axes, strengths)


def _draw_errors(axes: Axes, result: Result, *, naive: bool, zoom: bool) -> None:
    _draw_curve(axes, result, result.error, result.train_error if naive else None)
    detects = aim_of(result.params).whitens
    how = _RULE_NAMES[result.params["rule"]] if result.rank == by_the_rule(result) else "above the noise"
    axes.axvline(result.rank, color=RED, linewidth=1.2, label=f"chosen: {result.rank} ({how})")
    _mark_other_rules(axes, result, with_knee=not detects and near_the_edge(result.ranks, result.rank_min))
    if zoom:
        _zoom(axes, result, naive=naive)
    whitened = ", whitened" * bool(result.params["whiten"])
    axes.set_ylabel(f"{_LOSS_NAMES[result.params['loss']]} per entry{whitened}")


def _mark_other_rules(axes: Axes, result: Result, *, with_knee: bool) -> None:
    falling = " (still falling)" if result.rank_min == result.ranks[-1] else ""
    moving = " (depends on the range)" if any(note.startswith("The knee depends") for note in result.notes) else ""
    marks = (
        (result.rank_min, f"minimum: {result.rank_min}{falling}", "v", "black"),
        (result.rank_knee, f"knee: {result.rank_knee}{moving}", "D", ORANGE),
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


@with_plot_docs
def spectrum(
    adata: AnnData | Result,
    *,
    key: str = "bcv",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot each component's variance beside the most that independent noise can give, after `aim="detect"`.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.rank`, or a :class:`~bcvomics.Result`.
    key
        The `key_added` of that run.
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata, aim="detect")
    >>> bcv.pl.spectrum(adata, show=False).get_title()
    '5 components above the noise'
    """
    result = detection_of(adata if isinstance(adata, Result) else tl.result(adata, key))
    if "spectrum" not in result.params:
        raise ValueError(
            'This result has no spectrum. Run bcv.tl.rank with aim="detect", on data with under a tenth of it missing.'
        )
    values, axes = np.maximum(result.params["spectrum"], _LEAST_VARIANCE), new_axes(ax)
    numbers = np.arange(1, len(values) + 1)
    counted = numbers <= result.rank
    _dots(axes, numbers, values, counted, "counted", BLUE, markersize=5)
    hollow: dict[str, Any] = {"markersize": 5, "mfc": "white"}
    _dots(axes, numbers, values, ~counted & (values > 1), "above the line, but not clear of the rest", ORANGE, **hollow)
    _dots(axes, numbers, values, ~counted & (values <= 1), "not counted", BLUE, **hollow)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1, label="the most that independent noise gives")
    axes.axvline(result.rank + 0.5, color=RED, linewidth=1.2)
    axes.set(xlabel="number of components", ylabel="variance of the last, relative to the noise")
    axes.set_title(f"{count(result.rank, 'component')} above the noise")
    whole_ticks(axes)
    log_scale(axes, np.append(values, 1))
    axes.legend(fontsize="small")
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=_is_stale(result))


@with_plot_docs
def stability(
    adata: AnnData | Result,
    *,
    key: str = "bcv",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Axes | Figure | None:
    """Plot how often each count won in the resamples, with the count of all rows and its range.

    Parameters
    ----------
    adata
        The data after :func:`bcvomics.tl.rank` with `n_resamples`, or such a :class:`~bcvomics.Result`.
    key
        The `key_added` of that run.
    {drawing}

    Examples
    --------
    >>> import bcvomics as bcv
    >>> adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    >>> bcv.tl.rank(adata, aim="detect", n_resamples=10)
    >>> bcv.pl.stability(adata, show=False).get_title()
    '5 components: firm'
    """
    result = adata if isinstance(adata, Result) else tl.result(adata, key)
    if (found := result.stability) is None:
        raise ValueError(f"The stability of this count was {evidence(result)['stability']}.")
    axes, noun, (low, high) = new_axes(ax, (6.4, 3.4)), describe(result).noun, found.interval
    numbers, wins = np.unique(found.counts, return_counts=True)
    label = f"range for a new sample: {low} to {high}"
    axes.axvspan(low - 0.5, high + 0.5, color=ORANGE, alpha=0.2, linewidth=0, label=label)
    axes.bar(numbers, wins, 0.7, color=BLUE)
    axes.axvline(result.rank, color=RED, linewidth=1.2, label=f"in all of the data: {result.rank}")
    axes.set(xlabel=f"number of {noun}s", ylabel=f"random halves, of {len(found.counts)}", ylim=(0, 1.4 * wins.max()))
    axes.set_xlim(max(min(low, numbers[0]) - 1.5, -0.5), max(high, numbers[-1]) + 1.5)
    axes.set_title(f"{count(result.rank, noun)}: {'firm' if found.is_firm else 'not firm'}")
    whole_ticks(axes, 15)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend(fontsize="small", framealpha=0.95, loc="upper right")
    return finish(axes, show=show, return_fig=return_fig, own_figure=ax is None, stale=_is_stale(result))


@with_plot_docs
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
    {panels}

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
    down, across = even_grid(len(table), _PANELS_ACROSS)
    panels = new_panels(ax, range(len(table)), (down, across), (0.4 + 3.0 * across, 2.5 * down), "groups")
    is_stale = any(stale_notice(adata, result.params) for result in list(results.values())[:1])
    for position, (panel, (name, row)) in enumerate(zip(panels, table.iterrows(), strict=True)):
        panel.set_title(f"{shortened(name)} (n = {row['n_obs']:,})", fontsize="medium", **AS_TYPED)
        if name in results:
            _draw_group(panel, results[name])
            panel.set(
                xlabel=f"{describe(results[name]).noun}s",
                ylabel="held-out loss, relative" if position % across == 0 else "",
            )
        else:
            say(panel, "not scored:\nsee the table's note")
            panel.set(xticks=[], yticks=[])
    return finish(panels, show=show, return_fig=return_fig, own_figure=ax is None, stale=is_stale)


def _draw_group(panel: Axes, result: Result) -> None:
    shown = result.ranks <= max(2 * result.rank + _RANKS_BEYOND, result.ranks[0])
    ranks, scale = result.ranks[shown], result.error[0] or 1.0
    error, se = result.error[shown] / scale, result.se[shown] / scale
    panel.plot(ranks, error, marker="o", markersize=2.5, linewidth=1.2, color=BLUE)
    panel.fill_between(ranks, error - se, error + se, color=BLUE, alpha=0.2, linewidth=0)
    panel.axvline(result.rank, color=RED, linewidth=1.2, label=f"chosen: {result.rank}")
    whole_ticks(panel, 5)
    panel.yaxis.set_major_locator(MaxNLocator(4))
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.legend(fontsize="small", framealpha=0.9)
