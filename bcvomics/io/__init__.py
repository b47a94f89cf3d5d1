"""Readers for the files that users bring."""

from ._read import read
from .documents.corpus import read_corpus

__all__ = ["read", "read_corpus"]
