"""From sums of squared residuals to noise variances, for the rows or the columns of a matrix."""

from typing import NamedTuple

import numpy as np

from ..linalg.operators import Centred
from ..matrix import blocks
from ..matrix.blocks import Block

RESOLUTION = 1e-12
# A variance that rests on few entries is raised as if there were this many more, so that none of them is blown up into
# a component.
_EXTRA_ENTRIES = 2.0
# Within this factor of the typical one, which is ten in its scale, a row's variance needs no other support.
_PLAUSIBLE = 100.0
# One loud row swells the very standard deviations by which its spread is measured.
_OWN_SHARE = 4.0
_RARE = 0.1


class Prior(NamedTuple):
    """Log variances are drawn towards `centre`, the more so the less they vary beyond chance (empirical Bayes).

    By chance a log variance varies by `tails` over its degrees of freedom. That is 2 for Gaussian noise.
    """

    centre: float
    spread: float
    tails: float = 2.0

    @classmethod
    def of(cls, variances: np.ndarray, freedom: np.ndarray, chance: float = 0.0) -> "Prior":
        """The prior that these variances suggest, if their logs vary by at least this much by `chance`.

        Were the chance outliers of skewed noise taken for noisy rows, their scales would follow their values, and that
        is a component.
        """
        known = variances > 0
        if not known.any():
            return cls(0.0, 0.0)
        logs = np.log(variances[known])
        unit = float(np.mean(1 / freedom[known]))
        tails = max(chance / unit, 2.0)
        return cls(float(np.median(logs)), max(float(logs.var()) - tails * unit, 0.0), tails)

    def apply(self, variances: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Shrunken variances. A row or column that shows no noise at all gets the typical one."""
        logs = np.log(variances, out=np.full(len(variances), self.centre), where=variances > 0)
        return np.exp(self.centre + (logs - self.centre) * self.spread / (self.spread + self.tails / freedom))


class Counts(NamedTuple):
    """What each row has to estimate a variance from.

    `tied` counts the cells that share its highest or its lowest value. Like zeros, they say little about the noise:
    a perfect test score shows none. `family` has one label for all the rows that repeat each other.
    """

    observed: np.ndarray
    nonzero: np.ndarray
    tied: np.ndarray
    family: np.ndarray | None = None

    @classmethod
    def of(cls, block: Block) -> "Counts":
        """The counts of each row, without `family`."""
        m, n = block.shape
        if blocks.is_sparse(block):
            missing = np.bincount(blocks.gaps(block)[0], minlength=m)
            nonzero, tied = blocks.n_nonzero(block, axis=1) - missing, np.zeros(m)
            # Where most cells are zero, no other tie can be larger.
            if len(full := np.flatnonzero(2 * nonzero > n - missing)):
                tied[full] = cls.of(blocks.dense(block[full])).tied
            return cls(n - missing, nonzero, tied)
        observed = ~np.isnan(block)
        tied = np.max(
            [np.sum(block == end.reduce(block, axis=1)[:, None], axis=1) for end in (np.fmin, np.fmax)], axis=0
        )
        nonzero = np.sum(observed & (block != 0), axis=1)
        return cls(observed.sum(axis=1), nonzero, np.where((tied > 1) & (2 * nonzero > observed.sum(axis=1)), tied, 0))

    def freedom(self, rank: int) -> np.ndarray:
        """The degrees of freedom that a fit of this rank leaves."""
        return np.maximum(self.observed - rank, 1.0)

    def variances(self, squares: np.ndarray, rank: int, leverage: np.ndarray | float) -> np.ndarray:
        """The variances, given the residual squares of a fit. Zero stands for unknown."""
        if self.family is not None:
            # Copies pull on the fit as one.
            leverage = np.bincount(self.family, np.broadcast_to(leverage, self.family.shape))[self.family]
        leverage = np.minimum(leverage, 1.0)
        # A fit keeps 1 - h of the noise where the leverage is h. The further 1 - h^2 matters only as h nears 1: it
        # stops a row or column from earning a component of its own, and with it a variance of zero.
        kept = np.maximum((1 - leverage) * (1 - leverage**2), RESOLUTION)
        unbiased, telling = squares / (self.freedom(rank) * kept), np.minimum(self.nonzero, self.observed - self.tied)
        return np.where(telling > 0, unbiased * (1 + _EXTRA_ENTRIES / np.maximum(telling, 1)), 0.0)


class Spread(NamedTuple):
    """The columns' means, and their reciprocal standard deviations; zero for a constant one."""

    means: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, block: Block) -> "Spread":
        """Those of a block without gaps."""
        matrix = Centred.of(block, np.ones(block.shape[0]))
        squares = matrix.column_squares()
        varies = squares > RESOLUTION * blocks.column_squares(block)
        return cls(matrix.mean, np.sqrt(block.shape[0] / np.where(varies, squares, np.inf)))

    def bounded(self, variances: np.ndarray, prior: Prior, block: Block, column_weights: np.ndarray) -> np.ndarray:
        """The rows' variances, kept near the typical one unless a row's whole spread about the means is as extreme.

        Rows and columns that are nonzero mostly together, as a rare cell type and its genes are, have no scales that
        suit them. Left alone, theirs run to infinity and to zero, and the fit to such a row is then arbitrary.
        """
        low, high = np.exp(prior.centre) * np.array([1 / _PLAUSIBLE, _PLAUSIBLE])
        if not len(odd := np.flatnonzero((variances < low) | (variances > high))) or not self.weights.any():
            return variances
        rows, columns = blocks.gaps(part := block[odd])
        standard = blocks.scaled(blocks.filled(part, self.means[columns]), None, self.weights)
        centred = Centred(standard, np.ones(len(odd)), self.means * self.weights)
        squares = centred.row_squares(blocks.squared(standard).sum(axis=1))
        noise = (self.weights / column_weights) ** 2
        whole = squares / np.maximum(
            noise.sum() - np.bincount(rows, noise[columns], len(odd)), noise.sum() * RESOLUTION
        )
        bounded = variances.copy()
        bounded[odd] = np.clip(variances[odd], np.minimum(low, whole), np.maximum(high, _OWN_SHARE * whole))
        return bounded

    def least(self, counts: Counts, prior: Prior) -> np.ndarray:
        """The least variance of each column. One that is mostly zero can be fitted exactly by its few rows' scores."""
        is_rare = (counts.nonzero < _RARE * counts.observed) & (self.weights > 0)
        return np.where(is_rare, self.weights, np.inf) ** -2.0 / (_PLAUSIBLE * np.exp(prior.centre))


