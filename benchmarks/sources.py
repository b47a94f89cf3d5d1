"""``aim="sources"`` with no other option, on designed and planted mixtures, and beside cNMF.

Run ``python benchmarks/sources.py [PART ...]`` with BCVOMICS_DATA set and the `benchmark` extra. The parts are real,
planted, catalogues, cnmf and cost. The real sets shaped the rule; these planted seeds did not. The catalogues need
BCVOMICS_SIGNATURES: a folder with COSMIC's tables, as SigProfilerAssignment ships them.
"""

import contextlib
import io
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from measuring import compare, peak_megabytes, print_table
from scipy import sparse
from sklearn.decomposition import NMF

import bcvomics as bcv

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted_sources import catalogue, matched_cosines, programs, spectra, tissues

N_SEEDS, FIRST_SEED = 10, 1000
LABELLED = Path(os.environ["BCVOMICS_DATA"], "labelled")


def fitted(matrix: object, seed: int = 0, var: pd.DataFrame | None = None) -> ad.AnnData:
    """The two calls."""
    adata = ad.AnnData(matrix, var=var)
    bcv.tl.rank(adata, aim="sources", random_state=seed)
    bcv.tl.factorize(adata)
    return adata


def agreement(known: np.ndarray, adata: ad.AnnData) -> float:
    """The mean correlation of each known share with its match. One that has no match counts as zero."""
    rows = np.isfinite(known).all(axis=1) & (known.sum(axis=1) > 0)
    shares = known[rows] / known[rows].sum(axis=1, keepdims=True)
    return matched_cosines(shares.T, adata.obsm["X_bcv"][rows].T, centred=True).sum() / known.shape[1]


def real_rows() -> Iterator[list[object]]:
    """Seed 0, and how the other seeds differ."""
    kinds = ("mixtures", "signatures", "cells")
    paths = [path for kind in kinds for path in sorted((LABELLED / kind).glob("*"), key=lambda p: p.name.lower())]
    for path in paths:
        given = ad.read_h5ad(path)
        runs = [fitted(given.X, seed, given.var[[]]) for seed in range(N_SEEDS)]
        levels = np.array([[each.uns["bcv"]["levels"][at] for at in (0, -1)] for each in runs])
        cosine = min(
            matched_cosines(runs[0].varm["bcv_loadings"].T, each.varm["bcv_loadings"].T).min() for each in runs
        )
        known = given.obsm.get("proportions")
        yield [
            path.stem,
            given.uns["expected"] if given.uns["expected"] > 0 else "",
            ", ".join(map(str, runs[0].uns["bcv"]["levels"])),
            "" if known is None else f"{agreement(np.asarray(known, float), runs[0]):.3f}",
            *(f"{each.min()} to {each.max()}" for each in levels.T),
            f"{cosine:.3f}",
        ]


def planted_rows() -> Iterator[list[object]]:
    """Forty cases of each kind."""
    kinds = {
        "5 to 20 programs": lambda at, seed: programs(5 + at % 16, seed),
        "1 to 8 tissues": lambda at, seed: tissues(1 + at % 8, seed, (24, 40, 100)[at % 3], counted=at % 5 < 2),
        "1 to 10 signatures": lambda at, seed: catalogue(1 + at % 10, seed, (60, 150, 300)[at % 3]),
        "1 to 6 spectra": lambda at, seed: spectra(1 + at % 6, seed),
    }
    for name, make in kinds.items():
        cases = [make(at, FIRST_SEED + at) for at in range(40)]
        off = np.array([bcv.cross_validate(X, aim="sources").rank - len(profiles) for X, _, profiles in cases])
        yield [name, np.sum(off == 0), np.sum(abs(off) <= 1)]


