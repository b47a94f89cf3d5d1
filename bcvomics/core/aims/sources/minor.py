"""The finer level: how many distinct sources come out alike in disjoint halves of the rows."""

from collections.abc import Iterator

import numpy as np

from ...holdouts import dealt
from ...job import Stream
from ...linalg.matching import matched, unit_rows
from ...matrix import blocks
from ...models.nmf.path import next_component
from ...models.sources.consensus import informative_columns, own_parts
from ...models.sources.unmixing import ROUGH, LowRank, extreme_rows, refined
from ...models.sources.weighting import Weighted
from ...plan.options import Options

_N_SPLITS, _N_RANKS, _MOST_ROWS, _ITERATIONS = 5, 4, 5000, 100
# A source is distinct if so much of its length is in no mixture of the others, and recurs if that part has this
# cosine between the halves. A technical effect splits a source into two that are nearly the same.
_DISTINCT, _RECURS = 0.2, 0.7


def count(weighted: Weighted, leading: LowRank, rank: int, n_real: int, options: Options) -> int:
    """The most sources that recur at any of a few higher ranks, on average over a few splits."""
    top = min(n_real, 2 * rank + 2, weighted.block.shape[0] // 2)
    if top <= rank:
        return rank
    columns = informative_columns(leading._replace(left=leading.left[:, :top], right=leading.right[:top]))
    block, rng = blocks.columns(weighted.filled, columns), options.settings.rng(Stream.SAMPLE, 1)
    halves = [half for _ in range(_N_SPLITS) for half in dealt(block.shape[0], 2, rng, weighted.groups)]
    ranks = np.unique(np.linspace(rank + 1, top, _N_RANKS).round().astype(int))

    def of_a_half(at: int) -> list[np.ndarray]:
        matrix = LowRank.of(block[np.sort(halves[at][:_MOST_ROWS])], top)
        return list(_fits(matrix, ranks, options.settings.rng(Stream.FIT, at)))

    fits = list(options.workers.map(of_a_half, range(len(halves)), "Scoring minor sources"))
    found = [list(map(_n_recurring, *fits[at : at + 2])) for at in range(0, len(fits), 2)]
    return max(rank, int(np.mean(found, axis=0).max() + 0.5))


def _fits(matrix: LowRank, ranks: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The sources at these ranks, each from the fit before."""
    penalty = matrix.penalty()
    fit = refined(matrix, penalty, extreme_rows(matrix, ranks[0] - 1, rng), ROUGH, _ITERATIONS)
    for rank in range(ranks[0], ranks[-1] + 1):
        rest = LowRank(np.hstack((matrix.left, -fit.w.T)), np.vstack((matrix.right, fit.h)), 0.0)
        sources = unit_rows(np.vstack((fit.h, next_component(rest.dot, rest.tdot, fit.h.shape[1], rng)[1])))
        fit = refined(matrix, penalty, sources, ROUGH, _ITERATIONS if rank in ranks else _ITERATIONS // 10)
        if rank in ranks:
            yield fit.h


def _n_recurring(first: np.ndarray, second: np.ndarray) -> int:
    one, other = own_parts(first), own_parts(matched(first, second))
    lengths = np.minimum(np.linalg.norm(one, axis=1), np.linalg.norm(other, axis=1))
    return int(np.sum((lengths >= _DISTINCT) & (np.sum(unit_rows(one) * unit_rows(other), axis=1) >= _RECURS)))
