"""Readers for the files that users bring."""

from ._corpus import read_corpus
from ._read import read

__all__ = ["read", "read_corpus"]
