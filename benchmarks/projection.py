"""How well and how fast a fit is applied to new data, and whether it knows the rows that it does not describe.

Run `python benchmarks/projection.py [cells] [documents] [unknown] [chance] [atlas]`. The real sets come from
BCVOMICS_DATA, and are cut at random into a reference and a new half.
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
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import bcvomics as bcv

N_SPLITS, N_CELLS, N_FITTED = 5, 1_000_000, 20_000
CELLS = ("pbmc_facs", "mixology_3cl_2protocols", "kang_muscat", "kang_9k", "starmap")
# So many classes of each set are left out in turn, among those that have so many rows.
N_LEFT_OUT, SMALLEST_CLASS = 3, 20
QUESTIONS = (("cells", "detect"), ("cells", "sources"), ("corpora", "themes"))
MORE_QUESTIONS = (("questionnaires", "themes"), ("mixtures", "sources"), ("signatures", "sources"))
CORPORA = ("bbc", "bbcsport", "classic4")


def halves(name: str) -> Iterator[tuple[ad.AnnData, ad.AnnData]]:
    """The labelled rows of a set, in two."""
    adata = ad.read_h5ad(Path(os.environ["BCVOMICS_DATA"], "labelled", f"{name}.h5ad"))
    adata = adata[adata.obs["label"].notna()] if "label" in adata.obs else adata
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


def sets_in(folder: str) -> list[str]:
    """All of the folder's sets."""
    return sorted(path.stem for path in Path(os.environ["BCVOMICS_DATA"], "labelled", folder).glob("*.h5ad"))


def judged(reference: ad.AnnData, new: ad.AnnData, folder: str, aim: str) -> pd.DataFrame:
    """The new rows that have values, with how well each fits and its depth."""
    if aim == "detect":
        bcv.pp.recipe_counts(reference)
    bcv.tl.rank(reference, "nmf" if folder == "corpora" else "pca", aim=aim)
    bcv.tl.factorize(reference, rank=max(reference.uns["bcv"]["rank"], 1))
    bcv.tl.project(new, reference)
    depth = np.nansum(new.X, axis=1) if isinstance(new.X, np.ndarray) else np.asarray(new.X.sum(axis=1)).ravel()
    return new.obs.assign(depth=depth).dropna(subset="bcv_fit_pvalue")


def unknown_classes() -> Iterator[list[object]]:
    """The AUC with which the rows of a class that the reference lacks are told from the other new rows."""
    for folder, aim in QUESTIONS:
        by_set = []
        for name in sets_in(folder):
            found = []
            for turn, (reference, new) in zip(range(N_LEFT_OUT), halves(f"{folder}/{name}"), strict=False):
                sizes = pd.concat([reference.obs["label"], new.obs["label"]]).astype(str).value_counts()
                label = np.random.default_rng(0).permutation(sorted(sizes.index[sizes >= SMALLEST_CLASS]))[turn]
                rows = judged(reference[reference.obs["label"].astype(str) != label].copy(), new, folder, aim)
                is_unknown = rows["label"].astype(str) == label
                found.append([roc_auc_score(is_unknown, -rows[f"bcv_{slot}"]) for slot in ("fit_pvalue", "explained")])
            by_set.append(np.mean(found, axis=0))
            yield [name, aim, *(f"{each:.3f}" for each in by_set[-1])]
        yield [f"**{len(by_set)} sets of {folder}**", aim, *(f"{each:.3f}" for each in np.mean(by_set, axis=0))]


def chance() -> Iterator[list[object]]:
    """The share of new rows under 0.05 when the reference is a random half, by each set's fifths of depth."""
    for folder, aim in (*QUESTIONS, *MORE_QUESTIONS):
        tables, n_warned = [], 0
        for name in sets_in(folder):
            reference, new = next(halves(f"{folder}/{name}"))
            rows = judged(reference, new, folder, aim)
            n_warned += "other_scale" in new.uns["bcv_projection"]["notices"]
            fifth = pd.qcut(rows["depth"].rank(method="first"), 5, labels=False)
            tables.append(pd.DataFrame({"set": name, "fifth": fifth, "is_low": rows["bcv_fit_pvalue"] < 0.05}))
        table = pd.concat(tables)
        by_depth, by_set = (table.groupby(name)["is_low"].mean() for name in ("fifth", "set"))
        sets = f"{by_set.between(0.03, 0.08).sum()} of {len(by_set)} ({by_set.min():.1%} to {by_set.max():.1%})"
        yield [folder, aim, f"{len(table):,}", *(f"{each:.1%}" for each in by_depth), sets, n_warned]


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
    parts = sys.argv[1:] or ("cells", "documents", "unknown", "chance", "atlas")
    if "cells" in parts:
        print_table("Labels carried over", ["set", "50 PCs", "detect", "rank"], means("cells", CELLS, carried_over))
    if "documents" in parts:
        print_table("Classes named", ["set", "fitted", "new", "topics"], means("corpora", CORPORA, sections))
    if "unknown" in parts:
        print_table("A class left out: AUC", ["set", "aim", "p-value", "share explained"], unknown_classes())
    if "chance" in parts:
        header = ["sets", "aim", "rows", "shallowest", "2", "3", "4", "deepest", "sets at 3% to 8%", "warned"]
        print_table("New rows with a p-value under 0.05", header, chance())
    if "atlas" in parts:
        with tempfile.TemporaryDirectory() as temporary:
            header = ["aim", "file", "time", "/ reading", "memory beyond the scores"]
            print_table(f"{N_CELLS:,} cells", header, atlas_rows(Path(temporary)))
