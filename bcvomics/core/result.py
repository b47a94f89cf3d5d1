"""The outcome of a run, and the form in which it is stored."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

FORMAT_VERSION = 1
_RULE_NAMES = {"1se": "one standard error", "min": "minimum", "knee": "knee"}


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The chosen rank and the evidence for it. Print it for a summary.

    Attributes
    ----------
    rank
        The choice under the `rule` that was asked for.
    rank_min, rank_1se, rank_knee
        Each rule's choice.
    ranks
        The ranks tried, ascending.
    error
        Held-out loss per held-out entry at each rank, pooled over the hold-outs.
    se
        Standard error of each rank's paired difference from the minimum. Hold-outs overlap, so it is a guide and not
        an interval. With one hold-out it is zero.
    holdout_error
        Loss per entry, hold-outs x ranks.
    train_error
        The naive curve: loss per entry on the retained data.
    params
        The options as resolved, and the `shape` that they ran on.
    converged
        Whether each fit converged, hold-outs x ranks.
    notes
        What to know about the data and the answer, as printed in the summary.
    """

    rank: int
    rank_min: int
    rank_1se: int
    rank_knee: int
    ranks: np.ndarray
    error: np.ndarray
    se: np.ndarray
    holdout_error: np.ndarray
    train_error: np.ndarray
    params: dict[str, Any]
    converged: np.ndarray
    notes: list[str]

    def to_frame(self) -> pd.DataFrame:
        """The curves as a table indexed by rank, with columns `error`, `se` and `train_error`."""
        columns = {"error": self.error, "se": self.se, "train_error": self.train_error}
        return pd.DataFrame(columns, index=pd.Index(self.ranks, name="rank"))

    def __repr__(self) -> str:
        rows = [f"  {name:<11} {value}" for name, value in self._summary_rows()]
        notes = [textwrap.fill(note, 100, initial_indent="  * ", subsequent_indent="    ") for note in self.notes]
        return "\n".join([self._headline(), *rows, *notes])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>" for name, text in self._summary_rows()
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        # The class keeps MathJax from reading a dollar sign in a user's names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(self._headline())}</b>'
            f"<table>{rows}</table><ul>{notes}</ul></div>"
        )

    def _headline(self) -> str:
        return f"Rank {self.rank} ({self.params['model']}, by the {_RULE_NAMES[self.params['rule']]} rule)"

    def _summary_rows(self) -> list[tuple[str, str]]:
        params, (m, n) = self.params, self.params["shape"]
        steps = [f"{key} {params[key]!r}" for key in ("layer", "obsm") if params.get(key)]
        steps += ["whitened"] * params["whiten"] + ["rotated"] * params["rotate"]
        folds = params["folds"] if isinstance(params["folds"], str) else "{} x {} folds".format(*params["folds"])
        at_choice = self.error[np.searchsorted(self.ranks, self.rank)]
        share = f", {at_choice / self.error[0]:.1%} of rank {self.ranks[0]}'s" if self.error[0] > 0 else ""
        favourites = self.ranks[self.holdout_error.argmin(axis=1)]
        return [
            ("data", ", ".join([f"{m:,} observations x {n:,} variables", *steps])),
            (
                "hold-outs",
                f"{len(self.holdout_error):,} ({folds}), residual {params['residual']}, {params['loss']} loss",
            ),
            ("ranks", f"{len(self.ranks)} tried, from {self.ranks[0]} to {self.ranks[-1]}"),
            ("predictive", f"{self.rank_1se} within one standard error, {self.rank_min} at the minimum"),
            ("knee", f"{self.rank_knee} (the broad structure)"),
            ("spread", f"single hold-outs have their minimum at {favourites.min()} to {favourites.max()}"),
            ("error", f"{at_choice:.4g} per held-out entry{share}"),
        ]


def to_stored(result: Result) -> dict[str, Any]:
    """The result in types that survive h5ad and zarr."""
    stored = {field.name: getattr(result, field.name) for field in fields(result)}
    return {**stored, "notes": np.array(result.notes, dtype=object), "format_version": FORMAT_VERSION}


def from_stored(stored: Mapping[str, Any]) -> Result:
    """The result that `to_stored` gave, after any round trip through a file."""
    if (version := _plain(stored["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"This result is stored in format {version}, and this bcvomics reads up to {FORMAT_VERSION}. "
            "Upgrade bcvomics."
        )
    values: dict[str, Any] = {field.name: _plain(stored[field.name]) for field in fields(Result)}
    params = values["params"]
    for key in ("shape", "folds"):
        params[key] = params[key].tolist() if isinstance(params[key], np.ndarray) else params[key]
    return Result(**{**values, "notes": [str(note) for note in values["notes"]]})


def _plain(value: Any) -> Any:
    """Python scalars and NumPy arrays, in place of what a file or a lazy reader returns."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if value is None or isinstance(value, str):
        return value
    array = np.asarray(value)
    return array.item() if array.ndim == 0 else array
