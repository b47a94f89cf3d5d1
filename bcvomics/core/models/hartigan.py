"""k-means by Hartigan's transfers, grown one cluster at a time.

Each partition starts from the one before with its most divisible cluster cut in two, which takes the place of many
random starts. Dense blocks are read as CSR too, so that both kinds break ties alike.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..matrix import blocks
from ..matrix.blocks import Block, Sparse, as_csr
from ..matrix.kernels import lanes
from ..matrix.simd import row_times
from ..runtime.compiling import compiled
from ..runtime.workers import checkpoint

TOLERANCE = 1e-4
MOST_SWEEPS = 300
_POWER_STEPS = 6
# Expanded distances cannot be told apart below this share of the squared lengths.
_EXACT = 1e-12


class Partition(NamedTuple):
    """Labels from 0 with none unused, their centres as rows, and the sum of squares within clusters."""

    labels: np.ndarray
    centres: np.ndarray
    loss: float
    converged: bool


def means(block: Block, labels: np.ndarray) -> np.ndarray:
    """The mean row of each label."""
    sizes = np.bincount(labels)
    if blocks.is_sparse(block):
        sums = lanes(block.shape[1], len(sizes))
        _sums(block.indptr, block.indices, block.data, labels, sums)
        return sums.T[: len(sizes)] / sizes[:, None]
    members = sparse.csr_array((np.ones(len(labels)), np.argsort(labels, kind="stable"), np.r_[0, np.cumsum(sizes)]))
    return blocks.dense(members @ block) / sizes[:, None]


def nearest(block: Block, centres: np.ndarray) -> np.ndarray:
    """The label of each row's nearest centre. Ties, up to rounding, go to the first."""
    lengths = np.einsum("ij,ij->i", centres, centres)
    distances = lengths - 2 * blocks.dot(block, centres.T)
    return np.argmax(distances <= distances.min(axis=1, keepdims=True) + _EXACT * lengths.max(), axis=1)


def loss(block: Block, labels: np.ndarray, centres: np.ndarray) -> float:
    """||block - centres[labels]||^2, without forming the difference."""
    cross = blocks.dot(block, centres.T)[np.arange(len(labels)), labels].sum()
    return blocks.sum_of_squares(block) - 2 * cross + np.einsum("ij,ij->i", centres, centres)[labels].sum()


@compiled
def _sweep(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, labels: np.ndarray, sums: np.ndarray, sizes: np.ndarray
) -> float:
    """Move each row to the cluster where it costs least, updating the last three arguments. Returns the gain.

    At squared distance d from the centre of n rows, joining costs d n / (n + 1), and leaving saves d n / (n - 1).
    """
    lengths, dots, gain = (sums * sums).sum(axis=0), np.empty(sums.shape[1]), 0.0
    for row in range(len(labels)):
        old, entries = labels[row], range(indptr[row], indptr[row + 1])
        if sizes[old] == 1:
            continue
        row_times(indices[indptr[row] : indptr[row + 1]], data[indptr[row] : indptr[row + 1]], sums, dots)
        own = 0.0
        for entry in entries:
            own += data[entry] ** 2
        n = sizes[old]
        saving = (own * n - 2 * dots[old] + lengths[old] / n) / (n - 1)
        new, least, margin = old, saving, _EXACT * (own + lengths[old] / n**2)
        for other, n in enumerate(sizes):
            cost = (own * n - 2 * dots[other] + lengths[other] / n) / (n + 1)
            if other != old and cost < least - margin:
                new, least = other, cost
        if new != old:
            for cluster, sign in ((old, -1), (new, 1)):
                for entry in entries:
                    sums[indices[entry], cluster] += sign * data[entry]
                lengths[cluster] += own + 2 * sign * dots[cluster]
                sizes[cluster] += sign
            labels[row] = new
            gain += saving - least
    return gain


