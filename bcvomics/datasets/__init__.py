"""Real and simulated data to try the method on."""

from ._classic3 import classic3, classic3_synthetic
from ._shipped import golub, pbmc, swedish_sat
from ._simulate import simulate

__all__ = ["classic3", "classic3_synthetic", "golub", "pbmc", "simulate", "swedish_sat"]
