"""Some rows of another reader, picked out as its blocks go by."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..runtime.workers import Workers
from .blocks import Block
from .readers import MemoryReader, Reader, Task, combine


@dataclass(frozen=True)
class _Partial:
    """A task's result, or None for blocks that hold no chosen row."""

    value: Any

    def __add__(self, other: "_Partial") -> "_Partial":
        if self.value is None or other.value is None:
            return other if self.value is None else self
        return _Partial(combine(self.value, other.value))


def _on_chosen_rows(chosen: np.ndarray, task: Task, start: int, block: Block) -> _Partial:
    low, high = np.searchsorted(chosen, (start, start + block.shape[0]))
    return _Partial(task(int(low), block[chosen[low:high] - start]) if high > low else None)


class _RowSubset(Reader):
    """The whole reader is left open, since it may serve other subsets."""

    def __init__(self, whole: Reader, chosen: np.ndarray) -> None:
        self.whole, self.chosen = whole, chosen
        self.shape, self.dtype, self.is_sparse = (len(chosen), whole.shape[1]), whole.dtype, whole.is_sparse

    def reduce(self, task: Task, workers: Workers, label: str) -> Any:
        return self.whole.reduce(partial(_on_chosen_rows, self.chosen, task), workers, label).value

    def free_memory(self) -> float:
        return self.whole.free_memory()


def row_subset(reader: Reader, chosen: np.ndarray) -> Reader:
    """A reader of the rows at the ascending positions `chosen`. Rows on disk stay there."""
    return MemoryReader(reader.matrix[chosen]) if isinstance(reader, MemoryReader) else _RowSubset(reader, chosen)
