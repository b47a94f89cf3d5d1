"""Single-cell matrices for the speed benchmarks: simulated ones of any length, and PBMC 3k."""

import os
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
from scipy import sparse
from scipy.optimize import brentq

import bcvomics as bcv

N_GENES, N_TYPES, DENSITY = 2000, 12, 0.08
PLANTED_RANK = N_TYPES - 1
_BATCH = 20_000


def batches(
    n_cells: int, types: np.ndarray | None = None, differing: float = 0.1, n_genes: int = N_GENES
) -> Iterator[sparse.csr_matrix]:
    """Log-normalised Poisson counts of cell types in which a share of the genes differ; by default equally common."""
    rng = np.random.default_rng(0)
    shape = (N_TYPES, n_genes)
    shares = np.exp(rng.normal(0, 1, n_genes) + rng.normal(0, 1.2, shape) * (rng.random(shape) < differing))
    shares /= shares.sum(axis=1, keepdims=True)
    # A cell has as many nonzero values however many genes there are.
    depth = brentq(lambda total: np.mean(1 - np.exp(-total * shares)) - DENSITY * N_GENES / n_genes, 1, 1e4)
    # Type t owns the interval from t to t + 1, so one search finds the gene of every molecule.
    edges = np.cumsum(shares)
    for start in range(0, n_cells, _BATCH):
        size = min(_BATCH, n_cells - start)
        totals = rng.poisson(depth, size)
        kinds = rng.integers(N_TYPES, size=size) if types is None else types[start : start + size]
        molecules = np.repeat(kinds, totals) + rng.random(totals.sum())
        genes = np.searchsorted(edges, molecules) % n_genes
        weights = np.repeat(depth / totals, totals).astype(np.float32)
        batch = sparse.csr_matrix((weights, genes, np.append(0, np.cumsum(totals))), shape=(size, n_genes))
        batch.sum_duplicates()
        yield batch.log1p()


def simulated(
    n_cells: int, types: np.ndarray | None = None, differing: float = 0.1, n_genes: int = N_GENES
) -> ad.AnnData:
    """The first `n_cells` in memory."""
    return ad.AnnData(sparse.vstack(list(batches(n_cells, types, differing, n_genes)), format="csr"))


def real(name: str) -> ad.AnnData | None:
    """A file of raw counts below BCVOMICS_DATA, log-normalised and cut to 2000 variable genes; None without it."""
    path = Path(os.environ.get("BCVOMICS_DATA", ""), f"{name}.h5ad")
    if not path.exists():
        print(f"Left out: set BCVOMICS_DATA to a folder with {name}.h5ad.")
        return None
    adata = ad.read_h5ad(path)
    bcv.pp.recipe_counts(adata, target_sum=1e4)
    marked = adata.var.get("highly_variable")
    return ad.AnnData(adata.X if marked is None else adata.X[:, marked.to_numpy()], adata.obs)


def pbmc() -> ad.AnnData | None:
    """PBMC 3k."""
    return real("pbmc3k/pbmc3k_raw")
