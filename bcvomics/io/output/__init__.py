"""Writing files: whole or not at all."""

from .atomic import atomic_path
from .csv import write_csv
from .h5ad import write_h5ad

__all__ = ["atomic_path", "write_csv", "write_h5ad"]
