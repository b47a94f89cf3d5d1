"""The correlations of the normal traits behind ratings, each of which cuts its trait at a few thresholds.

Pearson's correlation is highest between items of like skew, and so finds "easy" and "hard" as scales. Here each answer
becomes the mean trait of those who gave it. If the traits correlate rho, these scores correlate

    r = sum_k a_k b_k rho^k  (Mehler's formula),

where a and b are the two scores' coefficients in Hermite polynomials. Solving that for rho is the method of moments.
It needs no table for each pair, and gives the tetrachoric and the polyserial correlation as special cases.
"""

from collections import Counter
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from ...matrix import blocks
from ...matrix.blocks import Block, as_csr
from ...matrix.source import Source
from ...runtime.workers import Workers, checkpoint

# The longest usual scale runs from 0 to 10. An item with more values is taken as it is.
MOST_ANSWERS = 11
_N_TERMS, _NEWTON_STEPS = 48, 5
# The series is evaluated here, more densely where it bends.
_RHO = np.sin(np.linspace(0, np.pi / 2, 96))
_PSEUDO_COUNT = 0.5
_TINY = 1e-300


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _tally(start: int, block: Block) -> Counter[tuple[int, float]]:
    """How often each item has each value; or enough of its values to show that they are too many."""
    columns, tally = as_csr(block).tocsc(), Counter[tuple[int, float]]()
    for item, values in enumerate(np.split(columns.data, columns.indptr[1:-1])):
        tally[item, 0.0] = block.shape[0] - len(values)
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        tally.update({(item, value): n for value, n in zip(distinct[: MOST_ANSWERS + 1], counts, strict=False)})
    return +tally


class Ratings(NamedTuple):
    """For each item, its `values`, their `scores`, and the `thresholds` between them, at which the scores take `steps`.

    The rows are padded with NaN values and steps of zero. An item that is not a rating has only those.
    """

    values: np.ndarray
    scores: np.ndarray
    thresholds: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, source: Source, workers: Workers) -> Self | None:
        """Count the answers. None if no item is a rating."""
        by_item: dict[int, dict[float, int]] = {}
        for (item, value), n in sorted(source.reduce(_tally, workers, "Counting the answers").items()):
            by_item.setdefault(item, {})[value] = n
        if not (by_item := {item: own for item, own in by_item.items() if 2 <= len(own) <= MOST_ANSWERS}):
            return None
        width = max(map(len, by_item.values()))
        values, scores = np.full((2, source.shape[1], width), np.nan)
        thresholds = np.zeros((source.shape[1], width - 1))
        for item, own in by_item.items():
            shares = np.array(list(own.values())) / sum(own.values())
            cuts = ndtri(np.cumsum(shares)[:-1])
            means = dict(zip(own, -np.diff(_density(cuts), prepend=0, append=0) / shares, strict=True))
            values[item, : len(own)], thresholds[item, : len(cuts)] = list(own), cuts
            # Zero stays zero, which keeps sparse answers sparse.
            scores[item, : len(own)] = np.array(list(means.values())) - means.get(0.0, 0.0)
        return cls(values, scores, thresholds, np.nan_to_num(np.diff(scores)))

    def measure(self, varies: np.ndarray) -> str:
        """The kind of correlations that these items get."""
        n_cuts = np.count_nonzero(self.steps[varies], axis=1)
        cut, mixed = ("tetrachoric", "biserial") if n_cuts.max() == 1 else ("polychoric", "polyserial")
        return f"{cut} correlations" if n_cuts.all() else f"{cut}, {mixed} and Pearson correlations"

    def scored(self, block: Block, rows: slice | np.ndarray) -> Block:
        """The block with scores in place of the ratings."""
        answers = as_csr(block)
        scored = answers.data.copy()
        for values, scores in zip(self.values.T, self.scores.T, strict=True):
            np.copyto(scored, scores[answers.indices], where=answers.data == values[answers.indices])
        return blocks.by_density(blocks.with_values(answers, scored))

    def latent(self, pearson: np.ndarray, n_pairs: np.ndarray, lean: np.ndarray | None) -> np.ndarray:
        """The traits' correlations, given the scores'. The diagonal is zero.

        With gaps, `lean` is how far each row item's mean score lies above its own among those who answered the column
        item too. The thresholds follow that.
        """
        first, second = np.nonzero(np.triu(pearson, 1))
        latent, plain = np.zeros(pearson.shape), _series(self.thresholds, self.steps)

        def series(own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if lean is None:
                return plain[0][own], plain[1][own]
            return _series(_moved(self.thresholds[own], self.steps[own], lean[own, other]), self.steps[own])

        for slab in blocks.slabs((len(first), len(_RHO))):
            checkpoint()
            i, j = first[slab], second[slab]
            (a, spread_i), (b, spread_j) = series(i, j), series(j, i)
            # An empty cell would give 1. Half a person there, and others in proportion, leaves chance at chance.
            shrunk = pearson[i, j] / (1 + _PSEUDO_COUNT / np.maximum(n_pairs[i, j] * spread_i * spread_j, _TINY))
            latent[i, j] = _solved(a * b, shrunk)
        return latent + latent.T


def _moved(thresholds: np.ndarray, steps: np.ndarray, lean: np.ndarray) -> np.ndarray:
    """The thresholds, all moved alike so that the mean score rises by `lean`."""
    wanted = np.sum(steps * ndtr(-thresholds), axis=1) + lean
    for _ in range(_NEWTON_STEPS):
        mean, slope = (np.sum(steps * each, axis=1) for each in (ndtr(-thresholds), _density(thresholds)))
        thresholds = thresholds - np.clip((wanted - mean) / np.maximum(slope, _TINY), -1, 1)[:, None]
    return thresholds


def _series(thresholds: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hermite coefficients of each standardised score, and the share of answers that are not its commonest.

    A step at t has He_(k-1)(t) phi(t) / sqrt(k!) as its k-th. An item without steps is its trait.
    """
    is_rating, above = steps.any(axis=1), ndtr(-thresholds) * (steps > 0)
    terms, before, now = np.empty((_N_TERMS, len(steps))), np.zeros(steps.T.shape), (steps * _density(thresholds)).T
    cuts, now = np.ascontiguousarray(thresholds.T), np.ascontiguousarray(now)
    for k in range(1, _N_TERMS + 1):
        terms[k - 1] = now.sum(axis=0) / np.sqrt(k)
        before, now = now, (cuts * now - np.sqrt(k - 1) * before) / np.sqrt(k)
    variance = np.sum(above * steps * (2 * np.cumsum(steps, axis=1) - steps), axis=1) - np.sum(above * steps, 1) ** 2
    terms /= np.sqrt(np.maximum(variance, _TINY))
    terms[0, ~is_rating] = 1
    return terms.T, np.where(is_rating, 1 + np.diff(above, prepend=1, append=0).min(axis=1), np.inf)


def _solved(terms: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The rho nearest to zero at which each series reaches its r, or else comes closest."""
    powers, signs = np.arange(1, _N_TERMS + 1), np.sign(r)
    terms[:, 1::2] *= signs[:, None]
    curves = terms @ _RHO ** powers[:, None]
    wanted = np.minimum(np.abs(r), curves.max(axis=1))
    rows, at = np.arange(len(r)), np.maximum(np.argmax(curves >= wanted[:, None], axis=1), 1)
    low, high = curves[rows, at - 1], curves[rows, at]
    return signs * (_RHO[at - 1] + np.diff(_RHO)[at - 1] * (wanted - low) / np.maximum(high - low, _TINY))
