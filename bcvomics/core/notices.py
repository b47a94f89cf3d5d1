"""How the package speaks to its user: one logger, one warning class."""

import inspect
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

logger = logging.getLogger("bcvomics")

_PACKAGE = str(Path(__file__).parents[1])


class BCVWarning(UserWarning):
    """Something about the data or the answer needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `BCVWarning` that points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BCVWarning, stacklevel=level)


def some(items: Sequence[Any], most: int = 5) -> str:
    """The first few items as text, with a count of the rest."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
