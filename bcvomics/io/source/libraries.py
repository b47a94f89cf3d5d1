"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

_PACKAGES = {"docx": "python-docx"}


def optional(module: str, kind: str) -> Any:
    """The module, or an error that says how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ValueError(
            f"Reading {kind} needs {_PACKAGES.get(module, module)}; run pip install 'bcvomics[formats]'."
        ) from error
