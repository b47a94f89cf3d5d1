"""Non-negative matrix factorization (section 5 and Figure 1)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...jobs.holdouts import Split
from ...jobs.job import PREDICTION_FLOOR, Factors, Settings, Stream
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.compressed import as_csr
from ...matrix.source import Source
from ...runtime.workers import Workers, checkpoint
from .. import two_step
from ..base import Model
from . import frobenius, kl
from .masked import non_negative_solver
from .start import next_component

# An iterative fit leaves about this share of the rank-0 error on data that it could fit exactly.
RESOLUTION = 1e-8
_SOLVERS = {"frobenius": frobenius, "kl": kl}


class Factorization(NamedTuple):
    """A block is about w.T @ h."""

    w: np.ndarray
    h: np.ndarray
    loss: float
    converged: bool


def _readable(block: Block, loss: str) -> Block:
    return as_csr(block) if loss == "kl" else block


def _residual_times(block: Block, w: np.ndarray, h: np.ndarray, thin: np.ndarray) -> np.ndarray:
    return blocks.dot(block, thin) - w.T @ (h @ thin)


def factorizations(block: Block, loss: str, rng: np.random.Generator) -> Iterator[Factorization]:
    """The fits at ranks 1, 2, ..., each started from the one before and one new component."""
    block = _readable(block, loss)
    transposed, (m, n) = blocks.transposed(block), block.shape
    w, h = np.zeros((0, m)), np.zeros((0, n))
    while True:
        products = partial(_residual_times, block, w, h), partial(_residual_times, transposed, h, w)
        new_w, new_h = next_component(*products, n, rng)
        fit = Factorization(*_SOLVERS[loss].refine(block, transposed, np.vstack((w, new_w)), np.vstack((h, new_h))))
        w, h = fit.w, fit.h
        checkpoint(1)
        yield fit
        # Further components would fit only rounding, which regressing on them would magnify. They stay zero.
        while _SOLVERS[loss].is_exact(block, fit.loss):
            fit = fit._replace(w=np.vstack((fit.w, np.zeros(m))), h=np.vstack((fit.h, np.zeros(n))))
            checkpoint(1)
            yield fit


@dataclass(frozen=True)
class Predictors:
    """For each rank, the right factor on the retained columns (line 4 of Figure 1) and on the held-out ones (6)."""

    columns: Split
    settings: Settings
    mean: float
    right_factors: list[tuple[np.ndarray, np.ndarray]]
    train: np.ndarray
    converged: np.ndarray

    def held_loss(self, rows: Block) -> np.ndarray:
        """Lines 5, 7 and 8."""
        loss, losses = self.settings.loss, []
        a, b = (_readable(blocks.columns(rows, part), loss) for part in (self.columns.held, self.columns.kept))
        for h_d, h_a in self.right_factors:
            checkpoint()
            losses.append(_loss(a, _other_factor(b, h_d, self.settings), h_a, loss, self.mean))
        return np.array(losses)


def _other_factor(block: Block, factor: np.ndarray, settings: Settings) -> np.ndarray:
    """Regress the rows of `block` on `factor`: freely as in (5.2), or non-negatively as in (5.3)."""
    if not len(factor):
        return np.zeros((0, block.shape[0]))
    if settings.residual == "simple":
        return blocks.dot(block, np.linalg.pinv(factor)).T
    return _SOLVERS[settings.loss].solve_rows(block, factor)


def _loss(block: Block, w: np.ndarray, h: np.ndarray, loss: str, mean: float) -> float:
    if loss == "frobenius":
        return blocks.residual_squares(block, w, h)
    if not len(w):
        # The divergence from zero is infinite, so rank 0 predicts the retained block's mean.
        w, h = np.ones((1, block.shape[0])), np.full((1, block.shape[1]), mean)
    return kl.loss(block, w, h, PREDICTION_FLOOR * mean)


def fit_retained(rows: Block, columns: Split, ranks: np.ndarray, settings: Settings, position: int) -> Predictors:
    """Fit D, and regress C on its left factor, at each rank."""
    d, c = (_readable(blocks.columns(rows, part), settings.loss) for part in (columns.kept, columns.held))
    c_transposed, mean = blocks.transposed(c), d.sum() / (d.shape[0] * d.shape[1])
    w, h = np.zeros((0, d.shape[0])), np.zeros((0, d.shape[1]))
    fit = Factorization(w, h, _loss(d, w, h, settings.loss, mean), True)
    path = factorizations(d, settings.loss, settings.rng(Stream.FIT, position))
    right_factors, train, converged = [], [], []
    for rank in ranks:
        while len(fit.h) < rank:
            fit = next(path)
        right_factors.append((fit.h, _other_factor(c_transposed, fit.w, settings)))
        train.append(fit.loss)
        converged.append(fit.converged)
    return Predictors(columns, settings, mean, right_factors, np.array(train), np.array(converged))


def _factorize(source: Source, rank: int, settings: Settings, workers: Workers) -> Factors:
    block = source.loaded(workers, "NMF visits every row at each iteration").whole(workers)
    path = islice(factorizations(block, settings.loss, settings.rng(Stream.FIT)), rank - 1, None)
    (fit,) = workers.map(next, [path], "Fitting", steps=rank)
    return Factors(fit.w.T, fit.h.T, converged=fit.converged)


NMF = Model(
    vet=two_step.vet,
    scorer=partial(two_step.scorer, fit_retained, RESOLUTION),
    factorize=_factorize,
    masked=non_negative_solver,
    residuals=("conforming", "simple"),
    losses=("frobenius", "kl"),
    first_max_rank=10,
    ceiling=40,
    non_negative=True,
    can_whiten=True,
)
