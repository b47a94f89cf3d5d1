"""Cut topics into subtopics, one split at a time, by bisecting spherical k-means (Zhao and Karypis 2004).

A cut keeps every document within its topic, and takes a few passes over that group's own entries.
"""

import heapq
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...matrix import blocks
from ...matrix.blocks import Block, as_csr
from ...runtime.compiling import compiled
from ...runtime.workers import checkpoint

_FEWEST_DOCUMENTS, _N_STARTS, _MOST_PASSES = 3, 3, 12
# A pass that moves a smaller share of the documents is the last.
_SETTLED = 0.005


class Split(NamedTuple):
    """The rows that `stay` in `group`, and those that `leave` it for the group numbered `new`."""

    group: int
    new: int
    stay: np.ndarray
    leave: np.ndarray


def splits(weights: Block, topics: np.ndarray, n_topics: int, rng: np.random.Generator) -> Iterator[Split]:
    """Each time the cut, of any group so far, that brings the documents nearest to their groups' directions."""
    rows = as_csr(weights)
    waiting: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def consider(group: int, members: np.ndarray) -> None:
        checkpoint()
        cuts = []
        for _ in range(_N_STARTS):
            order, sides = rng.permutation(members), rng.integers(2, size=len(members))
            gain = _bisect(rows.indptr, rows.indices, rows.data, rows.shape[1], order, sides)
            cuts.append((-gain, group, np.sort(order[sides == 0]), np.sort(order[sides == 1])))
        best = min(cuts, key=lambda cut: cut[0])
        if min(len(best[2]), len(best[3])) >= _FEWEST_DOCUMENTS:
            heapq.heappush(waiting, best)

    for topic in range(n_topics):
        consider(topic, np.flatnonzero(topics == topic))
    for new in count(n_topics):
        if not waiting:
            return
        _, group, stay, leave = heapq.heappop(waiting)
        yield Split(group, new, stay, leave)
        consider(group, stay)
        consider(new, leave)


@compiled
def _bisect(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, n_terms: int, rows: np.ndarray, sides: np.ndarray
) -> float:
    """Move single rows between the `sides` while that lengthens the two sums. Returns |s0| + |s1| - |s0 + s1|."""
    sums = np.zeros((2, n_terms))
    for at, row in enumerate(rows):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[sides[at], indices[entry]] += data[entry]
    squares, whole = np.zeros(2), 0.0
    for term in range(n_terms):
        squares[0] += sums[0, term] ** 2
        squares[1] += sums[1, term] ** 2
        whole += (sums[0, term] + sums[1, term]) ** 2
    for _ in range(_MOST_PASSES):
        n_moved = 0
        for at, row in enumerate(rows):
            own, other = sides[at], 1 - sides[at]
            without, joined = squares[own], squares[other]
            for entry in range(indptr[row], indptr[row + 1]):
                without += data[entry] * (data[entry] - 2 * sums[own, indices[entry]])
                joined += data[entry] * (data[entry] + 2 * sums[other, indices[entry]])
            without = max(without, 0.0)
            if np.sqrt(without) + np.sqrt(joined) > np.sqrt(squares[0]) + np.sqrt(squares[1]) + 1e-9:
                for entry in range(indptr[row], indptr[row + 1]):
                    sums[own, indices[entry]] -= data[entry]
                    sums[other, indices[entry]] += data[entry]
                squares[own], squares[other], sides[at] = without, joined, other
                n_moved += 1
        if n_moved <= _SETTLED * len(rows):
            break
    return np.sqrt(squares[0]) + np.sqrt(squares[1]) - np.sqrt(whole)


def means(weights: Block, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Groups x terms. An empty group has zeros, and a row in no group has a negative number."""
    rows = np.flatnonzero(groups >= 0)
    shares = 1 / np.bincount(groups[rows])[groups[rows]]
    return blocks.dense(sparse.csr_array((shares, (groups[rows], rows)), (n_groups, len(groups))) @ weights)
