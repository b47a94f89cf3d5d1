"""Sums and decompositions of the whole matrix, by the route that its shape and container allow."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from ...holdouts import Split
from ...linalg import effects
from ...linalg.effects import Centred
from ...linalg.eigen import all_eigenvalues, exact_eigenvalues, leading_spectrum, with_fixed_signs
from ...matrix import blocks
from ...matrix.blocks import FLOAT, Block
from ...matrix.readers import BLOCK_BYTES
from ...matrix.source import Source, Transform, pick_rows, rows_in_block
from ...runtime.limits import require_memory
from ...runtime.workers import Workers
from .sides import GramSide, Moments, RowSide

# Balanced hold-outs retain at most 2.5 rows a column, so their rows are always kept as they are.
_FEW_ROWS_PER_COLUMN = 3
# Past this many Gram matrices, data in memory has its rows read again when a hold-out needs them.
_MOST_SUMS_IN_MEMORY = 10
# The running total, the part that is being added, and their sum.
_SUMS_IN_FLIGHT = 3
_MOST_BLOCKS_A_TASK = 4
_LABEL = "Summing the Gram matrix"

# In memory, a Gram matrix wider than this costs more than iterating on the data.
LARGEST_GRAM_SIDE = 4096
_SMALL_SVD_OPERATIONS = 3e7
_EIGENSOLVER_COPIES = 3
_LISTED_VALUES, _PROBES = (20, 50, 120), 64


def _sort_splits(source: Source, splits: list[Split]) -> tuple[list[Split], list[Split]]:
    """The splits whose smaller part the pass sums, and those whose rows it collects."""
    many = [split for split in splits if len(split.listed) > _FEW_ROWS_PER_COLUMN * source.shape[1]]
    if source.in_memory:
        return (many if len(many) <= _MOST_SUMS_IN_MEMORY else []), []
    return many, [split for split in splits if len(split.listed) <= _FEW_ROWS_PER_COLUMN * source.shape[1]]


def _n_blocks(summed: list[Split]) -> int:
    """How many blocks a task takes. Making a Gram matrix for each split costs as much as filling it with a block."""
    return min(max(len(summed), 1), _MOST_BLOCKS_A_TASK)


def pass_bytes(source: Source, splits: list[Split]) -> tuple[float, float]:
    """The memory that the pass holds throughout, and what each of its threads adds."""
    summed, collected = _sort_splits(source, splits)
    n = source.shape[1]
    grams = FLOAT * n * (n + source.transform.n_effects) * (1 + len(summed))
    rows = source.bytes_per_row() * sum(len(split.listed) for split in collected)
    block_and_its_copy = min(_n_blocks(summed) * BLOCK_BYTES, 2 * source.shape[0] * source.bytes_per_row())
    return _SUMS_IN_FLIGHT * grams + rows, grams + block_and_its_copy


def _partition(splits: list[Split], n_rows: int) -> tuple[int, np.ndarray | None]:
    """How many of the first splits list no row twice between them, as folds do, and the rows that they leave."""
    taken, count = np.zeros(n_rows, bool), 0
    while count < len(splits) and not taken[splits[count].listed].any():
        taken[splits[count].listed] = True
        count += 1
    return count, np.flatnonzero(~taken) if count else None


def _sum_block(
    transform: Transform, summed: list[np.ndarray | None], collected: list[np.ndarray], start: int, block: Block
) -> tuple[Any, Any]:
    design = transform.design(slice(start, start + block.shape[0]))
    parts = (None if rows is None else rows_in_block(rows, start, block) for rows in summed)
    moments = (Moments.of(block, design) if at is None else Moments.of(block[at], design[at]) for at in parts)
    return tuple(moments), pick_rows(collected, start, block)


def _sum_in_memory(source: Source, row_sets: list[Any], workers: Workers) -> tuple[Moments, ...]:
    """Each set's moments from its own rows. Cutting each block into sets would make many more Gram matrices."""
    height = max(1, int(BLOCK_BYTES / max(source.bytes_per_row(), 1)))
    pieces = [
        (at, piece) for at, rows in enumerate(row_sets) for piece in np.array_split(rows, -(-len(rows) // height))
    ]
    found = workers.map(lambda each: Moments.of(source.take(each[1]), source.transform.design(each[1])), pieces, _LABEL)
    totals: dict[int, Moments] = {}
    for (at, _), moments in zip(pieces, found, strict=True):
        totals[at] = totals[at] + moments if at in totals else moments
    return tuple(totals.values())


@dataclass(frozen=True)
class GramPass:
    """One pass over tall data that serves every fold, repeat and rank.

    It sums X'X. Of each row split it also keeps the smaller part: the rows themselves if they are few, otherwise
    their own X'X. The larger part is the total less the smaller.
    """

    source: Source
    total: Moments
    summed: dict[Split, Moments]
    collected: dict[Split, list[Block]]

    @classmethod
    def run(cls, source: Source, splits: list[Split], workers: Workers) -> "GramPass":
        """Make the pass."""
        summed, collected = _sort_splits(source, splits)
        n_disjoint, remainder = _partition(summed, source.shape[0])
        row_sets: list[np.ndarray | None] = [split.listed for split in summed]
        if remainder is None or len(remainder):
            row_sets.append(remainder)
        if source.in_memory and remainder is not None:
            moments, rows = _sum_in_memory(source, row_sets, workers), ()
        else:
            task = partial(_sum_block, source.transform, row_sets, [split.listed for split in collected])
            moments, rows = source.reduce(task, workers, _LABEL, _n_blocks(summed))
        total = reduce(add, (*moments[:n_disjoint], *moments[len(summed) :]))
        return cls(source, total, dict(zip(summed, moments, strict=False)), dict(zip(collected, rows, strict=True)))

    def sides(self, split: Split, *, centred: bool) -> tuple[GramSide | RowSide, GramSide | RowSide]:
        """The retained and the held-out rows, both centred at the retained rows' means if at all."""
        smaller: GramSide | RowSide
        if split in self.summed:
            part = self.summed[split]
            mean = self._retained_mean(split, part.sums, part.weight, centred=centred)
            smaller = GramSide(part, mean)
        else:
            rows = self.source.take(split.listed) if self.source.in_memory else blocks.stack(self.collected[split])
            design = self.source.transform.design(split.listed)
            mean = self._retained_mean(split, effects.sums(rows, design), effects.weight(design), centred=centred)
            smaller = RowSide(Centred(rows, design, mean))
        larger = GramSide(self.total, mean, less=smaller)
        return (larger, smaller) if split.lists_held else (smaller, larger)

    def _retained_mean(self, split: Split, sums: np.ndarray, weight: Block, *, centred: bool) -> np.ndarray:
        if not centred:
            return np.zeros_like(sums)
        if split.lists_held:
            sums, weight = self.total.sums - sums, self.total.weight - weight
        return effects.solve(weight, sums)


def is_small(source: Source) -> bool:
    """Whether a dense SVD takes only milliseconds."""
    m, n = source.shape
    return source.in_memory and m * n * min(m, n) <= _SMALL_SVD_OPERATIONS


def is_tall(source: Source) -> bool:
    """Whether X'X is the economical summary. Out of core it is the only one, unless it is larger than the data."""
    m, n = source.shape
    return m >= 2 * n and n <= LARGEST_GRAM_SIDE if source.in_memory else m >= n


def whole_operator(source: Source, workers: Workers, *, centred: bool) -> Centred:
    """The whole matrix in memory, less its column means if `centred`."""
    block = source.loaded(workers, "The matrix has more columns than rows").whole(workers)
    return Centred.of(block, source.transform.design(slice(0, source.shape[0])) if centred else None)


def _gram_pass(source: Source, workers: Workers) -> GramPass:
    shared, per_thread = pass_bytes(source, [])
    spare = require_memory(
        shared + per_thread,
        f"The covariance matrix of {source.shape[1]:,} variables",
        "Choose fewer variables with mask_var.",
        free=source.reader.free_memory(),
    )
    return GramPass.run(source, [], workers.within(spare, per_thread))


def singular_values(source: Source, workers: Workers, *, centred: bool) -> np.ndarray:
    """All min(m, n) of them, descending. Those lost in the rounding of a Gram matrix are zero."""
    if is_small(source):
        return np.linalg.svd(whole_operator(source, workers, centred=centred).toarray(), compute_uv=False)
    return np.sqrt(exact_eigenvalues(_smaller_gram(source, workers, centred=centred)))


def _smaller_gram(source: Source, workers: Workers, *, centred: bool) -> np.ndarray:
    m, n = source.shape
    if m >= n:
        return _gram_pass(source, workers).total.side(centred=centred).gram(np.arange(n))
    require_memory(
        _EIGENSOLVER_COPIES * blocks.FLOAT * m * m,
        f"The spectrum of {m:,} observations",
        "Use a subset of the observations.",
    )
    return whole_operator(source, workers, centred=centred).gram(of_rows=True)


def eigenvalues(
    source: Source, workers: Workers, total: Moments | None, *, centred: bool
) -> Iterator[tuple[np.ndarray, tuple[float, float]]]:
    """Squared singular values, descending; and the sum and the sum of squares of any that are too many to list.

    In that case longer lists follow, and the values within the bulk are lower bounds, a few per cent short.
    `total` saves a pass if the moments of all rows are known.
    """
    if total is not None:
        yield all_eigenvalues(total.side(centred=centred).gram(np.arange(source.shape[1]))), (0.0, 0.0)
    elif is_small(source):
        yield singular_values(source, workers, centred=centred) ** 2, (0.0, 0.0)
    elif min(source.shape) <= LARGEST_GRAM_SIDE:
        yield all_eigenvalues(_smaller_gram(source, workers, centred=centred)), (0.0, 0.0)
    else:
        matrix = whole_operator(source, workers, centred=centred)
        yield from (_leading_values(matrix, n_listed) for n_listed in _LISTED_VALUES)


def _leading_values(matrix: Centred, n_listed: int) -> tuple[np.ndarray, tuple[float, float]]:
    values, vectors = (each[..., :n_listed] for each in leading_spectrum(matrix, 2 * n_listed, rough=True))
    # Hutchinson's estimate of ||Y'Y||^2, off the leading vectors.
    probes = np.random.default_rng(0).choice((-1.0, 1.0), (matrix.shape[1], _PROBES))
    images = matrix.tdot(matrix.dot(probes - vectors @ (vectors.T @ probes)))
    return values, (matrix.squares() - values.sum(), float(np.sum(images**2)) / _PROBES)


def _project(transform: Transform, mean: np.ndarray, vectors: np.ndarray, start: int, block: Block) -> list[np.ndarray]:
    return [Centred(block, transform.design(slice(start, start + block.shape[0])), mean).dot(vectors)]


def principal_components(
    source: Source, rank: int, workers: Workers, *, centred: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Scores, orthonormal loadings, and the design's effects. Components past the matrix's own rank are zero."""
    if is_tall(source) and not is_small(source):
        side = _gram_pass(source, workers).total.side(centred=centred)
        mean, vectors = side.mean, side.spectrum(np.arange(source.shape[1]), rank).vectors
        scores = blocks.stack(source.reduce(partial(_project, source.transform, mean, vectors), workers, "Projecting"))
    else:
        matrix = whole_operator(source, workers, centred=centred)
        if is_small(source):
            vectors = np.linalg.svd(matrix.toarray(), full_matrices=False)[2][:rank].T
        else:
            vectors = leading_spectrum(matrix, rank).vectors
        mean, scores = matrix.mean, matrix.dot(vectors)
    padding = ((0, 0), (0, rank - vectors.shape[1]))
    mean = mean.ravel() if source.transform.covariates is None else mean
    return *with_fixed_signs(np.pad(scores, padding), np.pad(vectors, padding)), mean
