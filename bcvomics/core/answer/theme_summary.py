"""The summary of a count of themes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..notices import count
from . import peak
from .outcome import Outcome
from .summary import Summary, data_row

WHY_NOT_THE_PEAK = {
    "scale": "the scree plot drops more steeply after it",
    "topic": "it is the middle of the ranks that are tied at the top",
}


def noun(model: str) -> str:
    """What this model's users call a theme."""
    return "topic" if model == "nmf" else "scale"


def component_noun(params: Mapping[str, Any]) -> str:
    """What the users of this model and aim call a component."""
    if params.get("aim") == "themes":
        return ("sub" if params.get("level") == "fine" else "") + noun(params["model"])
    if params.get("aim") == "sources":
        return "source"
    return "cluster" if params.get("model") == "kmeans" else "component"


def about_as_good(result: Outcome) -> np.ndarray:
    """The ranks near the peak. There are none when no grouping is worth having."""
    return result.ranks[peak.headroom(1 - result.error) > 0] if result.rank > 1 else result.ranks[:0]


def halvings(result: Outcome) -> str:
    """Each split gives two hold-outs."""
    return count(len(result.holdout_error) // 2, "random split")


def in_runs(ranks: np.ndarray) -> str:
    """Such as '3, 5 to 8'."""
    runs = np.split(ranks, np.flatnonzero(np.diff(ranks) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def summarise(result: Outcome) -> Summary:
    """The number, the others that would do, and how distinct the groups are."""
    params, ranks, score = result.params, result.ranks, 1 - result.error
    theme = noun(params["model"])
    rows = [
        data_row(params),
        ("hold-outs", f"{halvings(result)} of the rows into halves, using {params['measure']}"),
        ("ranks", f"{len(ranks)} tried, from {ranks[0]} to {ranks[-1]}"),
    ]
    if len(near := about_as_good(result)):
        rest = near[near != result.rank_min]
        others = f", and nearly so (within {peak.MARGIN:.0%}) at {in_runs(rest)}" if len(rest) else ""
        rows += [
            ("best", f"the {theme}s are most distinct at rank {result.rank_min}{others}"),
            ("separation", f"{score[ranks == result.rank][0]:.3f}, where random groups would get 0"),
        ]
        if result.rank != result.rank_min:
            rows.append(("chosen", f"{result.rank}, because {WHY_NOT_THE_PEAK[theme]}"))
    elif result.rank == 1:
        rows.append(("separation", f"{score.max():.3f} at best; separate {theme}s need {params['least_score']:g}"))
    found = {0: f"no {theme}s", 1: f"one {theme}"}.get(result.rank, f"{result.rank} {theme}s")
    if len(result.levels) > 1:
        found += f", with {result.levels[1]} sub{theme}s"
    return Summary(f"Rank {result.rank} ({params['model']}, by themes): {found}", rows)
