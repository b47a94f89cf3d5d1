"""The headline and the table with which a result prints."""

from typing import Any, NamedTuple

import numpy as np

from ..models.table import MODELS
from ..notices import count
from .outcome import Outcome

_COLUMN_NOUNS = {"documents": "terms", "people": "items"}
_CHOSEN_AS = {
    "1se": "the lowest rank that predicts about as well as the best",
    "min": "the rank that predicts best",
    "knee": "the knee, where the curve bends",
}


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


def spread(result: Outcome) -> tuple[int, int]:
    """The lowest and the highest rank at which a single hold-out does best."""
    favourites = result.ranks[result.holdout_error.argmin(axis=1)]
    return int(favourites.min()), int(favourites.max())


def summarise(result: Outcome) -> Summary:
    """The summary of a curve of held-out errors."""
    params, ranks, detects = result.params, result.ranks, result.params.get("aim") == "detect"
    at_choice = result.error[np.searchsorted(ranks, result.rank)]
    share = f", or {at_choice / result.error[0]:.1%} of the error at rank {ranks[0]}" if result.error[0] > 0 else ""
    favoured = " to ".join(map(str, dict.fromkeys(spread(result))))
    nearly = f"; rank {result.rank_1se} is within one standard error of that" * (result.rank_1se != result.rank_min)
    rows = [
        data_row(params),
        ("hold-outs", _holdouts(len(result.holdout_error), params)),
        ("ranks", f"{len(ranks)} tried, from {ranks[0]} to {ranks[-1]}"),
        ("prediction", f"the held-out error is least at rank {result.rank_min}{nearly}"),
        ("spread", f"taken one at a time, the hold-outs do best at {favoured}"),
        ("error", f"{at_choice:.4g} for each held-out value{share}"),
    ]
    if not detects:
        rows.insert(4, ("knee", f"the curve bends most at rank {result.rank_knee}"))
    elif result.rank < by_the_rule(result):
        rows.insert(4, ("noise", f"only {result.rank} of those components can be told from noise"))
    if detects:
        chosen_as = "the components that stand above the noise"
    elif result.rank != by_the_rule(result):
        chosen_as = "the components that stand apart from shared noise"
    else:
        chosen_as = _CHOSEN_AS[params["rule"]]
    return Summary(f"Rank {result.rank} ({params['model']}, {chosen_as})", rows)


def _holdouts(number: int, params: dict[str, Any]) -> str:
    """What was held out. The residual and the loss are named only if the user chose them."""
    folds = params["folds"]
    if folds == "speckled":
        text = f"{count(number, 'set')} of scattered values"
    else:
        text = f"{count(number, 'block')} of rows and columns"
        text += " (from {} x {} folds)".format(*folds) if not isinstance(folds, str) else ""
    text += ", each predicted from the rest" if number > 1 else ", predicted from the rest"
    if params["residual"] != MODELS[params["model"]].residuals[0]:
        text += f", with the residual {params['residual']!r}"
    return text + ", scored by the Kullback-Leibler loss" * (params["loss"] == "kl")
