"""The finer level: how many distinct sources come out alike in disjoint halves of the rows."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from ...jobs.job import Stream
from ...matrix import blocks
from ...matrix.blocks import Block
from ...models.nmf.start import next_component
from ...models.sources.consensus import informative_columns, matched, own_parts
from ...models.sources.unmixing import ROUGH, LowRank, extreme_rows, refined, unit_rows
from ...models.sources.weighting import Weighted
from ...plan.options import Options

_N_SPLITS, _MOST_ROWS, _MOST_ITERATIONS = 4, 5000, 200
# So many ranks are tried past the last that added a source.
_PATIENCE = 3
# A source is distinct if so much of its length is in no mixture of the others, and recurs if that part has this
# cosine between the halves. A technical effect splits a source into two that are nearly the same.
_DISTINCT, _RECURS = 0.2, 0.7


def count(weighted: Weighted, leading: LowRank, rank: int, n_real: int, options: Options) -> int:
    """The most sources that recur at any rank from `rank` to `n_real`, on average over a few splits."""
    top = min(n_real, weighted.block.shape[0] // 2)
    if top <= rank:
        return rank
    columns = informative_columns(leading._replace(left=leading.left[:, :top], right=leading.right[:top]))
    block, rng = blocks.columns(weighted.filled, columns), options.settings.rng(Stream.SAMPLE, 1)
    halves = [half for _ in range(_N_SPLITS) for half in np.array_split(rng.permutation(block.shape[0]), 2)]
    paths = [
        _fits(block, np.sort(half[:_MOST_ROWS]), rank, top, options.settings.rng(Stream.FIT, at))
        for at, half in enumerate(halves)
    ]
    best, reached, last = 0.0, rank, rank
    while reached < min(last + _PATIENCE, top):
        steps = min(last + _PATIENCE, top) - reached
        taken = list(options.workers.map(partial(_next, steps), paths, "Scoring minor sources"))
        for fits in zip(*taken, strict=True):
            reached, found = reached + 1, np.mean([_n_recurring(*fits[at : at + 2]) for at in range(0, len(fits), 2)])
            if found > best:
                best, last = found, reached if found > rank else last
    return max(rank, int(best + 0.5))


def _next(steps: int, path: Iterator[np.ndarray]) -> list[np.ndarray]:
    return list(islice(path, steps))


def _fits(block: Block, rows: np.ndarray, rank: int, top: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The sources of some rows at rank + 1, rank + 2, ..., each from the fit before."""
    matrix = LowRank.of(block[rows], top)
    penalty = matrix.penalty()
    fit = refined(matrix, penalty, extreme_rows(matrix, rank, rng), ROUGH, _MOST_ITERATIONS)
    while True:
        rest = LowRank(np.hstack((matrix.left, -fit.w.T)), np.vstack((matrix.right, fit.h)), 0.0)
        new = next_component(rest.dot, rest.tdot, block.shape[1], rng)[1]
        fit = refined(matrix, penalty, unit_rows(np.vstack((fit.h, new))), ROUGH, _MOST_ITERATIONS)
        yield fit.h


def _n_recurring(first: np.ndarray, second: np.ndarray) -> int:
    one, other = own_parts(first), own_parts(matched(first, second))
    lengths = np.minimum(np.linalg.norm(one, axis=1), np.linalg.norm(other, axis=1))
    return int(np.sum((lengths >= _DISTINCT) & (np.sum(unit_rows(one) * unit_rows(other), axis=1) >= _RECURS)))
