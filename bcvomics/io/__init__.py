"""Readers for the files that users bring."""

from ._corpus import read_corpus
from ._formats import holds_a_matrix
from ._read import read

__all__ = ["holds_a_matrix", "read", "read_corpus"]
