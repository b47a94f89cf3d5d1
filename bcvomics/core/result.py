"""The outcome of a run, and the form in which it is stored."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from .answer import source_summary, summary, theme_summary
from .answer.outcome import Outcome
from .answer.summary import Summary
from .notices import Notice, from_json, remark, to_json

FORMAT_VERSION = 1
_SUMMARIES = {"themes": theme_summary.summarise, "sources": source_summary.summarise}
# Release 0.1.0 stored sentences only. These openings identify the kinds that a plot shows.
_KINDS_BY_OPENING = {"The knee depends": "knee_depends_on_range"}


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outcome):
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
    notices
        The same as data: each has a `kind`, its `text`, the names that it `concerns`, and `remedies` as options.
    levels
        `[rank]`, or `[rank, finer]` where held-out data supports subthemes, or minor sources.
    """

    def to_frame(self) -> pd.DataFrame:
        """The curves as a table indexed by rank, with columns `error`, `se` and `train_error`."""
        columns = {"error": self.error, "se": self.se, "train_error": self.train_error}
        return pd.DataFrame(columns, index=pd.Index(self.ranks, name="rank"))

    def __repr__(self) -> str:
        headline, facts = self._summary()
        rows = [f"  {name:<11} {value}" for name, value in facts]
        notes = [textwrap.fill(note, 100, initial_indent="  * ", subsequent_indent="    ") for note in self.notes]
        return "\n".join([headline, *rows, *notes])

    def _repr_html_(self) -> str:
        headline, facts = self._summary()
        cell = '<{0} style="text-align:left; padding-right:1em">{1}</{0}>'.format
        rows = "".join(f"<tr>{cell('th', name)}{cell('td', html.escape(text))}</tr>" for name, text in facts)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        # The class keeps MathJax from reading a dollar sign in a user's names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(headline)}</b>'
            f"<table>{rows}</table><ul>{notes}</ul></div>"
        )

    def _summary(self) -> Summary:
        return _SUMMARIES.get(self.params.get("aim", ""), summary.summarise)(self)


def with_notices(result: Result, notices: Iterable[Notice]) -> Result:
    """The result with these notices, and their texts as its notes."""
    notices = tuple(notices)
    return replace(result, notices=notices, notes=[notice.text for notice in notices])


def to_stored(result: Result) -> dict[str, Any]:
    """The result in types that survive h5ad and zarr."""
    stored = {field.name: getattr(result, field.name) for field in fields(result)}
    texts = {"notes": np.array(result.notes, dtype=object), "notices": to_json(result.notices)}
    return {**stored, **texts, "format_version": FORMAT_VERSION}


def from_stored(stored: Mapping[str, Any]) -> Result:
    """The result that `to_stored` gave, after any round trip through a file."""
    values = plain_values(stored)
    require_readable(values["format_version"], "result")
    values = {field.name: values[field.name] for field in fields(Result) if field.name in values}
    values["params"].setdefault("aim", "predict")
    notes = [str(note) for note in values["notes"]]
    notices = from_json(values["notices"]) if "notices" in values else map(_notice_from_sentence, notes)
    return Result(**{**values, "notes": notes, "notices": tuple(notices)})


def require_readable(version: Any, what: str) -> None:
    """Refuse a record from a later format."""
    if (version := int(np.asarray(version))) > FORMAT_VERSION:
        raise ValueError(
            f"This {what} is stored in format {version}, and this bcvomics reads up to {FORMAT_VERSION}. "
            "Upgrade bcvomics."
        )


def _notice_from_sentence(note: str) -> Notice:
    return remark(
        next((kind for opening, kind in _KINDS_BY_OPENING.items() if note.startswith(opening)), "other"), note
    )


def plain_values(value: Any, key: str = "") -> Any:
    """Python scalars, short lists and NumPy arrays, in place of what a file or a lazy reader returns."""
    if isinstance(value, Mapping):
        return {key: plain_values(each, key) for key, each in value.items()}
    if value is None or isinstance(value, str):
        return value
    array = np.asarray(value)
    return (
        array.tolist() if array.ndim == 0 or key in ("shape", "folds", "covariates", "strengths", "spectrum") else array
    )
