"""Spell a message's options as the flags of the command that is running."""

import argparse
import shlex
from collections.abc import Mapping
from typing import Any

from ..core.wording import Part, say
from ._values import flag

Flags = Mapping[str, argparse.Action]
_SHORTER = {"groupby": "by"}


def for_the_shell(message: str, flags: Flags) -> str:
    """The message with `whiten=True` as `--whiten`, `folds=(5, 5)` as `--folds 5x5`, and so on."""
    return "".join(_spelled(part, flags) for part in say(message).parts)


def first_remedy(message: str, flags: Flags) -> str:
    """The first options that the message names with their values, as they are typed, if this command has them."""
    for part in say(message).parts:
        for each in part.shell or [part]:
            if each.options and all(words := [_with_value(name, value, flags) for name, value in each.options.items()]):
                return " ".join(words)
    return ""


def _spelled(part: Part, flags: Flags) -> str:
    if part.shell is not None:
        return "".join(_spelled(each, flags) for each in part.shell)
    if part.options is not None:
        words = [_with_value(name, value, flags) for name, value in part.options.items()]
    elif part.name is not None:
        own = flag(_SHORTER.get(part.name, part.name))
        words = [own if own in flags else ""]
    else:
        return part.python
    return " ".join(words) if all(words) else f"{part.python} (in Python)"


def _with_value(name: str, value: Any, flags: Flags) -> str:
    """The flag as it is typed, or nothing if this command lacks it."""
    if flag(name) not in flags:
        return ""
    if flags[flag(name)].nargs == 0:
        switch = flag(name if value else f"no_{name}")
        return switch if switch in flags else ""
    if isinstance(value, list | tuple):
        text = ("x" if name == "folds" else ",").join(map(str, value))
    elif value is None or isinstance(value, bool):
        text = {None: "none", True: "yes", False: "no"}[value]
    else:
        text = str(value).replace("\t", r"\t")
    looks_like_a_flag = text.startswith("-") and not text[1:2].isdigit()
    return f"{flag(name)}{'=' if looks_like_a_flag else ' '}{shlex.quote(text)}"
