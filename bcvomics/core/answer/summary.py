"""The headline and the table with which a result prints."""

from typing import Any, NamedTuple

import numpy as np

from .outcome import Outcome

_COLUMN_NOUNS = {"documents": "terms", "people": "items"}
_RULE_NAMES = {"1se": "one standard error", "min": "minimum", "knee": "knee"}


class Summary(NamedTuple):
    """A headline, and rows of a name and a text."""

    headline: str
    rows: list[tuple[str, str]]


def data_row(params: dict[str, Any]) -> tuple[str, str]:
    """What was scored, and how it was prepared."""
    (m, n), rows = params["shape"], params.get("rows", "observations")
    steps = [f"{m:,} {rows} x {n:,} {'variables' if params.get('obsm') else _COLUMN_NOUNS.get(rows, 'variables')}"]
    steps += [f"{key} {params[key]!r}" for key in ("layer", "obsm") if params.get(key)]
    steps += [
        word for key, word in (("use_raw", ".raw"), ("whiten", "whitened"), ("rotate", "rotated")) if params.get(key)
    ]
    if params.get("obs_mask") is not None:
        steps.append(f"chosen from {len(params['obs_mask']):,} {rows}")
    if params.get("covariates"):
        steps.append(f"without the effects of {', '.join(map(repr, params['covariates']))}")
    if params.get("n_groups"):
        by = f" by {params['groups']!r}" if params.get("groups") else ""
        steps.append(f"held out in {params['n_groups']:,} whole groups{by}")
    return "data", ", ".join(steps)


def by_the_rule(result: Outcome) -> int:
    """The rank that the run's rule read from the curve. The spectrum can leave `result.rank` below it."""
    return getattr(result, f"rank_{result.params['rule']}")


def summarise(result: Outcome) -> Summary:
    """The summary of a curve of held-out errors."""
    params, ranks = result.params, result.ranks
    folds = params["folds"] if isinstance(params["folds"], str) else "{} x {} folds".format(*params["folds"])
    at_choice = result.error[np.searchsorted(ranks, result.rank)]
    share = f", {at_choice / result.error[0]:.1%} of rank {ranks[0]}'s" if result.error[0] > 0 else ""
    favourites = ranks[result.holdout_error.argmin(axis=1)]
    holdouts = f"{len(result.holdout_error):,} ({folds}), residual {params['residual']}, {params['loss']} loss"
    rows = [
        data_row(params),
        ("hold-outs", holdouts),
        ("ranks", f"{len(ranks)} tried, from {ranks[0]} to {ranks[-1]}"),
        ("predictive", f"{result.rank_1se} within one standard error, {result.rank_min} at the minimum"),
        *_second_opinion(result),
        ("spread", f"single hold-outs have their minimum at {favourites.min()} to {favourites.max()}"),
        ("error", f"{at_choice:.4g} per held-out entry{share}"),
    ]
    if params.get("aim") == "detect":
        return Summary(f"Rank {result.rank} ({params['model']}, the components that stand above the noise)", rows)
    if result.rank != by_the_rule(result):
        return Summary(
            f"Rank {result.rank} ({params['model']}, the components that stand apart from shared noise)", rows
        )
    return Summary(f"Rank {result.rank} ({params['model']}, by the {_RULE_NAMES[params['rule']]} rule)", rows)


def _second_opinion(result: Outcome) -> list[tuple[str, str]]:
    if result.params.get("aim") != "detect":
        return [("knee", f"{result.rank_knee} (the broad structure)")]
    if result.rank < by_the_rule(result):
        return [("spectrum", f"the noise in the whole matrix is cleared by only {result.rank}")]
    return []
