"""How the package speaks to its user: notices, one logger and one warning class."""

import inspect
import json
import logging
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .wording import Part, Wording, say

logger = logging.getLogger("bcvomics")

_PACKAGE = str(Path(__file__).parents[1])


@dataclass(frozen=True)
class Notice:
    """One thing to know about the data or the answer.

    Attributes
    ----------
    kind
        A fixed name, such as `"uneven_noise"`, by which programs can tell it.
    text
        The sentences, for people.
    concerns
        The names of the columns, rows or groups that it is about.
    urgent
        Whether it needs action, and so is also issued as a warning.
    """

    kind: str
    text: str
    concerns: tuple[str, ...] = ()
    urgent: bool = False

    @property
    def remedies(self) -> list[dict[str, Any]]:
        """The options that the text names. Each entry is one set of keyword arguments."""
        return [part.options for part in say(self.text).parts if part.options is not None]

    def tolist(self) -> dict[str, Any]:
        """The notice in JSON's types. It has the name of NumPy's method, so one `default=` serves a whole result."""
        return {**vars(self), "text": say(self.text).plain, "concerns": list(self.concerns), "remedies": self.remedies}


def alert(kind: str, *pieces: str, concerns: Iterable[Any] = ()) -> Notice:
    """A notice that needs action."""
    return Notice(kind, say(*pieces), tuple(map(str, concerns)), urgent=True)


def remark(kind: str, *pieces: str, concerns: Iterable[Any] = ()) -> Notice:
    """A notice for the summary alone."""
    return Notice(kind, say(*pieces), tuple(map(str, concerns)))


def without_repeats(notices: Iterable[Notice]) -> list[Notice]:
    """Drop each alert about the very columns or rows that an earlier one named. Gaps are another matter."""
    kept, named = [], set()
    for notice in notices:
        comparable = notice.urgent and notice.concerns and notice.kind != "missing_values"
        if not (comparable and frozenset(notice.concerns) in named):
            kept.append(notice)
        if comparable:
            named.add(frozenset(notice.concerns))
    return kept


def to_json(notices: Iterable[Notice]) -> str:
    """The notices as one string, which any store keeps."""
    entries = [{**vars(notice), "text": say(notice.text).parts} for notice in notices]
    return json.dumps(entries, default=lambda number: number.tolist())


def from_json(text: str) -> list[Notice]:
    """The notices that `to_json` was given."""
    return [
        Notice(each["kind"], Wording(map(_part, each["text"])), tuple(each["concerns"]), each["urgent"])
        for each in json.loads(text)
    ]


def _part(stored: list[Any]) -> Part:
    python, options, name, shell = stored
    return Part(python, options, name, None if shell is None else tuple(map(_part, shell)))


class BCVWarning(UserWarning):
    """Something about the data or the answer needs the user's attention. `notice` has it as data."""

    notice: Notice | None = None


def warn(notice: Notice | str) -> None:
    """Issue a `BCVWarning` that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    notice = notice if isinstance(notice, Notice) else alert("other", notice)
    warning = BCVWarning(say(notice.text))
    warning.notice = notice
    warnings.warn(warning, stacklevel=level)


def announce(notices: Iterable[Notice]) -> None:
    """Warn of the urgent ones."""
    for notice in notices:
        if notice.urgent:
            warn(notice)


def some(items: Sequence[Any], most: int = 5) -> str:
    """The first few items as text, with a count of the rest."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """A number with its noun, such as '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
