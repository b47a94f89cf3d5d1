"""The number of groups into which the variables fall: topics for NMF, and scales for PCA."""

from .steps import run

__all__ = ["run"]
