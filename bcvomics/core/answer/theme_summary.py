"""The summary of a count of themes."""

from .summary import summarise

__all__ = ["summarise"]
