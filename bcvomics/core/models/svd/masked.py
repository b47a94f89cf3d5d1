"""The masked solver of the SVD and PCA."""

from dataclasses import dataclass

import numpy as np

from ...jobs.job import Settings
from ...linalg.rough import leading_directions
from ..masked.fit import MaskedMatrix, Product, Residual

_EXACT_SVD_OPERATIONS = 3e5


@dataclass(frozen=True)
class LeastSquares:
    """Least squares on the filled matrix."""

    settings: Settings

    def extend(self, cells: MaskedMatrix, fit: Product, rng: np.random.Generator) -> Product:  # noqa: D102
        residual = Residual(cells, fit)
        vector = leading_directions(residual.dot, residual.tdot, cells.block.shape[1], rng)[:, :1]
        return fit.plus(residual.dot(vector)[:, 0], vector[:, 0])

    def step(self, cells: MaskedMatrix, fit: Product, rank: int) -> Product:
        """An exact truncated SVD where that is cheap, and otherwise one step of subspace iteration."""
        (m, n), fixed = cells.block.shape, int(self.settings.centred)
        along = cells.direction[:, None][:, :fixed]
        if m * n * min(m, n) <= _EXACT_SVD_OPERATIONS:
            filled = np.vstack([slab for _, slab in cells.filled(fit)])
            mean = along.T @ filled / (cells.direction @ cells.direction)
            u, s, vt = np.linalg.svd(filled - along @ mean, full_matrices=False)
            return Product(np.hstack((along, u[:, :rank] * s[:rank])), np.vstack((mean, vt[:rank])))

        basis = np.linalg.qr(fit.right[fixed:].T)[0]
        left, sums = np.hstack((along, -along @ (fit.right[:fixed] @ basis))), np.zeros_like(fit.right)
        for rows, slab in cells.filled(fit):
            left[rows, fixed:] += slab @ basis
            sums += left[rows].T @ slab
        gram = left.T @ left
        lengths = np.sqrt(np.diag(gram))[:, None]
        lengths[lengths == 0] = 1
        return Product(left, np.linalg.pinv(gram / lengths / lengths.T, hermitian=True) @ (sums / lengths) / lengths)
