"""The reader for Dask arrays. It builds task graphs, and leaves running them to whichever scheduler is active."""

from collections.abc import Sequence
from contextlib import nullcontext
from itertools import zip_longest
from typing import Any

import dask
import numpy as np
from scipy import sparse
from tqdm.dask import TqdmCallback
from tqdm.std import tqdm

from ..runtime.limits import free_memory
from ..runtime.workers import Opaque, Workers, active_client, one_blas_thread
from . import blocks
from .readers import Reader, Task, block_height, combine, gaps_for_mask, reading, require_valid


def _checked(chunk: Any) -> Any:
    return require_valid(chunk, "A chunk of the Dask array")


def _as_rows(chunks: Sequence[Any], columns: np.ndarray | None) -> Any:
    """Chunks that lie side by side, as one block."""
    chunks = [gaps_for_mask(_checked(chunk)) for chunk in chunks]
    if any(sparse.issparse(chunk) for chunk in chunks):
        chunks = [chunk if sparse.issparse(chunk) else sparse.csr_array(chunk) for chunk in chunks]
        joined = (chunks[0] if len(chunks) == 1 else sparse.hstack(chunks)).tocsr()
    else:
        joined = np.hstack(chunks) if len(chunks) > 1 else np.asarray(chunks[0])
    return joined if columns is None else joined[:, columns]


def _run_task(task: Opaque, start: int, grid: list[list[Any]], columns: np.ndarray | None) -> Any:
    block = blocks.as_block(blocks.stack([_as_rows(chunks, columns) for chunks in grid]))
    with one_blas_thread():
        return task.value(start, block)


class DaskReader(Reader):
    """A Dask array with dense or sparse chunks of any size."""

    def __init__(self, array: Any, columns: np.ndarray | None) -> None:
        if np.isnan(array.shape).any():
            raise ValueError("The Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first.")
        self.columns, self.dtype, self.is_sparse = columns, array.dtype, sparse.issparse(array._meta)
        self.shape = (array.shape[0], array.shape[1] if columns is None else len(columns))
        self.task_rows = block_height(array.shape, is_sparse=self.is_sparse)
        self.array = array

    def free_memory(self) -> float:  # noqa: D102
        client = active_client()
        if client is None:
            return free_memory()
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        return min(
            [free_memory(), *(each["memory_limit"] / each["nthreads"] for each in workers if each["memory_limit"])]
        )

    def reduce(self, task: Task, workers: Workers, label: str, n_blocks: int = 1) -> Any:  # noqa: D102
        shared, runs = dask.delayed(Opaque(task), traverse=False), self._runs_of_chunks(n_blocks * self.task_rows)
        parts = [dask.delayed(_run_task)(shared, start, grid, self.columns) for start, grid in runs]
        # Pairs, so that few partial sums wait anywhere and only the last comes back.
        while len(parts) > 1:
            parts = [dask.delayed(combine)(*pair) for pair in zip_longest(parts[::2], parts[1::2])]
        local = active_client() is None
        limit = {"num_workers": workers.n_jobs} if local and not dask.config.get("num_workers", None) else {}
        options = workers.bar_options(label)
        bar = TqdmCallback(tqdm_class=tqdm, **options) if local and not options["disable"] else nullcontext()
        with reading(among_other_code=True), bar:
            return parts[0].compute(**limit)

    def _runs_of_chunks(self, most_rows: int) -> list[tuple[int, list[list[Any]]]]:
        """Neighbouring chunks are read by one task, since each task returns a Gram matrix however few its rows."""
        runs: list[tuple[int, list[list[Any]]]] = []
        too_tall = max(self.array.chunks[0], default=0) > 4 * self.task_rows
        array, start = self.array, 0
        if too_tall:
            # Cutting a chunk uses its indices, so they are checked first.
            array = array.map_blocks(_checked, meta=array._meta).rechunk({0: self.task_rows})
        for height, chunks in zip(array.chunks[0], array.to_delayed().tolist(), strict=True):
            if height:
                if not runs or start + height - runs[-1][0] > most_rows:
                    runs.append((start, []))
                runs[-1][1].append(chunks)
            start += height
        return runs
