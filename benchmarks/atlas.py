"""A million cells on disk: the rank, its peak memory, and its time beside reading the file and scanpy's Dask PCA.

Run ``python benchmarks/atlas.py``; it needs the `dask` extra and 1.5 GB of temporary disk. Each job has a process of
its own, whose whole peak memory counts, and the better of two turns is shown. The file is in the page cache for all.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import cells
import h5py
import pandas as pd
from measuring import peak_megabytes, print_table

import bcvomics as bcv

SIZES = (100_000, 1_000_000)
_CHUNK_ROWS = 20_000
_TURNS = 2


def write(path: Path, n_cells: int) -> None:
    """Write an uncompressed CSR h5ad file, a batch at a time."""
    names = (pd.RangeIndex(length).astype(str) for length in (n_cells, cells.N_GENES))
    ad.AnnData(None, *(pd.DataFrame(index=index) for index in names)).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        batches = cells.batches(n_cells)
        ad.io.write_elem(file, "X", next(batches), dataset_kwargs={"indptr_dtype": "int64"})
        for batch in batches:
            ad.io.sparse_dataset(file["X"]).append(batch)


def opened(path: Path, *, lazy: bool) -> ad.AnnData:
    """The file backed, or as a Dask array."""
    if not lazy:
        return ad.read_h5ad(path, backed="r")
    return ad.AnnData(ad.experimental.read_elem_lazy(h5py.File(path)["X"], chunks=(_CHUNK_ROWS, -1)))


def read_through(adata: ad.AnnData) -> str:
    """Read every row once."""
    for start in range(0, adata.n_obs, _CHUNK_ROWS):
        adata.X[start : start + _CHUNK_ROWS]
    return ""


def rank(adata: ad.AnnData, **options: object) -> int:
    """Choose the rank."""
    bcv.tl.rank(adata, progress=False, **options)
    return adata.uns["bcv"]["rank"]


def dask_pca(adata: ad.AnnData) -> str:
    """Fifty PCs with their scores, which scanpy leaves to be computed."""
    import scanpy as sc

    sc.pp.pca(adata, n_comps=50)
    (scores,) = adata.obsm.values()
    scores.compute()
    return ""


JOBS: dict[str, tuple[Callable[[ad.AnnData], object], bool]] = {
    "reading it once": (read_through, False),
    "`sc.pp.pca`, Dask": (dask_pca, True),
    "`tl.rank`, backed": (rank, False),
    '`tl.rank`, backed, `aim="detect"`': (partial(rank, aim="detect"), False),
    "`tl.rank`, Dask": (rank, True),
}


def measure(name: str, path: Path, warm_up: Path) -> tuple[float, float, object]:
    """Seconds, peak megabytes and outcome of one job, after a small run that imports and compiles what it needs."""
    job, lazy = JOBS[name]
    job(opened(warm_up, lazy=lazy))
    adata, start = opened(path, lazy=lazy), time.perf_counter()
    outcome = job(adata)
    return time.perf_counter() - start, peak_megabytes(), outcome


def rows(folder: Path) -> Iterator[list[object]]:
    """One row for each size and job."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.apply(write, (folder / "warm_up.h5ad", 5000))
        for n_cells in SIZES:
            pool.apply(write, (folder / "atlas.h5ad", n_cells))
            paths = (folder / "atlas.h5ad", folder / "warm_up.h5ad")
            turns = [{name: pool.apply(measure, (name, *paths)) for name in JOBS} for _ in range(_TURNS)]
            costs = {name: min((turn[name] for turn in turns), key=lambda cost: cost[0]) for name in JOBS}
            yardsticks = [seconds for seconds, _, _ in costs.values()][:2]
            for name, (seconds, peak, outcome) in costs.items():
                ratios = (f"{seconds / each:.2f}" for each in yardsticks)
                yield [f"{n_cells:,}", name, outcome, f"{seconds:.1f} s", *ratios, f"{peak / 1000:.2f} GB"]


if __name__ == "__main__":
    header = ["cells", "job", "rank", "time", "/ reading", "/ Dask PCA", "peak memory"]
    with tempfile.TemporaryDirectory() as temporary:
        print_table(f"On disk; the planted rank is {cells.PLANTED_RANK}", header, rows(Path(temporary)))
