"""Real and simulated data to try the method on."""

from ._classic3 import classic3, classic3_synthetic
from ._examples import golub, pbmc, simulate, swedish_sat

__all__ = ["classic3", "classic3_synthetic", "golub", "pbmc", "simulate", "swedish_sat"]