def equal_rows(block: Block) -> np.ndarray:
    """One label for the rows that are equal. Only they have the same projection on a random line."""
    projected = blocks.dot(block, np.random.default_rng(0).standard_normal((block.shape[1], 1)))[:, 0]
    return group_labels(projected[:, None], 1e-13 * np.abs(projected).max())


def rescaled_rows(block: Block) -> np.ndarray:
    """One label for the rows that are a x + b of each other: one variable in several units.

    Only they have the same direction, up to its sign, once projected on a few random contrasts.
    """
    contrasts = np.random.default_rng(0).standard_normal((block.shape[1], 4))
    projected = np.abs(blocks.dot(block, contrasts - contrasts.mean(axis=0)))
    lengths = np.linalg.norm(projected, axis=1, keepdims=True)
    # The tolerance allows for a copy that was stored in float32.
    return group_labels(projected / np.where(lengths > 0, lengths, 1), 1e-5)


def group_labels(points: np.ndarray, tolerance: float) -> np.ndarray:
    """Split the points into groups at every gap wider than `tolerance`, along each coordinate in turn."""
    labels = np.zeros(len(points), np.intp)
    for values in points.T:
        order = np.lexsort((values, labels))
        gaps = (np.diff(labels[order]) > 0) | (np.diff(values[order]) > tolerance)
        labels[order] = np.concatenate(([0], np.cumsum(gaps)))
    return labels
