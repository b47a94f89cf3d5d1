"""How well the embedding of aim="detect" keeps cells beside their own kind: `python benchmarks/embedding.py`.

Purity is the share of a cell's 15 nearest neighbours that have its label, averaged within and then over the labels.
Leiden's clusters are judged by their adjusted Rand index with the labels, at the best of five resolutions.
"""

import warnings
from collections.abc import Iterator

import cells
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from measuring import print_table
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import bcvomics as bcv

# Labels that are clusters were themselves found in some PCA of these cells, which flatters PCA.
LABELS = {
    "labelled/cells/pbmc_facs": "sorted",
    "labelled/cells/mixology_3cl_2protocols": "genotyped",
    "labelled/cells/kang_muscat": "clusters",
    "labelled/cells/kang_9k": "clusters",
    "labelled/cells/starmap": "clusters",
    "labelled/cells/osmfish": "clusters",
    "pbmc3k/pbmc3k_raw": "clusters",
}
RARE_SHARE, N_CELLS = 0.003, 50_000
DIFFERING = (0.1, 0.3, 1.0)
RESOLUTIONS = (0.1, 0.25, 0.5, 1.0, 2.0)


def purity(points: np.ndarray, labels: pd.Series) -> pd.Series:
    """By label. Cells without one count only as neighbours."""
    codes = pd.factorize(labels)[0]
    neighbours = NearestNeighbors(n_neighbors=15, algorithm="brute").fit(points).kneighbors(return_distance=False)
    return pd.Series(np.mean(codes[neighbours] == codes[:, None], axis=1)).groupby(labels.to_numpy()).mean()


def leiden(points: np.ndarray, labels: pd.Series) -> float:
    """Among the cells that have a label."""
    sc.pp.neighbors(adata := AnnData(points), n_pcs=0, transformer="sklearn")
    known, found = labels.notna().to_numpy(), []
    for resolution in RESOLUTIONS:
        sc.tl.leiden(adata, resolution=resolution, flavor="igraph", n_iterations=2)
        found.append(adjusted_rand_score(labels[known], adata.obs["leiden"][known]))
    return max(found)


def embeddings(adata: AnnData, *, scaled_too: bool = True) -> dict[str, np.ndarray]:
    """Each rival's coordinates, and ours."""
    bcv.tl.rank(adata, key_added="default")
    bcv.tl.rank(adata, aim="detect")
    bcv.tl.factorize(adata)
    n_pcs = min(50, adata.n_vars - 1)
    found = {"50 PCs": sc.pp.pca(adata.X, n_comps=n_pcs)}
    if scaled_too:
        found["50 PCs, scaled"] = sc.pp.pca(sc.pp.scale(adata.X, max_value=10, copy=True), n_comps=n_pcs)
    return found | {"default rank": found["50 PCs"][:, : adata.uns["default"]["rank"]], "detect": adata.obsm["X_bcv"]}


def real_rows() -> Iterator[list[str]]:
    """One row for each data set."""
    for name, origin in LABELS.items():
        if (adata := cells.real(name)) is not None:
            labels = adata.obs["label" if "label" in adata.obs else "cell_type"]
            scores = (
                f"{leiden(each, labels):.2f}; {purity(each, labels).mean():.2f} ({each.shape[1]})"
                for each in embeddings(adata).values()
            )
            yield [name.split("/")[-1], "{:,} x {:,}".format(*adata.shape), origin, *scores]


def rare_rows(shares: tuple[float, ...] = DIFFERING) -> Iterator[list[object]]:
    """Ten common simulated types and two rare ones, for each share of the genes in which types differ."""
    n_rare, rng = round(RARE_SHARE * N_CELLS), np.random.default_rng(0)
    types = rng.permutation(np.r_[np.repeat([0, 1], n_rare), rng.integers(2, cells.N_TYPES, N_CELLS - 2 * n_rare)])
    rare = np.flatnonzero(types < 2)
    for share in shares:
        row: list[object] = [f"{share:.0%}"]
        for points in embeddings(cells.simulated(N_CELLS, types, share), scaled_too=False).values():
            # A cell's nearest point is itself.
            neighbours = NearestNeighbors(n_neighbors=16, algorithm="brute").fit(points).kneighbors(points[rare])[1]
            row.append(f"{np.mean(types[neighbours[:, 1:]] == types[rare, None]):.2f} ({points.shape[1]})")
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["data", "shape", "labels", "50 PCs", "50 PCs, scaled", "PCs at the default rank", "detect"]
    print_table("Leiden; purity (components)", header, real_rows())
    title = f"Two types of {RARE_SHARE:.1%} among {N_CELLS:,} cells; the planted rank is {cells.PLANTED_RANK}"
    print_table(title, ["genes that differ", "50 PCs", "PCs at the default rank", "detect"], rare_rows())