@compiled
def _sums(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for row, label in enumerate(labels):
        for entry in range(indptr[row], indptr[row + 1]):
            sums[np.uint64(indices[entry]), label] += data[entry]


def _refined(rows: Sparse, squares: float, labels: np.ndarray) -> Partition:
    csr, sizes = (rows.indptr, rows.indices, rows.data), np.bincount(labels).astype(np.float64)
    sums = lanes(rows.shape[1], len(sizes))
    _sums(*csr, labels, sums)
    used = sums[:, : len(sizes)]
    within, converged = squares - float(np.sum(used**2 / sizes)), False
    for _ in range(MOST_SWEEPS):
        checkpoint()
        gain = _sweep(*csr, labels, sums, sizes)
        within -= gain
        if converged := gain <= TOLERANCE * max(within, 0.0):
            break
    return Partition(labels, (used / sizes).T, max(within, 0.0), converged)


@compiled
def _principal_scores(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    labels: np.ndarray,
    centres: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Each row's coordinate on a rough first principal axis of its own cluster, by power steps from `start`."""
    scores = start.copy()
    for _ in range(_POWER_STEPS):
        axes, totals = np.zeros(centres.shape), np.zeros((len(centres), 1))
        for row, label in enumerate(labels):
            totals[label, 0] += scores[row]
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                axes[label, np.uint64(indices[entry])] += scores[row] * data[entry]
        axes -= totals * centres
        axes /= np.sqrt((axes * axes).sum(axis=1)).reshape(-1, 1) + 1e-300
        offsets = (axes * centres).sum(axis=1)
        for row, label in enumerate(labels):
            score = -offsets[label]
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                score += axes[label, np.uint64(indices[entry])] * data[entry]
            scores[row] = score
    return scores


def _split(rows: Sparse, squares: float, fit: Partition, rng: np.random.Generator) -> Partition:
    """One more cluster, from the best cut across a principal axis; `fit` itself if no cluster has distinct rows."""
    start = rng.standard_normal(len(fit.labels))
    scores = _principal_scores(rows.indptr, rows.indices, rows.data, fit.labels, fit.centres, start)
    order, sizes = np.lexsort((scores, fit.labels)), np.bincount(fit.labels)
    owner = fit.labels[order]
    first = (np.cumsum(sizes) - sizes)[owner]
    below = np.arange(1, len(order) + 1) - first
    above = sizes[owner] - below
    # Scores sum to zero in each cluster, so the running total restarts by itself.
    gains = np.where(above > 0, np.cumsum(scores[order]) ** 2 * sizes[owner] / (below * np.maximum(above, 1)), 0.0)
    cut = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
    if gains[cut] <= _EXACT * squares:
        return fit
    labels = fit.labels.copy()
    labels[order[first[cut] : cut + 1]] = len(sizes)
    return _refined(rows, squares, labels)


def _merged(rows: Sparse, squares: float, fit: Partition) -> Partition:
    """One cluster fewer, by joining the pair that costs least under Ward's criterion."""
    sizes, gram = np.bincount(fit.labels), fit.centres @ fit.centres.T
    costs = (np.add.outer(gram.diagonal(), gram.diagonal()) - 2 * gram) / np.add.outer(1 / sizes, 1 / sizes)
    costs[np.tril_indices(len(sizes))] = np.inf
    kept, gone = np.unravel_index(np.argmin(costs), costs.shape)
    renumbered = np.insert(np.arange(len(sizes) - 1), gone, kept)
    return _refined(rows, squares, renumbered[fit.labels])


def partitions(block: Block, rng: np.random.Generator) -> Iterator[Partition]:
    """The fits with 1, 2, ... clusters. Once every distinct row has its own cluster, that fit repeats."""
    rows = as_csr(block)
    squares = blocks.sum_of_squares(rows)
    fit = _refined(rows, squares, np.zeros(rows.shape[0], np.intp))
    while True:
        ahead = _split(rows, squares, fit, rng)
        # An early cut can pass through a true cluster. Splitting elsewhere and joining its halves repairs that.
        while ahead is not fit and len(fit.centres) > 1:
            other = _merged(rows, squares, ahead)
            if other.loss >= (1 - 10 * TOLERANCE) * fit.loss - _EXACT * squares:
                break
            fit, ahead = other, _split(rows, squares, other, rng)
        yield fit
        fit = ahead
