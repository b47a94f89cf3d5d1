"""What choosing the number of PCs costs, beside the decompositions that it replaces or precedes.

Run ``python benchmarks/pca.py``. Each cell gives the best of its turns, and the peak memory above the data's.
"""

from collections.abc import Callable, Iterator
from functools import partial

import cells
import numpy as np
import scanpy as sc
from anndata import AnnData
from measuring import compare, print_table

import bcvomics as bcv


def rank(adata: AnnData, **options: object) -> int:
    """The default call."""
    bcv.tl.rank(adata, progress=False, **options)
    return adata.uns["bcv"]["rank"]


def row(job: str, ours: Callable[[], int], against: str, theirs: Callable[[], object], turns: int = 2) -> list[object]:
    """One comparison."""
    first, second = compare(ours, theirs, turns=turns)
    return [job, first.value, first, against, second, f"{first.seconds / second.seconds:.2f}"]


def rows() -> Iterator[list[object]]:
    """Every comparison."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2700, 20)) @ rng.normal(size=(20, 2000)) / 4 + rng.normal(size=(2700, 2000))
    quarters = [block.copy() for half in np.vsplit(X, 2) for block in np.hsplit(half, 2)]
    yield row(
        "dense 2,700 x 2,000, svd, 2 x 2 folds, ranks 0 to 100",
        lambda: bcv.cross_validate(X, "svd", folds=(2, 2), max_rank=100, progress=False).rank,
        "four `numpy.linalg.svd`",
        lambda: [np.linalg.svd(block, full_matrices=False) for block in quarters],
        turns=5,
    )
    if (pbmc := cells.pbmc()) is not None:
        yield row("PBMC 3k", partial(rank, pbmc), "`sc.pp.pca`", partial(sc.pp.pca, pbmc, n_comps=50), turns=5)

    adata, job = cells.simulated(100_000), "sparse 100,000 x 2,000"
    default = partial(rank, adata)
    yield row(job, default, "`sc.pp.pca`", partial(sc.pp.pca, adata, n_comps=50), turns=5)
    detection = partial(rank, adata, aim="detect")
    yield row('the same, `aim="detect"`', detection, "`sc.pp.pca`", partial(sc.pp.pca, adata, n_comps=50))
    yield row("the same, `whiten=True`", partial(rank, adata, whiten=True), "the default", default)
    rotated = partial(rank, adata, whiten=True, rotate=True)
    yield row("the same, `whiten=True, rotate=True`", rotated, "the default", default, turns=1)


if __name__ == "__main__":
    print_table("PCA and the SVD", ["job", "rank", "bcvomics", "against", "its cost", "time ratio"], rows())
