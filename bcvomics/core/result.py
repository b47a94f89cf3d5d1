"""The outcome of a run, and the form in which it is stored."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .aims import DEFAULT_AIM, aim_of
from .notices import Notice, from_json, remark, to_json

FORMAT_VERSION = 1
FIRM = 0.8
HOW_TO_MEASURE = "for a range, pass n_resamples=20"
_COLUMN_NOUNS = {"documents": "terms", "people": "items"}


class Description(NamedTuple):
    """A result in words. The summary, the shell and the report only render these.

    The summary has the `title`, what was `found` if the rank alone does not say it, and the `facts`. The report has
    the `question` as a heading, the `subject` (the rows, if it is empty) with its `answer`, and the `caption` of
    the curve. Plots call what is counted a `noun`.
    """

    title: str
    question: str
    answer: str
    noun: str
    caption: str
    facts: dict[str, str]
    found: str = ""
    subject: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How far the count would move in a new sample of the same size, judged from random halves of the rows.

    Attributes
    ----------
    rank
        The count in all of the rows.
    counts
        The count in each resample.
    agreement
        The share of those that equal `rank`.
    interval
        Two whole numbers, which should hold the count of a new sample nine times in ten.
    """

    rank: int
    counts: np.ndarray
    agreement: float
    interval: tuple[int, int]

    @classmethod
    def of(cls, rank: int, counts: np.ndarray) -> "Stability":
        """That of a count, given those of its resamples."""
        # A half is one standard deviation from the whole, and a new sample root 2. So 1% and 99% give 5% and 95%.
        low, high = (int(np.quantile(counts, share, method="nearest")) + _lean(rank, counts) for share in (0.01, 0.99))
        # If most halves miss a component, it is near the threshold, however well they agree.
        least = int(np.median(counts) < rank)
        return cls(rank, counts, float(np.mean(counts == rank)), (min(low, rank - least), max(high, rank + least)))

    @property
    def lean(self) -> int:
        """How many fewer components a typical half shows. The interval allows for that."""
        return _lean(self.rank, self.counts)

    @property
    def is_firm(self) -> bool:
        """Whether four resamples in five agree with the count, and the interval is within one of it."""
        return self.agreement >= FIRM and max(abs(end - self.rank) for end in self.interval) <= 1

    def tolist(self) -> dict[str, Any]:
        """In JSON's types. It has the name of NumPy's method, so one `default=` serves a whole result."""
        return {**vars(self), "counts": self.counts.tolist(), "interval": list(self.interval), "is_firm": self.is_firm}

    def __repr__(self) -> str:
        return "{} in {:.0%} of resamples; {} to {}".format(self.rank, self.agreement, *self.interval)


def _lean(rank: int, counts: np.ndarray) -> int:
    return max(int(rank - np.median(counts)), 0)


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
        The options as resolved, the `shape` that they ran on, the `version` that ran, and its `methods` in words.
    converged
        Whether each fit converged, hold-outs x ranks.
    notes
        What to know about the data and the answer, as printed in the summary.
    notices
        The same as data: each has a `kind`, its `text`, the names that it `concerns`, and `remedies` as options.
    levels
        `[rank]`, or `[rank, finer]` where held-out data supports subthemes, or more sources than the main ones.
    stability
        How sure `rank` is, if the run had `n_resamples`; otherwise `None`.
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
    notices: tuple[Notice, ...] = ()
    levels: list[int] = field(default_factory=list)
    stability: Stability | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", [int(self.rank), *map(int, self.levels[1:])])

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
            f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(headline).replace(chr(10), "<br>")}</b>'
            f"<table>{rows}</table><ul>{notes}</ul></div>"
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        described = describe(self)
        headline = f"Rank {self.rank} ({described.title})" + f": {described.found}" * bool(described.found)
        headline = headline if self.stability is None else f"{verdict(self)}\n{headline}"
        return headline, [("data", about_the_data(self.params)), *evidence(self).items()]


def describe(result: Result) -> Description:
    """The result in the words of its aim."""
    return aim_of(result.params).describe(result)


def verdict(result: Result) -> str:
    """The answer in one sentence, with its range and whether it is firm if that was measured."""
    described, params = describe(result), result.params
    subject = described.subject or f"These {params['shape'][0]:,} {params.get('rows', 'observations')}"
    if (stability := result.stability) is None:
        return f"{subject} {described.answer}."
    is_firm, would = ("firm", "should") if stability.is_firm else ("not firm", "could")
    span = _span(*stability.interval)
    return f"{subject} {described.answer}; that count is {is_firm}, and a new sample of this size {would} give {span}."


def evidence(result: Result) -> dict[str, str]:
    """The facts behind the answer, by name."""
    return describe(result).facts | {"stability": _about_stability(result)}


def _about_stability(result: Result) -> str:
    params, rank = result.params, result.rank
    if result.stability is None:
        is_possible = "n_resamples" not in params and params["folds"] != "explicit"
        return f"not measured; {HOW_TO_MEASURE}" if is_possible else "not measured"
    counts, rows = result.stability.counts, params.get("rows", "observations")
    others = counts[counts != rank]
    text = f"{len(counts) - len(others) or 'none'} of {len(counts)} random halves of the {rows} gave {rank}"
    if not len(others):
        return text
    text += f"; {'the others' if len(others) < len(counts) else 'they'} gave {_span(others.min(), others.max())}"
    return text + ". Halves tend to show less, and the range allows for that" * bool(result.stability.lean)


def _span(low: int, high: int) -> str:
    return f"{low} to {high}" if low < high else str(low)


def about_the_data(params: Mapping[str, Any]) -> str:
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
    return ", ".join(steps)


def by_the_rule(result: Result) -> int:
    """The rank that the run's rule read from the curve. The spectrum can leave `result.rank` below it."""
    return getattr(result, f"rank_{result.params['rule']}")


def with_notices(result: Result, notices: Iterable[Notice]) -> Result:
    """The result with these notices, and their texts as its notes."""
    notices = tuple(notices)
    return replace(result, notices=notices, notes=[notice.text for notice in notices])


def to_stored(result: Result) -> dict[str, Any]:
    """The result in types that survive h5ad and zarr."""
    stored = {each.name: getattr(result, each.name) for each in fields(result)}
    texts = {"notes": np.array(result.notes, dtype=object), "notices": to_json(result.notices)}
    if stability := stored.pop("stability"):
        stored["stability"] = {
            "counts": stability.counts,
            "agreement": stability.agreement,
            "interval": np.array(stability.interval),
        }
    return {**stored, **texts, "format_version": FORMAT_VERSION}


def from_stored(stored: Mapping[str, Any]) -> Result:
    """The result that `to_stored` gave, after any round trip through a file."""
    values = plain_values(stored)
    require_readable(values["format_version"], "result")
    values = {each.name: values[each.name] for each in fields(Result) if each.name in values}
    values["params"].setdefault("aim", DEFAULT_AIM)
    notes = [str(note) for note in values["notes"]]
    notices = from_json(values["notices"]) if "notices" in values else [remark("other", note) for note in notes]
    if (kept := values.get("stability")) is not None:
        low, high = map(int, kept["interval"])
        values["stability"] = Stability(values["rank"], kept["counts"], kept["agreement"], (low, high))
    return Result(**{**values, "notes": notes, "notices": tuple(notices)})


def require_readable(version: Any, what: str) -> None:
    """Refuse a record from a later format."""
    if (version := int(np.asarray(version))) > FORMAT_VERSION:
        raise ValueError(
            f"This {what} is stored in format {version}, and this bcvomics reads up to {FORMAT_VERSION}. "
            "Upgrade bcvomics."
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
