"""NMF at ranks 1, 2, ..., only as exact as a grouping needs. A block is about w.T @ h."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...linalg.eigen import Times
from ...matrix import blocks
from ...matrix.blocks import Block
from ...models.nmf import frobenius, nnls
from ...models.nmf.path import next_component
from ...runtime.workers import checkpoint

ROUGH, FINE = 2e-4, 1e-7
# Among more topics than this, one that is out of place hardly moves the score.
_MOST_PRUNED = 8
_SWEEPS_FROM_ZERO = 8


class TopicFit(NamedTuple):
    """The factors, with each row of `h` at unit length, and their squared error."""

    w: np.ndarray
    h: np.ndarray
    loss: float
    converged: bool


def topic_fits(block: Block, rng: np.random.Generator) -> Iterator[TopicFit]:
    """The better of two fits at each rank: the one before with a topic more, and the next with a topic less.

    Growing alone can be left with a narrow topic that came early, while a broad one has to wait for the next rank.
    """
    transposed = blocks.transposed(block)
    grown = _grown(block, transposed, rng)
    fit = next(grown)
    for larger in islice(grown, _MOST_PRUNED):
        yield min(fit, _pruned(block, transposed, larger), key=lambda each: each.loss)
        fit = larger
    yield fit
    yield from grown


def _pruned(block: Block, transposed: Block, fit: TopicFit) -> TopicFit:
    """Refit without the topic that the others can best stand in for."""
    shared = np.linalg.pinv(fit.h @ fit.h.T, hermitian=True).diagonal()
    losses = np.sum(fit.w**2, axis=1) / np.where(shared > 0, shared, 1)
    kept = np.arange(len(losses)) != losses.argmin()
    return refined(block, transposed, TopicFit(fit.w[kept], fit.h[kept], fit.loss + losses.min(), True), ROUGH)


def _grown(block: Block, transposed: Block, rng: np.random.Generator) -> Iterator[TopicFit]:
    m, n = block.shape
    fit = TopicFit(np.zeros((0, m)), np.zeros((0, n)), blocks.sum_of_squares(block), True)
    while True:
        w, h = fit.w, fit.h
        if frobenius.is_exact(block, fit.loss):
            fit = fit._replace(w=np.vstack((w, np.zeros(m))), h=np.vstack((h, np.zeros(n))))
        else:
            new_w, new_h = next_component(_residual(block, w, h), _residual(transposed, h, w), n, rng)
            fit = refined(block, transposed, fit._replace(w=np.vstack((w, new_w)), h=np.vstack((h, new_h))), ROUGH)
        checkpoint(1)
        yield fit


def _residual(block: Block, w: np.ndarray, h: np.ndarray) -> Times:
    return lambda thin: blocks.dot(block, thin) - w.T @ (h @ thin)


def refined(block: Block, transposed: Block, start: TopicFit, tolerance: float) -> TopicFit:
    """Improve a fit until it gains under `tolerance` of the block's sum of squares, however little error is left."""
    if frobenius.is_exact(block, start.loss):
        return start
    of_the_loss = tolerance * blocks.sum_of_squares(block) / start.loss
    w, h, loss, converged = frobenius.refine(block, transposed, start.w, start.h, tolerance=of_the_loss)
    lengths = np.linalg.norm(h, axis=1, keepdims=True)
    return TopicFit(w * lengths, h / np.where(lengths > 0, lengths, 1), loss, converged)


def rough_weights(block: Block, h: np.ndarray) -> np.ndarray:
    """The weight of each topic in each row, near enough to tell the largest."""
    return nnls.descend(np.zeros((len(h), block.shape[0])), blocks.dot(block, h.T), h @ h.T, _SWEEPS_FROM_ZERO)
