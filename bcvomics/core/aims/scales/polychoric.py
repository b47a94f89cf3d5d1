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
# So many terms of the series are evaluated at these values of rho. The first few settle most pairs.
_STAGES = ((10, np.linspace(0, 0.5, 20)), (48, np.sin(np.linspace(0, np.pi / 2, 96))))
# A step of Newton's method leaves an error of about its square.
_NEWTON_STEPS, _NEARLY_THERE = 5, 0.003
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
        latent, is_open = np.zeros(pearson.shape), np.triu(pearson, 1) != 0
        for n_terms, grid in _STAGES:
            pairs = np.argwhere(is_open)
            for slab in blocks.slabs((len(pairs), len(grid))):
                checkpoint()
                i, j = pairs[slab].T
                items = np.append(i, j)
                if lean is None:
                    terms, spread = (each[items] for each in _series(self.thresholds, self.steps, n_terms))
                else:
                    moved = self._moved(items, lean[items, np.append(j, i)])
                    terms, spread = _series(moved, self.steps[items], n_terms)
                # An empty cell would give 1. Half a person there, and others in proportion, leaves chance at chance.
                rarest = n_pairs[i, j] * spread[: len(i)] * spread[len(i) :]
                shrunk = pearson[i, j] / (1 + _PSEUDO_COUNT / np.maximum(rarest, _TINY))
                latent[i, j], is_open[i, j] = _solved(terms[: len(i)] * terms[len(i) :], shrunk, grid)
        return latent + latent.T

    def _moved(self, items: np.ndarray, lean: np.ndarray) -> np.ndarray:
        """Each item's thresholds, all moved alike so that its mean score rises by its `lean`."""
        thresholds, steps = self.thresholds[items], self.steps[items]
        wanted = np.sum(self.steps * ndtr(-self.thresholds), axis=1)[items] + lean
        for _ in range(_NEWTON_STEPS):
            mean, slope = (np.einsum("ij,ij->i", steps, each) for each in (ndtr(-thresholds), _density(thresholds)))
            moves = np.clip((wanted - mean) / np.maximum(slope, _TINY), -1, 1)
            thresholds -= moves[:, None]
            if np.abs(moves).max() < _NEARLY_THERE:
                break
        return thresholds


def _series(thresholds: np.ndarray, steps: np.ndarray, n_terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The Hermite coefficients of each standardised score, and the share of answers that are not its commonest.

    A step at t has He_(k-1)(t) phi(t) / sqrt(k!) as its k-th. An item without steps is its trait.
    """
    is_rating, above = steps.any(axis=1), ndtr(-thresholds) * (steps > 0)
    terms, before, now = np.empty((n_terms, len(steps))), np.zeros(steps.T.shape), (steps * _density(thresholds)).T
    cuts, now = np.ascontiguousarray(thresholds.T), np.ascontiguousarray(now)
    for k in range(1, n_terms + 1):
        terms[k - 1] = now.sum(axis=0) / k**0.5
        before, now = now, (cuts * now - (k - 1) ** 0.5 * before) / k**0.5
    variance = np.sum(above * steps * (2 * np.cumsum(steps, axis=1) - steps), axis=1) - np.sum(above * steps, 1) ** 2
    terms /= np.sqrt(np.maximum(variance, _TINY))
    terms[0, ~is_rating] = 1
    return terms.T, np.where(is_rating, 1 + np.diff(above, prepend=1, append=0).min(axis=1), np.inf)


def _solved(terms: np.ndarray, r: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rho nearest to zero at which each series reaches its r, or else comes closest; and which fall short."""
    signs = np.sign(r)
    terms[:, 1::2] *= signs[:, None]
    curves = terms @ grid ** np.arange(1, terms.shape[1] + 1)[:, None]
    wanted = np.minimum(np.abs(r), curves.max(axis=1))
    rows, at = np.arange(len(r)), np.maximum(np.argmax(curves >= wanted[:, None], axis=1), 1)
    low, high = curves[rows, at - 1], curves[rows, at]
    rho = grid[at - 1] + np.diff(grid)[at - 1] * (wanted - low) / np.maximum(high - low, _TINY)
    return signs * rho, wanted < np.abs(r)
