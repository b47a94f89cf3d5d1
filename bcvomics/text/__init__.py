"""From documents to a documents x terms AnnData."""

from ..io import read_corpus
from ._counts import from_counts, tfidf
from ._vectorize import vectorize

__all__ = ["from_counts", "read_corpus", "tfidf", "vectorize"]
