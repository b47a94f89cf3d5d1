"""Loadings that also suit the rows which whitening has played down.

A whitened fit's loadings are a regression on the scores in which noisy rows count for little. That is the most precise
one if each cell's noise is its row's times its column's. A rare cell type looks noisy only in its own genes, however,
and its other genes would be extrapolated from cells that are nothing like it.
"""

from functools import partial

import numpy as np

from ...jobs.job import Factors
from ...linalg import effects
from ...linalg.operators import Centred
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source, Transform
from ...runtime.workers import Workers

# A column is refitted if that adds more than this share of what the scores can explain of it, plus this many times
# the noise of each coefficient.
_WORTHWHILE, _BEYOND_CHANCE = 0.05, 3.0


def _sums(transform: Transform, mean: np.ndarray, scores: np.ndarray, start: int, block: Block) -> tuple:
    span = slice(start, start + block.shape[0])
    scales = 1 / transform.mean_direction(span)
    design = effects.weighted(transform.design(span), scales)
    own = Centred(blocks.scaled(block, scales, np.ones(block.shape[1])), design, mean)
    return own.tdot(scores[span]).T, own.column_squares()


def true_to_all_rows(factors: Factors, mean: np.ndarray, source: Source, workers: Workers) -> np.ndarray:
    """The loadings of a whitened source, with an unweighted regression for each column that they fit clearly worse."""
    scores = factors.scores / source.transform.mean_direction(slice(0, source.shape[0]))[:, None]
    cross, squares = source.reduce(partial(_sums, source.transform, mean, scores), workers, "Checking the fit")
    loadings = effects.solve(gram := scores.T @ scores, cross)
    explained, errors = np.sum(loadings * cross, axis=0), factors.loadings.T - loadings
    lost, noise = np.sum(errors * (gram @ errors), axis=0), np.maximum(squares - explained, 0.0) / len(scores)
    return np.where(lost > _WORTHWHILE * explained + _BEYOND_CHANCE * len(gram) * noise, loadings, factors.loadings.T).T
