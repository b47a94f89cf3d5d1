"""Readers for the files that users bring."""

from ._formats import holds_a_matrix
from ._read import read
from .documents.corpus import read_corpus

__all__ = ["holds_a_matrix", "read", "read_corpus"]
