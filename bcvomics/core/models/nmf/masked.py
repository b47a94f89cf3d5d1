"""The masked solvers of NMF: one update of each factor for each filling of the hidden cells."""

import numpy as np

from ...jobs.job import Settings
from ..masked.fit import MaskedMatrix, MaskedSolver, Product, Residual
from . import nnls
from .kl import loosened
from .start import next_component

_SWEEPS = 4
_TINY = 1e-300


class _Frobenius:
    def extend(self, cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:
        residual = Residual(cells, fit)
        return fit.plus(*next_component(residual.dot, residual.tdot, cells.block.shape[1], rng))

    def step(self, cells: MaskedMatrix, fit: Product, rank: int) -> Product:
        left, sums, gram = np.empty_like(fit.left), np.zeros(fit.right.shape[::-1]), fit.right @ fit.right.T
        for rows, slab in cells.filled(fit):
            left[rows] = nnls.descend(np.ascontiguousarray(fit.left[rows].T), slab @ fit.right.T, gram, _SWEEPS).T
            sums += slab.T @ left[rows]
        return Product(left, nnls.descend(np.ascontiguousarray(fit.right), sums, left.T @ left, _SWEEPS))


class _KullbackLeibler(_Frobenius):
    def extend(self, cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:
        left, right = super().extend(cells, fit, rng)
        return Product(loosened(left.T).T, loosened(right))

    def step(self, cells: MaskedMatrix, fit: Product, rank: int) -> Product:
        left, sums = np.empty_like(fit.left), np.zeros_like(fit.right)
        for rows, slab in cells.filled(fit):
            pull = (slab / (fit.left[rows] @ fit.right + _TINY)) @ fit.right.T
            left[rows] = fit.left[rows] * pull / (fit.right.sum(axis=1) + _TINY)
            sums += left[rows].T @ (slab / (left[rows] @ fit.right + _TINY))
        return Product(left, fit.right * sums / (left.sum(axis=0)[:, None] + _TINY))


def non_negative_solver(settings: Settings) -> MaskedSolver:
    """The solver for the chosen loss."""
    return _KullbackLeibler() if settings.loss == "kl" else _Frobenius()
