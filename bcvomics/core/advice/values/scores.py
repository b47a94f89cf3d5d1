"""Recognise the scores of a PCA, given in place of the data."""

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block
from ...prepare.survey import Surveyed
from ...runtime.workers import Workers

_MOST_SCORES, _FAR_BELOW_CHANCE = 500, 1e-3


def are_uncorrelated(data: Surveyed) -> bool:
    """Whether the columns correlate far less than independent ones would by chance."""
    m, n = data.source.shape
    if not data.source.in_memory or data.has_missing or n > min(_MOST_SCORES, m) or data.found.constant.any():
        return False
    gram = data.shifted().reduce(_moments_with_ones, Workers(), "Correlating the columns")
    covariance = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / m
    lengths = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    squares = np.sum((covariance / lengths / lengths[:, None]) ** 2) - n
    return bool(squares < _FAR_BELOW_CHANCE * n * (n - 1) / m)


def _moments_with_ones(start: int, block: Block) -> np.ndarray:
    return blocks.gram(np.column_stack((np.ones(block.shape[0]), blocks.dense(block))))
