"""How flags are spelled and their values read."""

import argparse
from collections.abc import Iterable
from typing import Any


def flag(name: str) -> str:
    """The flag of a Python argument."""
    return f"--{name.replace('_', '-')}"


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


def names(text: str) -> list[str]:
    """A list that is separated by commas."""
    return [part.strip() for part in text.split(",")]


def name_or_none(text: str) -> str | None:
    """A name, or None for the word none."""
    return None if text.lower() == "none" else text
