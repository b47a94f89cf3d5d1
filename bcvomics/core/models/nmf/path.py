"""The fits at ranks 1, 2, ..., each started from the one before and one new component."""

from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.compressed import by_density, is_mostly_full
from ...runtime.workers import checkpoint
from . import frobenius, kl, newton
from . import gaps as missing
from .gaps import Pattern
from .start import next_component, next_count_component

SOLVERS: dict[str, ModuleType] = {"frobenius": frobenius, "kl": kl, "newton": newton}


class Factorization(NamedTuple):
    """A block is about w.T @ h."""

    w: np.ndarray
    h: np.ndarray
    loss: float
    converged: bool


def solver_name(block: Block, loss: str) -> str:
    """The solver that suits these values. The container has no say, so that all give the same fit."""
    return "newton" if loss == "kl" and is_mostly_full(block) else loss


def _residual_times(block: Block, in_gaps: Pattern, w: np.ndarray, h: np.ndarray, thin: np.ndarray) -> np.ndarray:
    product = blocks.dot(block, thin) - w.T @ (h @ thin)
    return product if in_gaps is None else product + blocks.dot(in_gaps, thin)


def factorizations(
    block: Block,
    loss: str,
    rng: np.random.Generator,
    gaps: Pattern = None,
    after: Factorization | None = None,
    *,
    thorough: bool = False,
) -> Iterator[Factorization]:
    """The fits from rank 1 on, or those that follow `after`, if `rng` is as that fit left it.

    Unless they are `thorough`, they stop once further gains are too small to tell one rank from the next.
    """
    block, (m, n) = by_density(block), block.shape
    solver, transposed = SOLVERS[solver_name(block, loss)], blocks.transposed(block)
    fit = after or Factorization(np.zeros((0, m)), np.zeros((0, n)), np.inf, True)
    while True:
        w, h = fit.w, fit.h
        is_rounded = solver is newton and not thorough and newton.leaves_only_rounding(block, w, h, gaps, fit.loss)
        if len(w) and (is_rounded or solver.is_exact(block, fit.loss)):
            # Further components would fit only rounding, which regressing on them would magnify. They stay zero.
            fit = fit._replace(w=np.vstack((w, np.zeros(m))), h=np.vstack((h, np.zeros(n))))
        else:
            in_gaps = None if gaps is None else blocks.with_values(gaps, missing.fit_at(gaps, w, h))
            times = partial(_residual_times, block, in_gaps, w, h)
            transpose_times = partial(_residual_times, transposed, missing.transposed(in_gaps), h, w)
            if solver is newton:
                new_w, new_h = next_count_component(times, transpose_times, block.sum(axis=1), block.sum(axis=0), rng)
            else:
                new_w, new_h = next_component(times, transpose_times, n, rng)
            gain = new_h @ new_h / fit.loss if len(w) else 0.0
            tolerance = solver.TOLERANCE if thorough else solver.scoring_tolerance((m, n), gain)
            w, h = np.vstack((w, new_w)), np.vstack((h, new_h))
            fit = Factorization(*solver.refine(block, transposed, w, h, gaps, tolerance))
        checkpoint(1)
        yield fit
