"""The fits at ranks 1, 2, ..., each started from the one before and one new component."""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import numpy as np

from ...job import Loss
from ...linalg.eigen import Times, leading_directions
from ...matrix import blocks
from ...matrix.blocks import Block, by_density, is_mostly_full
from ...matrix.simd import LANES
from ...prepare import gaps as missing
from ...prepare.gaps import Pattern
from ...runtime.workers import checkpoint
from ..base import Factorization
from . import frobenius, kl, newton

SOLVERS: dict[str, ModuleType] = {"frobenius": frobenius, "kl": kl, "newton": newton}


def next_component(dot: Times, tdot: Times, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The non-negative pair (w, h) that takes most from the residual, among a few candidates.

    As in NNDSVD, the candidates are the positive and negative parts of singular vectors. They come from the residual,
    not the data, so the fit at one rank does not depend on how many ranks follow.
    """
    leading = leading_directions(dot, tdot, n, rng)[:, : LANES // 2]
    h = np.maximum(np.hstack((leading, -leading)), 0)
    for _ in range(2):
        w = np.maximum(dot(h), 0)
        w /= w.max() + 1e-300
        w /= np.sqrt(np.einsum("ij,ij->j", w, w)) + 1e-300
        h = np.maximum(tdot(w), 0)
    best = np.argmax(np.einsum("ij,ij->j", h, h))
    return w[:, best], h[:, best]


def solver_name(block: Block, loss: Loss) -> str:
    """The solver that suits these values. The container has no say, so that all give the same fit."""
    return loss.dense_solver if is_mostly_full(block) else loss.sparse_solver


def _residual_times(block: Block, in_gaps: Pattern, w: np.ndarray, h: np.ndarray, thin: np.ndarray) -> np.ndarray:
    product = blocks.dot(block, thin) - w.T @ (h @ thin)
    return product if in_gaps is None else product + blocks.dot(in_gaps, thin)


class Problem:
    """A block to factorize, with zeros in its `gaps`. No loss counts a gap, and only the fit itself estimates one."""

    def __init__(self, block: Block, loss: Loss, gaps: Pattern = None) -> None:
        self.block, self.gaps = by_density(block), gaps
        self.transposed, self.solver = blocks.transposed(self.block), SOLVERS[solver_name(block, loss)]

    def refined(self, w: np.ndarray, h: np.ndarray, tolerance: float) -> Factorization:
        """The fit to which these factors lead."""
        return Factorization(*self.solver.refine(self.block, self.transposed, w, h, self.gaps, tolerance))

    def path(
        self,
        rng: np.random.Generator,
        after: Factorization | None = None,
        tolerance: Callable[[float], float] | None = None,
    ) -> Iterator[Factorization]:
        """The fits from rank 1 on, or those that follow `after`, if `rng` is as that fit left it.

        Each stops at the `tolerance` for the loss that it starts from, or else once further gains are too small to
        tell one rank from the next.
        """
        block, solver, (m, n) = self.block, self.solver, self.block.shape
        fit = after or Factorization(np.zeros((0, m)), np.zeros((0, n)), blocks.sum_of_squares(block), True)
        while True:
            w, h = fit.w, fit.h
            is_rounded = solver is newton and not tolerance and newton.only_rounding(block, w, h, self.gaps, fit.loss)
            if len(w) and (is_rounded or solver.is_exact(block, fit.loss)):
                # Further components would fit only rounding, which regressing on them would magnify. They stay zero.
                fit = fit._replace(w=np.vstack((w, np.zeros(m))), h=np.vstack((h, np.zeros(n))))
            else:
                new_w, new_h = self._next_component(w, h, rng)
                gain = new_h @ new_h / fit.loss if len(w) else 0.0
                until = tolerance(fit.loss) if tolerance else solver.scoring_tolerance((m, n), gain)
                fit = self.refined(np.vstack((w, new_w)), np.vstack((h, new_h)), until)
            checkpoint(1)
            yield fit

    def _next_component(self, w: np.ndarray, h: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        in_gaps = None if self.gaps is None else blocks.with_values(self.gaps, missing.fit_at(self.gaps, w, h))
        dot = partial(_residual_times, self.block, in_gaps, w, h)
        tdot = partial(_residual_times, self.transposed, missing.transposed(in_gaps), h, w)
        if self.solver is not newton:
            return next_component(dot, tdot, h.shape[1], rng)
        # The residual is taken in units of Poisson noise, so that the largest counts do not decide.
        totals = self.block.sum(axis=1), self.block.sum(axis=0)
        rows, columns = (np.sqrt(each / (each.max() or 1.0))[:, None] for each in totals)
        by_row, by_column = (np.divide(1, each, out=np.zeros_like(each), where=each > 0) for each in (rows, columns))
        w, h = next_component(
            lambda thin: by_row * dot(by_column * thin), lambda thin: by_column * tdot(by_row * thin), h.shape[1], rng
        )
        return w * rows[:, 0], h * columns[:, 0]
