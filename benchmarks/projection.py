"""How well and how fast a fit is applied to new data: `python benchmarks/projection.py [cells] [documents] [atlas]`.

The real sets come from BCVOMICS_DATA, and are cut at random into a reference and a new half, five times over.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import atlas
import numpy as np
import pandas as pd
from measuring import compare, print_table
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier

import bcvomics as bcv

N_SPLITS, N_CELLS, N_FITTED = 5, 1_000_000, 20_000
CELLS = ("pbmc_facs", "mixology_3cl_2protocols", "kang_muscat", "kang_9k", "starmap")
CORPORA = ("bbc", "bbcsport", "classic4")


def halves(name: str) -> Iterator[tuple[ad.AnnData, ad.AnnData]]:
    """The labelled rows of a set, in two."""
    adata = ad.read_h5ad(Path(os.environ["BCVOMICS_DATA"], "labelled", f"{name}.h5ad"))
    adata = adata[adata.obs["label"].notna()]
    for seed in range(N_SPLITS):
        first = np.random.default_rng(seed).permutation(adata.n_obs) % 2 == 0
        yield adata[first].copy(), adata[~first].copy()


def carried_over(reference: ad.AnnData, new: ad.AnnData) -> list[float]:
    """The share of new cells that their 15 nearest reference cells label rightly; and the rank."""
    bcv.pp.recipe_counts(reference)
    bcv.tl.rank(reference, aim="detect")
    bcv.tl.factorize(reference)
    bcv.tl.project(new, reference)
    genes = reference.var.get("highly_variable", pd.Series(True, reference.var_names)).to_numpy()
    bcv.pp.recipe_counts(new, target_sum=reference.uns["bcv_recipe"]["constants"]["recipe_counts"]["target_sum"])
    logged = [each[:, genes].to_df().to_numpy() for each in (reference, new)]
    pca = PCA(50, random_state=0).fit(logged[0])
    return [
        KNeighborsClassifier(15).fit(known, reference.obs["label"]).score(unknown, new.obs["label"])
        for known, unknown in ([*map(pca.transform, logged)], (reference.obsm["X_bcv"], new.obsm["X_bcv"]))
    ] + [reference.uns["bcv"]["rank"]]


def sections(reference: ad.AnnData, new: ad.AnnData) -> list[float]:
    """The shares of fitted and of new documents whose class is their topic's commonest in the reference."""
    bcv.tl.rank(reference, "nmf", aim="themes")
    bcv.tl.factorize(reference)
    bcv.tl.project(new, reference)
    named = pd.crosstab(reference.obs["bcv_theme"], reference.obs["label"]).idxmax(axis=1).to_dict()
    right = (each.obs["bcv_theme"].astype(object).map(named) == each.obs["label"] for each in (reference, new))
    return [*map(np.mean, right), reference.uns["bcv"]["rank"]]


def means(folder: str, names: tuple[str, ...], measure: Callable[..., list[float]]) -> Iterator[list[str]]:
    """One row for each set."""
    for name in names:
        first, second, rank = np.mean([measure(*pair) for pair in halves(f"{folder}/{name}")], axis=0)
        yield [name, f"{first:.3f}", f"{second:.3f}", f"{rank:.0f}"]


def atlas_rows(folder: Path) -> Iterator[list[str]]:
    """A fit to the first cells, applied to the whole file."""
    atlas.write(path := folder / "atlas.h5ad", N_CELLS)
    for aim in ("predict", "detect"):
        reference = atlas.opened(path, lazy=False)[:N_FITTED].to_memory()
        bcv.tl.rank(reference, aim=aim)
        bcv.tl.factorize(reference)
        for lazy in (False, True):
            new = atlas.opened(path, lazy=lazy)
            read = partial(atlas.read_through, atlas.opened(path, lazy=False))
            reading, ours = compare(read, partial(bcv.tl.project, new, reference, progress=False))
            extra = ours.megabytes - new.obsm["X_bcv"].nbytes / 1e6
            ratio = ours.seconds / reading.seconds
            yield [aim, "Dask" if lazy else "backed", f"{ours.seconds:.1f} s", f"{ratio:.1f}", f"{extra:,.0f} MB"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = sys.argv[1:] or ("cells", "documents", "atlas")
    if "cells" in parts:
        print_table("Labels carried over", ["set", "50 PCs", "detect", "rank"], means("cells", CELLS, carried_over))
    if "documents" in parts:
        print_table("Classes named", ["set", "fitted", "new", "topics"], means("corpora", CORPORA, sections))
    if "atlas" in parts:
        with tempfile.TemporaryDirectory() as temporary:
            header = ["aim", "file", "time", "/ reading", "memory beyond the scores"]
            print_table(f"{N_CELLS:,} cells", header, atlas_rows(Path(temporary)))
