"""Loadings that also suit the rows which whitening has played down.

A whitened fit's loadings are a regression on the scores in which noisy rows count for little. That is the most precise
one if each cell's noise is its row's times its column's. A rare cell type looks noisy only in its own genes, however,
and its other genes would be extrapolated from cells that are nothing like it.
"""

from functools import partial

import numpy as np

from ...jobs.job import Factors
from ...linalg import effects
from ...matrix import blocks
from ...matrix.blocks import Block
from ...matrix.source import Source, Transform
from ...runtime.workers import Workers

# A column is refitted if that adds more than this share of what the scores can explain of it, plus this many times
# the noise of each coefficient.
_WORTHWHILE, _BEYOND_CHANCE = 0.05, 3.0


def _sums(transform: Transform, scores: np.ndarray, start: int, block: Block) -> tuple[np.ndarray, ...]:
    span = slice(start, start + block.shape[0])
    scales = 1 / transform.mean_direction(span)
    own = blocks.scaled(block, scales, np.ones(block.shape[1]))
    design = effects.weighted(transform.design(span), scales)
    return blocks.tdot(own, scores[span]).T, effects.sums(own, design), blocks.column_squares(own)


def true_to_all_rows(factors: Factors, source: Source, workers: Workers) -> Factors:
    """The factors of a whitened source, with an unweighted regression for each column that they fit clearly worse."""
    transform, everyone = source.transform, slice(0, source.shape[0])
    scales = 1 / transform.mean_direction(everyone)
    scores, design = factors.scores * scales[:, None], effects.weighted(transform.design(everyone), scales)
    with_scores, with_design, squares = source.reduce(partial(_sums, transform, scores), workers, "Checking the fit")
    weight, shared = effects.weight(design), effects.sums(scores, design)
    means, score_means = (effects.solve(weight, each) * (factors.mean is not None) for each in (with_design, shared))
    gram, cross = scores.T @ scores - shared.T @ score_means, with_scores - shared.T @ means
    loadings = effects.solve(gram, cross)
    explained = np.sum(loadings * cross, axis=0)
    noise = np.maximum(squares - np.sum(means * with_design, axis=0) - explained, 0.0) / len(scores)

    # What the whitened coefficients leave unexplained beyond these: by their slopes, and by the means that they imply.
    slopes = factors.loadings.T - loadings
    offsets = np.atleast_2d(0.0 if factors.mean is None else factors.mean) + score_means @ factors.loadings.T - means
    lost = np.sum(slopes * (gram @ slopes), axis=0) + np.sum(offsets * (weight @ offsets), axis=0)
    refitted = lost > _WORTHWHILE * explained + _BEYOND_CHANCE * (len(gram) + weight.shape[0]) * noise
    mean = factors.mean
    if mean is not None:
        mean = np.where(refitted, means - score_means @ loadings, mean).reshape(mean.shape)
    return factors._replace(loadings=np.where(refitted, loadings, factors.loadings.T).T, mean=mean)
