"""The matrix that a model sees: a reader's blocks, shifted and scaled on the way."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.limits import require_memory
from ..runtime.workers import Workers
from . import blocks
from .blocks import Block
from .readers import MemoryReader, Reader, Task


@dataclass(frozen=True)
class Transform:
    """Y = diag(row_weights) (X - shift * intercept) diag(column_weights); None stands for no change.

    `intercept` is the direction along which X's columns have their means: ones, unless X is already whitened.
    It is then the rows' reciprocal noise scales, and `units` has the columns' scales.
    `shift` is nonzero only in columns without zeros, so a sparse block keeps its pattern.
    `covariates` is a design, rows x effects, whose columns are independent and span the constant. Models remove it.
    `fill` replaces cells of a block that is otherwise transformed, such as its gaps, given where its rows lie.
    """

    shift: np.ndarray | None = None
    row_weights: np.ndarray | None = None
    column_weights: np.ndarray | None = None
    intercept: np.ndarray | None = None
    units: np.ndarray | None = None
    covariates: sparse.csr_array | None = None
    fill: Callable[[Block, slice | np.ndarray], Block] | None = None

    def apply(self, block: Block, rows: slice | np.ndarray) -> Block:
        """The transformed block, whose rows lie at `rows`."""
        if self.shift is not None:
            block = blocks.less_shift(block, self.shift)
        if self.row_weights is not None and self.column_weights is not None:
            block = blocks.scaled(block, self.row_weights[rows], self.column_weights)
        return block if self.fill is None else self.fill(block, rows)

    def of_rows(self, rows: np.ndarray) -> "Transform":
        """The transform of these rows alone."""
        by_row = {name: getattr(self, name) for name in ("row_weights", "intercept", "covariates")}
        return replace(self, **{name: values[rows] for name, values in by_row.items() if values is not None})

    def mean_direction(self, rows: slice | np.ndarray) -> np.ndarray:
        """The vector u for which centred Y is Y - u mean'."""
        direction = np.ones(rows.stop - rows.start if isinstance(rows, slice) else len(rows))
        for factor in (self.intercept, self.row_weights):
            if factor is not None:
                direction = direction * factor[rows]
        return direction

    def noise_scales(self) -> np.ndarray | None:
        """What each column has been divided by in all, if anything."""
        if self.column_weights is None:
            return self.units
        return (1.0 if self.units is None else self.units) / self.column_weights

    def design(self, rows: slice | np.ndarray) -> Block:
        """What a centred model regresses Y's columns on: the mean direction, or the covariates, scaled like it."""
        direction = self.mean_direction(rows)
        if self.covariates is None:
            return direction
        return blocks.scaled(self.covariates[rows], direction, np.ones(self.covariates.shape[1]))

    @property
    def n_effects(self) -> int:
        """The number of columns of the design."""
        return 1 if self.covariates is None else int(self.covariates.shape[1])


def _transformed(transform: Transform, task: Task, start: int, block: Block) -> Any:
    return task(start, transform.apply(block, slice(start, start + block.shape[0])))


def rows_in_block(rows: np.ndarray, start: int, block: Block) -> np.ndarray:
    """Where the ascending positions `rows` lie inside the block that begins at `start`."""
    low, high = np.searchsorted(rows, (start, start + block.shape[0]))
    return rows[low:high] - start


def pick_rows(row_sets: list[np.ndarray], start: int, block: Block) -> tuple[list[Block], ...]:
    """The task that collects several sets of rows in one pass; `blocks.stack` joins each set's pieces."""
    return tuple([block[rows_in_block(rows, start, block)]] for rows in row_sets)


@dataclass(frozen=True)
class Source:
    """A reader with its transform. Rows with the same number in `groups` are held out together.

    `noise_weights` are those of the rows and of the columns, if they are known already and need no estimate.
    """

    reader: Reader
    transform: Transform = field(default_factory=Transform)
    groups: np.ndarray | None = None
    noise_weights: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.reader.shape

    @property
    def in_memory(self) -> bool:
        """Whether any rows can be had without a pass over the data."""
        return self.reader.in_memory

    def changed(self, **changes: Any) -> "Source":
        """The same data with parts of the transform replaced."""
        return replace(self, transform=replace(self.transform, **changes))

    def rows(self, chosen: np.ndarray) -> "Source":
        """The rows at the ascending positions `chosen`."""
        weights = self.noise_weights and (self.noise_weights[0][chosen], self.noise_weights[1])
        return Source(self.reader.subset(chosen), self.transform.of_rows(chosen), self.groups_of(chosen), weights)

    def groups_of(self, rows: np.ndarray) -> np.ndarray | None:
        """The groups of some rows, numbered afresh from 0."""
        return None if self.groups is None else np.unique(self.groups[rows], return_inverse=True)[1]

    def unwhitened(self) -> "Source":
        """The values as they were before any whitening."""
        rows = None if self.transform.intercept is None else 1 / self.transform.intercept
        return Source(self.reader, Transform(row_weights=rows, column_weights=self.transform.units))

    def reduce(self, task: Task, workers: Workers, label: str, n_blocks: int = 1) -> Any:
        """One pass over the transformed blocks; see `Reader.reduce`."""
        return self.reader.reduce(partial(_transformed, self.transform, task), workers, label, n_blocks)

    def take(self, rows: np.ndarray) -> Block:
        """The given rows of a matrix that is in memory."""
        assert isinstance(self.reader, MemoryReader)
        return self.transform.apply(self.reader.take(rows), rows)

    def gather(self, row_sets: list[np.ndarray], workers: Workers) -> list[Block]:
        """Several sets of ascending rows, in at most one pass."""
        if self.in_memory:
            return [self.take(rows) for rows in row_sets]
        return [
            blocks.stack(pieces) for pieces in self.reduce(partial(pick_rows, row_sets), workers, "Collecting rows")
        ]

    def whole(self, workers: Workers) -> Block:
        """All rows as one block."""
        if isinstance(self.reader, MemoryReader):
            return self.transform.apply(self.reader.read(0, self.shape[0]), slice(0, self.shape[0]))
        return blocks.stack(self.reduce(lambda start, block: [block], workers, "Reading"))

    def bytes_per_row(self) -> float:
        """The size of one row of a block. Sparse data that is not yet read is taken to be a quarter full."""
        if not self.reader.is_sparse:
            return blocks.FLOAT * self.shape[1]
        if isinstance(self.reader, MemoryReader):
            return blocks.ENTRY * self.reader.matrix.nnz / self.shape[0]
        return blocks.ENTRY * self.shape[1] / 4

    def loaded(self, workers: Workers, why: str) -> "Source":
        """The same source, held in memory."""
        if self.in_memory:
            return self
        require_memory(
            2 * self.shape[0] * self.bytes_per_row(),
            f"{why}, so the {self.shape[0]:,} x {self.shape[1]:,} matrix has to be loaded. That",
            "Choose fewer variables with mask_var, or use a subset of the observations.",
        )
        return replace(self, reader=MemoryReader(Source(self.reader).whole(workers)))