def tumours(known: pd.DataFrame, k: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A catalogue of 20 to 500 tumours with a median of 100 to 10,000 mutations, and its signatures."""
    m, burden = int(np.exp(rng.uniform(np.log(20), np.log(500)))), 10 ** rng.uniform(2, 4)
    profiles, active = known.sample(k, axis=1, random_state=rng).to_numpy().T, rng.random((m, k)) < rng.beta(2, 3, k)
    active[:, 0] = True
    exposures = active * rng.gamma(1.5, rng.lognormal(0, 0.6, k), (m, k))
    exposures *= burden / np.median(exposures.sum(axis=1))
    hypermutated = np.flatnonzero(rng.random(m) < rng.choice([0, 0.04]))
    exposures[hypermutated, rng.integers(k, size=len(hypermutated))] += burden * rng.uniform(10, 100)
    size = rng.choice([1e9, 50, 10])
    counts = rng.poisson(exposures @ profiles * rng.gamma(size, 1 / size, (m, len(known))))
    return pd.DataFrame(counts, columns=known.index).rename(index=str), profiles


def catalogue_rows() -> Iterator[list[object]]:
    """A catalogue can be resolved if a fit at the true number finds every signature, with a cosine of 0.9."""
    for kind in ("SBS", "DBS", "ID"):
        (path,) = Path(os.environ["BCVOMICS_SIGNATURES"]).glob(f"COSMIC_v3.4_{kind}_GRCh37.txt")
        known, rng, found = pd.read_csv(path, sep="\t", index_col=0), np.random.default_rng(FIRST_SEED), []
        for k in rng.integers(3, min(25, known.shape[1]) + 1, 150):
            counts, profiles = tumours(known, k, rng)
            bcv.tl.rank(adata := ad.AnnData(counts), aim="sources")
            if k < len(counts):
                bcv.tl.factorize(adata, rank=int(k))
                cosine, result = matched_cosines(profiles, adata.varm["bcv_loadings"].T).min(), bcv.tl.result(adata)
                found.append((k, result.rank, result.params["n_main"], cosine >= 0.9))
        k, rank, main, resolved = np.array(found).T
        near = [np.sum(resolved & (abs(each - k) <= 1)) for each in (rank, main, 5)]
        single = [bcv.cross_validate(tumours(known, 1, rng)[0], aim="sources").rank for _ in range(30)]
        yield [
            kind,
            resolved.sum(),
            k[resolved == 1].max(),
            *near,
            f"{np.sum(abs(rank - k) <= 1)} of {len(k)}",
            single.count(1),
        ]


def by_cnmf(counts: sparse.csr_matrix, ranks: list[int], k: int) -> tuple[np.ndarray, np.ndarray]:
    """The usages and spectra at k, after ten starts at each of `ranks`."""
    from cnmf import cNMF

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        adata, run = ad.AnnData(counts), cNMF(folder, "planted")
        adata.write_h5ad(path := f"{folder}/counts.h5ad")
        run.prepare(path, ranks, n_iter=10, seed=0, num_highvar_genes=counts.shape[1])
        run.factorize()
        run.combine()
        run.consensus(k, density_threshold=2, show_clustering=False)
        usages, _, spectra, _ = run.load_results(k, density_threshold=2)
    return usages.to_numpy(), spectra.reindex(adata.var_names, fill_value=0).to_numpy().T


def cnmf_rows() -> Iterator[list[object]]:
    """Only the second case gets a sweep, of five ranks around the true one."""
    fitted(programs(5, 0, 500, 500)[0])
    for k in (5, 10, 15, 20):
        counts, shares, profiles = programs(k, FIRST_SEED)
        counts, profiles = counts[:, used := counts.getnnz(axis=0) > 0], profiles[:, used]
        ranks, start = list(range(k - 2, k + 3)) if k == 10 else [k], time.perf_counter()
        theirs, middle = by_cnmf(counts, ranks, k), time.perf_counter()
        own = fitted(counts)
        seconds = [f"{time.perf_counter() - middle:.1f} s", f"{middle - start:.0f} s ({len(ranks)})"]
        # Each profile less the mean one, since all share their highly expressed genes.
        mean, found = profiles.mean(axis=0), [(own.obsm["X_bcv"], own.varm["bcv_loadings"].T), theirs]
        of_shares = [matched_cosines(shares.T, each.T, centred=True).sum() / k for each, _ in found]
        contrasts = [(each / each.sum(axis=1, keepdims=True) - mean) / np.sqrt(mean) for _, each in found]
        of_profiles = [matched_cosines((profiles - mean) / np.sqrt(mean), each).sum() / k for each in contrasts]
        yield [k, own.uns["bcv"]["rank"], *(f"{each:.3f}" for each in of_shares + of_profiles), *seconds]


def cost_rows() -> Iterator[list[object]]:
    """The memory of the cells is that of the whole process."""
    X = ad.read_h5ad(LABELLED / "mixtures/GSE19830.h5ad").X
    own, sweep = compare(lambda: fitted(X), lambda: [NMF(k).fit(X) for k in range(1, 11)])
    yield ["GSE19830", own, f"{own.seconds / sweep.seconds:.2f} of a scikit-learn sweep to 10"]
    counts = programs(12, FIRST_SEED, 5000, 15_000)[0]
    rng = np.random.default_rng(0)
    atlas = counts[rng.integers(5000, size=100_000)]
    atlas.data = rng.poisson(atlas.data).astype(np.float32)
    (cost,) = compare(lambda: fitted(atlas).uns["bcv"]["levels"], turns=1)
    yield ["100,000 cells x 15,000 genes", cost, f"levels {cost.value}, {peak_megabytes() / 1000:.1f} GB in all"]


PARTS = {
    "real": (["set", "designed", "levels", "shares", "count by seed", "finer by seed", "least cosine"], real_rows),
    "planted": (["planted", "exact, of 40", "within one"], planted_rows),
    "catalogues": (
        [
            "types",
            "resolved",
            "most",
            "within one",
            "main sources",
            "always 5",
            "within one, of all",
            "1 gives 1, of 30",
        ],
        catalogue_rows,
    ),
    "cnmf": (["programs", "found", "shares", "cNMF", "profiles", "cNMF", "time", "cNMF (ranks)"], cnmf_rows),
    "cost": (["data", "rank and factorize", ""], cost_rows),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        print_table(part, PARTS[part][0], PARTS[part][1]())
