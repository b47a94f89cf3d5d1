"""Term counts as the weights that topics are fitted to."""

from dataclasses import dataclass

import numpy as np

from ...job import Settings
from ...matrix import blocks
from ...matrix.blocks import Block, Sparse, as_csr
from ...prepare.survey import Surveyed
from ...runtime.workers import Workers

# Topics are fitted to at most this many documents, drawn at random, which bounds both time and memory.
MOST_DOCUMENTS = 40_000
_UNIT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Weighting:
    """Sublinear tf-idf, with each document at unit length. Without `idf` the values are weights already."""

    idf: np.ndarray | None
    sublinear: bool = True

    @classmethod
    def of(cls, data: Surveyed) -> "Weighting":
        """The weighting of this corpus. Fractions in rows of unit length are taken to be tf-idf."""
        lengths = _lengths(_without_gaps(data.sample.block))
        if not data.found.whole_numbers and np.allclose(lengths[lengths > 0], 1, rtol=_UNIT_TOLERANCE):
            return cls(None)
        return cls(1 + np.log((1 + data.source.shape[0]) / (1 + data.found.nonzero)))

    def apply(self, block: Block) -> Block:
        """The weights of some documents, as a sparse block."""
        counts = _without_gaps(block)
        if self.idf is None:
            return counts
        # A count c becomes 1 + log(c). Fractions of one stay as they are, which joins on smoothly.
        damped = np.minimum(counts.data, 1) + np.log(np.maximum(counts.data, 1)) if self.sublinear else counts.data
        weights = blocks.with_values(counts, damped * self.idf[counts.indices])
        lengths = _lengths(weights)
        return blocks.scaled(weights, 1 / np.where(lengths > 0, lengths, 1), np.ones(block.shape[1]))

    def linear(self, block: Block) -> Block:
        """Weights in proportion to the counts, so that a word's expected share is the same at any document length."""
        counts = _without_gaps(block)
        if self.idf is None:
            return counts
        totals = counts.sum(axis=1)
        return blocks.scaled(counts, np.where(totals > 0, totals, 1) ** -0.5, self.idf)


def _without_gaps(block: Block) -> Sparse:
    counts = as_csr(block)
    return blocks.with_values(counts, np.nan_to_num(counts.data))


def _lengths(block: Block) -> np.ndarray:
    return np.sqrt(blocks.squared(block).sum(axis=1))


def sampled_counts(data: Surveyed, settings: Settings, workers: Workers) -> tuple[np.ndarray, Block]:
    """The positions and the counts of every document, or of `MOST_DOCUMENTS` of them."""
    return data.drawn(MOST_DOCUMENTS, _without_gaps, settings, workers)
