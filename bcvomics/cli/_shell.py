"""The options that a command was given, and how a message's options are spelled as its flags."""

import argparse
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from ..core.notices import OPTION, QUOTED, remedies_in

Flags = Mapping[str, argparse.Action]
_SHORTER = {"groupby": "by"}
# What a Python user does with a function, the shell does with an option or a command.
_PHRASES = {
    r" (?:in|to) bcv\.(?:read|text\.vectorize|tl\.rank)\b(?:, or .*?(?=\.(?: |$)))?": "",
    r" In Python, .*?\.(?= |$)": "",
    r"(?:bcv\.pp\.)?recipe_([a-z]+)\b(?!\()": r'recipe="\1"',
    r"adata\.X = np\.expm1\(adata\.X\)": 'unlog="log1p"',
    r"adata\.X = np\.expm1\(adata\.X \* np\.log\(2\)\)": 'unlog="log2p1"',
    r"adata\.X = (\d+) \*\* adata\.X": r'unlog="log\1"',
    r"set adata\.X = adata\.layers\[(.*?)\]\.copy\(\)": r"pass layer=\1",
    r"use adata\.raw\.to_adata\(\)": "pass use_raw=True",
    r"adata\.to_memory\(\)": "backed=False",
    r"adata\.T\b": "transpose=True",
    r"call scanpy\.pp\.filter_cells\(adata, min_counts=1\) first": "pass min_counts=1",
    r"call scanpy\.pp\.filter_cells\(adata, min_genes=1\)": "take them out of the input",
    r"bcv\.text\.vectorize(?= on)|bcvomics\.text\.read_corpus": "bcvomics topics",
    r"bcvomics\.read\b": "bcvomics rank",
    r"Run bcv\.tl\.factorize\(\w+, key=.*?\)(?: again)?\.": "Make the file again with this release and --scores s.csv.",
    r'Pass layer="\w+", which has them': "Leave out --recipe",
    r"True, False or a line": "yes, no or a line",
    r"None, a function of one word,": "none",
}


class Given(dict[str, Any]):
    """The options of one `command`, by their Python names. Any that has no value or default is absent."""

    def __init__(self, command: str, flags: Flags, **options: Any) -> None:
        super().__init__(options)
        self.command, self.flags = command, flags

    def among(self, *names: str) -> dict[str, Any]:
        """Those of the named options that are present."""
        return {name: self[name] for name in names if name in self}

    def refuse(self, names: Iterable[str], why: str) -> None:
        """Raise if any of these is present. The reason follows its flag."""
        if present := self.among(*names):
            raise ValueError(f"{flag(min(present))} {why}")

    def spelled(self, message: str) -> str:
        """The message in the flags of this command."""
        return for_the_shell(message, self.flags)


def flag(name: str) -> str:
    """The flag of a Python argument."""
    return f"--{name.replace('_', '-')}"


def for_the_shell(message: str, flags: Flags) -> str:
    """The message with `whiten=True` as `--whiten`, `folds=(5, 5)` as `--folds 5x5`, and so on."""

    def spelled(match: re.Match[str]) -> str:
        if match["settings"]:
            return typed(remedies_in(match[0])[0], flags) or f"{match[0]} (in Python)"
        name = (match["name"] or "").strip("`").partition("=")[0]
        if (own := flag(_SHORTER.get(name, name))) in flags and name:
            return own
        return f"{match[0]} (in Python)" if name and name != match[0] else match[0]

    return OPTION.sub(spelled, _without_functions(message))


def first_remedy(message: str, flags: Flags) -> str:
    """The first options that the message names with their values, as they are typed, if this command has them."""
    return next(filter(None, (typed(options, flags) for options in remedies_in(_without_functions(message)))), "")


def typed(options: Mapping[str, Any], flags: Flags) -> str:
    """The flags for these options, or nothing if this command lacks one."""
    words = [_with_value(name, value, flags) for name, value in options.items()]
    return " ".join(words) if all(words) else ""


def _without_functions(message: str) -> str:
    for phrase, instead in _PHRASES.items():
        pattern = re.compile(f"(?:{phrase})|(?P<quoted>{QUOTED})")
        message = pattern.sub(lambda match, instead=instead: match["quoted"] or match.expand(instead), message)  # type: ignore[misc]
    return message


def _with_value(name: str, value: Any, flags: Flags) -> str:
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
