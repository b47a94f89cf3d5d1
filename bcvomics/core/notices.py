"""How the package speaks to its user: notices, one logger and one warning class.

Every message is plain text that names its options as Python spells them: `whiten=True` with a value, and max_rank,
`ranks` or sep= without. `OPTION` finds them, so that programs get them as data and the shell can spell them as flags.
A user's own text must be quoted, as by `repr`, and is then left alone.
"""

import ast
import inspect
import json
import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

logger = logging.getLogger("bcvomics")

_PACKAGE = str(Path(__file__).parents[1])

QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_INNER = rf"""(?:{QUOTED}|[^'"()\[\]{{}}])*"""
_SETTING = (
    rf"[a-z_]+=(?:{QUOTED}|\[{_INNER}\]|\({_INNER}\)|\{{{_INNER}\}}|True|False|None|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?)"
)
# Quotations and calls of functions match too, but in no group, so that nothing inside them is taken for an option.
OPTION = re.compile(
    rf"{QUOTED}|\w\({_INNER}\)|(?<![\w./-])(?:(?P<settings>{_SETTING}(?:, {_SETTING})*)"
    r"|(?P<name>`[a-z_]+`|[a-z_]+=(?:[\w.]*\w)?|[a-z]+(?:_[a-z]+)+(?![\w/(-]|\.\w)))"
)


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
        return remedies_in(self.text)

    def tolist(self) -> dict[str, Any]:
        """The notice in JSON's types. It has the name of NumPy's method, so one `default=` serves a whole result."""
        return {**vars(self), "concerns": list(self.concerns), "remedies": self.remedies}


def alert(kind: str, text: str, *, concerns: Iterable[Any] = ()) -> Notice:
    """A notice that needs action."""
    return Notice(kind, text, tuple(map(str, concerns)), urgent=True)


def remark(kind: str, text: str, *, concerns: Iterable[Any] = ()) -> Notice:
    """A notice for the summary alone."""
    return Notice(kind, text, tuple(map(str, concerns)))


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
    """The notices as one string, which any store keeps. Format 1 has each text in pieces, of which one is enough."""
    return json.dumps([{**vars(notice), "text": [[notice.text, None, None, None]]} for notice in notices])


def from_json(text: str) -> list[Notice]:
    """The notices that `to_json` was given."""
    return [
        Notice(each["kind"], "".join(piece[0] for piece in each["text"]), tuple(each["concerns"]), each["urgent"])
        for each in json.loads(text)
    ]


class BCVWarning(UserWarning):
    """Something about the data or the answer needs the user's attention. `notice` has it as data."""

    notice: Notice | None = None


def warn(notice: Notice | str) -> None:
    """Issue a `BCVWarning` that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    notice = notice if isinstance(notice, Notice) else alert("other", notice)
    warning = BCVWarning(notice.text)
    warning.notice = notice
    warnings.warn(warning, stacklevel=level)


def announce(notices: Iterable[Notice]) -> None:
    """Warn of the urgent ones."""
    for notice in notices:
        if notice.urgent:
            warn(notice)


@contextmanager
def collected() -> Iterator[list[Notice]]:
    """Issue no warnings. Once the block ends, the list has the notices of those that were held back."""
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", BCVWarning)
        yield notices
    notices += dict.fromkeys(notice for each in caught if (notice := getattr(each.message, "notice", None)))


def use(**options: Any) -> str:
    """Options to pass together, as a message names them."""
    return ", ".join(f"{name}={_literal(value)}" for name, value in options.items())


def named(option: str) -> str:
    """An option without a value. One that is an ordinary word is marked."""
    return option if "_" in option else f"`{option}`"


def remedies_in(text: str) -> list[dict[str, Any]]:
    """Each set of options that the text names with their values."""
    calls: list[Any] = [
        ast.parse(f"f({each['settings']})", mode="eval") for each in OPTION.finditer(text) if each["settings"]
    ]
    return [{each.arg: ast.literal_eval(each.value) for each in call.body.keywords} for call in calls]


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        items = ", ".join(map(_literal, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)


def some(items: Sequence[Any], most: int = 5) -> str:
    """The first few items as text, with a count of the rest."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def count(number: int, noun: str) -> str:
    """A number with its noun, such as '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
