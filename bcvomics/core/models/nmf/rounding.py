"""The divergence that is caused by nothing but rounding to whole numbers.

Counting noise causes about 1/2 a cell, which is far more. So only expected counts, such as a simulator's, are
fitted this closely, and further components would then fit only their rounding.
"""

from collections.abc import Callable

import numpy as np

from ...matrix import blocks
from ...matrix.blocks import Block
from .gaps import Pattern
from .path import Factorization

# Among counts that are mostly smaller than this, rounding cannot be told from other noise.
_LARGE_COUNT = 10
# Rounding moves a value by up to 1/2, with variance 1/12. Twice that leaves room for a fit that stopped short.
_LARGEST_MOVE, _VARIANCE = 1 / 2, 2 / 12


def loss_bound(block: Block, gaps: Pattern) -> Callable[[Factorization], float] | None:
    """The function from a fit to a bound on that divergence, if the block holds large whole numbers."""
    counts = blocks.dense(block)
    if np.median(counts) < _LARGE_COUNT or (counts != np.rint(counts)).any():
        return None
    is_zero = (counts if gaps is None else counts + gaps.toarray()) == 0
    # A count costs its squared error over twice its size, and a zero costs its prediction.
    of_counts = np.sum(_VARIANCE / (2 * counts[counts > 0]))
    return lambda fit: float(of_counts + np.minimum((fit.w.T @ fit.h)[is_zero], _LARGEST_MOVE).sum())
