"""Draw the paper's figures from the replicates of `paper_runs`, in the paper's colours."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from paper_runs import BICS, NMF_FOLDS, SMALL_HOLDOUTS, STRENGTHS, Run

RED, GREEN, BLUES = "#C1272D", "#009E73", ("#08306B", "#2171B5", "#7DB8E0")
Styles = dict[str, tuple[str, str]]
_REFERENCE: Styles = {"true": ("true", RED), "naive": ("naive", "black")}


def save(figure: Figure, path: Path) -> None:
    """Write a PNG small enough to keep in the repository."""
    figure.savefig(path, dpi=80)


def _panels(count: int = 2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 4), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def _curves(axes: Axes, replicates: list[Run], styles: Styles, *, relative: bool) -> None:
    """Each replicate faintly, and their mean."""
    for name, (label, colour) in styles.items():
        errors = np.array([run.curves[name] for run in replicates])
        errors = errors / errors[:, :1] if relative else errors
        axes.plot(errors.T, color=colour, linewidth=0.5, alpha=0.35)
        axes.plot(errors.mean(axis=0), color=colour, linewidth=1.8, label=label)
    axes.set(xlabel="rank", ylabel="squared error " + ("relative to rank 0" if relative else "per entry"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _by_pattern(by_pattern: dict[str, list[Run]], held_out: Styles, *, relative: bool) -> Figure:
    figure, panels = _panels()
    for axes, (pattern, replicates) in zip(panels, by_pattern.items(), strict=True):
        _curves(axes, replicates, _REFERENCE | held_out, relative=relative)
        axes.set(title=pattern, ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def figure_2(by_pattern: dict[str, list[Run]]) -> Figure:
    """Gabriel's and Eastment and Krzanowski's 1 x 1 hold-outs."""
    styles = {"I 1x1": ("Gabriel", BLUES[1]), "EK 1x1": ("Eastment-Krzanowski", GREEN)}
    return _by_pattern(by_pattern, styles, relative=False)


def figure_3(by_pattern: dict[str, list[Run]]) -> Figure:
    """Each method's true error on the two patterns, with the best of them magnified."""
    figure, (whole, corner) = _panels()
    sides = (by_pattern["geometric"], by_pattern["binary"])
    points = {name: tuple(np.mean([run.loss(name) for run in each]) for each in sides) for name in sides[0][0].ranks}
    families = {
        "I": ("residual I", BLUES[0], "o"),
        "II": ("residual II", BLUES[2], "s"),
        "EK": ("Eastment-Krzanowski", GREEN, "^"),
        "bic": ("BIC", "black", "D"),
        "oracle": ("oracle", RED, "*"),
    }
    for family, (label, colour, marker) in families.items():
        for suffix in ("", " replicated"):
            names = [f"{family} {r}x{s}{suffix}" for r, s in SMALL_HOLDOUTS]
            names += [name for name in ("oracle", *BICS) if name.startswith(family) and not suffix]
            if not (found := [points[name] for name in names if name in points]):
                continue
            style = {"color": colour, "mfc": "none" if suffix else colour, "ms": 9 if suffix else 6}
            whole.plot(*np.transpose(found), marker, label=label + suffix.replace(" ", ", "), **style)
            corner.plot(*np.transpose(found), marker, **style)
    for rank, line in ((1, ":"), (20, "--")):
        x, y = (np.mean([run.curves["true"][rank] for run in each]) for each in sides)
        whole.axvline(x, color="grey", linestyle=line, linewidth=0.8, label=f"always rank {rank}")
        whole.axhline(y, color="grey", linestyle=line, linewidth=0.8)

    near = {name: point for name, point in points.items() if name.startswith(("I", "oracle")) and "25x" not in name}
    low, high = np.min(list(near.values()), axis=0), np.max(list(near.values()), axis=0)
    low, high = low - 0.12 * (high - low), high + 0.12 * (high - low)
    corner.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title="the lower left corner")
    for name, point in near.items():
        if name.startswith("I ") and "replicated" not in name:
            corner.annotate(
                name[2:], point, xytext=(0, -13), textcoords="offset points", ha="center", fontsize="x-small"
            )
    for axes in (whole, corner):
        axes.set(xlabel="true error, geometric", ylabel="true error, binary")
    whole.set_title("all methods")
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    return figure


def figure_4(by_pattern: dict[str, list[Run]]) -> Figure:
    """The three hold-out sizes at high signal."""
    styles = {side: (f"{side} x {side}", blue) for side, blue in zip(("200", "500", "800"), BLUES, strict=True)}
    return _by_pattern(by_pattern, styles, relative=True)


def figure_5(cases: dict[tuple[str, str], list[Run]]) -> Figure:
    """Each method's regret in every replicate."""
    figure, (axes,) = _panels(1)
    methods = ["200", "500", "800", *BICS]
    colours = dict(zip(STRENGTHS, (BLUES[0], "#E69F00", GREEN), strict=True))
    for offset, ((pattern, level), replicates) in zip(np.linspace(-0.3, 0.3, len(cases)), cases.items(), strict=True):
        regrets = np.array([[run.regret(method) for method in methods] for run in replicates])
        x = np.broadcast_to(np.arange(len(methods)) + offset, regrets.shape)
        marker = "s" if pattern == "binary" else "o"
        axes.plot(x.ravel(), regrets.ravel(), marker, color=colours[level], mfc="none", label=f"{pattern}, {level}")
    for edge in np.arange(len(methods) - 1) + 0.5:
        axes.axvline(edge, color="lightgrey", linewidth=0.8)
    axes.set_xticks(range(len(methods)), [name if name in BICS else f"{name} x {name}" for name in methods])
    axes.set_ylabel("squared error relative to the oracle's")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def figure_7(replicates: list[Run]) -> Figure:
    """NMF of the synthetic corpus, and the held-out curves magnified."""
    figure, (whole, upper) = _panels()
    styles = {f"{h}x{h}": (f"{h} x {h} folds", blue) for h, blue in zip(NMF_FOLDS, BLUES, strict=True)}
    _curves(whole, replicates, _REFERENCE | styles, relative=True)
    _curves(upper, replicates, {"naive": _REFERENCE["naive"], **styles}, relative=True)
    shown = np.array([run.curves[name] / run.curves[name][0] for run in replicates for name in ("naive", *styles)])
    low, high = shown.min(), shown[:, 2:].max()
    upper.set(ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)), title="magnified")
    whole.set_title("synthetic CLASSIC3")
    figure.legend(*whole.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure
