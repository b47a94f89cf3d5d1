"""The number of non-negative sources that are mixed in the rows."""

from .steps import run

__all__ = ["run"]
