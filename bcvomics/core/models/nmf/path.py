"""The fits at ranks 1, 2, ..., each started from the one before and one new component."""

from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...linalg.eigen import Times, leading_directions
from ...matrix import blocks
from ...matrix.blocks import Block, by_density, is_mostly_full
from ...matrix.simd import LANES
from ...prepare import gaps as missing
from ...prepare.gaps import Pattern
from ...runtime.workers import checkpoint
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


def next_count_component(
    dot: Times, tdot: Times, row_totals: np.ndarray, column_totals: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `next_component`, with the residual in units of Poisson noise, so that the largest counts do not decide."""
    rows, columns = (np.sqrt(totals / (totals.max() or 1.0))[:, None] for totals in (row_totals, column_totals))
    per_row, per_column = (np.divide(1, each, out=np.zeros_like(each), where=each > 0) for each in (rows, columns))
    w, h = next_component(
        lambda thin: per_row * dot(per_column * thin), lambda thin: per_column * tdot(per_row * thin), len(columns), rng
    )
    return w * rows[:, 0], h * columns[:, 0]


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
