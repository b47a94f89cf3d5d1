"""Sentences whose options stay data, so that Python and the shell can each spell them in their own way.

Build one with `say("Try ", use(whiten=True), ".")` or with `+`. An f-string would keep only the Python spelling.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple


class Part(NamedTuple):
    """A piece of a sentence, as Python users read it.

    In the shell it becomes the flags for `options`, the flag for `name`, or the parts in `shell`, whichever is set.
    """

    python: str
    options: dict[str, Any] | None = None
    name: str | None = None
    shell: "tuple[Part, ...] | None" = None


class Wording(str):
    """The Python spelling as a string, which remembers its parts. It may be the message of any exception."""

    parts: tuple[Part, ...]

    def __new__(cls, parts: Iterable[Part]) -> "Wording":  # noqa: D102
        parts = tuple(parts)
        wording = super().__new__(cls, "".join(part.python for part in parts))
        wording.parts = parts
        return wording

    def __getnewargs__(self) -> tuple[Any]:
        return (self.parts,)

    def __add__(self, other: str) -> "Wording":
        return say(self, other)

    def __radd__(self, other: str) -> "Wording":
        return say(other, self)

    @property
    def plain(self) -> str:
        """The text as an ordinary string, which h5ad and zarr can store."""
        return "".join(part.python for part in self.parts)


def say(*pieces: str) -> Wording:
    """The pieces one after the other."""
    return Wording(part for each in pieces for part in (each.parts if isinstance(each, Wording) else [Part(str(each))]))


def joined(separator: str, pieces: Iterable[str]) -> Wording:
    """As `separator.join(pieces)`."""
    return say(*[each for piece in pieces for each in (separator, piece)][1:])


def use(**options: Any) -> Wording:
    """Options to pass together: `whiten=True`, or `--whiten`. The values must suit JSON."""
    return Wording([Part(", ".join(f"{name}={_literal(value)}" for name, value in options.items()), options=options)])


def echo(**options: Any) -> Wording:
    """Options as the user gave them, for a message to refer to."""
    return Wording([Part(", ".join(f"{name}={value!r}" for name, value in options.items()), options=options)])


def named(name: str, after: str = "") -> Wording:
    """An option without a value: `max_rank`, or `--max-rank`. `after`, such as "=", follows it in Python alone."""
    return Wording([Part(name + after, name=name)])


def either(python: str, shell: str) -> Wording:
    """A phrase that differs altogether between the two, such as a function and a command."""
    return Wording([Part(str(python), shell=say(shell).parts)])


def wording_of(error: BaseException) -> Wording:
    """The message of an exception or a warning, with its parts if it has any."""
    return error.args[0] if len(error.args) == 1 and isinstance(error.args[0], Wording) else say(str(error))


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        items = ", ".join(map(_literal, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)
