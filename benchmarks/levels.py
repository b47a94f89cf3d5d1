"""Both levels of themes from the default call, beside the design and the rivals.

Run ``python benchmarks/levels.py [PART ...]`` with BCVOMICS_DATA and BCVOMICS_REFERENCE set. The parts are
questionnaires, corpora, planted, skewed, one_more and seeds. These real sets shaped the rules, so their figures are a
best case. Times are CPU seconds.
"""

import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import adjusted_rand_score
from themes import CONSTANT_GUESS, MODELS, SWEEP, factor_model, show

import bcvomics as bcv
from bcvomics.core.runtime.workers import one_blas_thread

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted_themes import inventory

N_SEEDS = 10
# The commonest designed number.
USUAL_SCALES = 5


def sets(kind: str) -> Iterator[tuple[str, ad.AnnData]]:
    """Each set's name and its data."""
    for path in sorted(Path(os.environ["BCVOMICS_DATA"], "labelled", kind).glob("*.h5ad")):
        yield path.stem, ad.read_h5ad(path)


def levels(matrix: object, model: str = "pca", seed: int = 0) -> list[int]:
    """The default call."""
    return bcv.cross_validate(matrix, model, aim="themes", random_state=seed).levels


def agreement(adata: ad.AnnData, design: str, found: str) -> float:
    """The adjusted Rand index, without the items that are keyed to no scale."""
    if design not in adata.var or adata.var[design].nunique() < 2:
        return np.nan
    keyed = adata.var[adata.var[design] != "none"]
    return adjusted_rand_score(keyed[design], keyed[found].cat.codes)


def report(title: str, rows: dict[str, dict], totals: dict[str, str]) -> None:
    """The table, and some columns' totals."""
    show(title, table := pd.DataFrame.from_dict(rows, orient="index").rename_axis("set"))
    show("Totals", table.agg(totals).to_frame(len(table)).T.astype(float).rename_axis("sets"))


def questionnaires() -> None:
    """Against the design, and exploratory graph analysis (EGA) with its first Louvain level."""
    rivals, rows = pd.read_csv(Path(os.environ["BCVOMICS_REFERENCE"], "questionnaires", "rivals.csv"), index_col=0), {}
    for name, adata in sets("questionnaires"):
        bcv.tl.rank(adata, aim="themes")
        bcv.tl.factorize(adata)
        found, designed, rival = bcv.tl.result(adata).levels, int(adata.uns["expected"]), rivals.loc[name]
        index = agreement(adata, "scale", "bcv_theme")
        rows[name] = {
            "scales": designed,
            "levels": found,
            "exact": found[0] == designed,
            "EGA exact": rival["ega"] == designed,
            "guess exact": designed == USUAL_SCALES,
            "ARI": index,
            "EGA's": np.nan if np.isnan(index) else rival["ega_ari_scale"],
            "facets' ARI": agreement(adata, "facet", "bcv_subtheme"),
            "Louvain's": rival["louvain_ari_facet"],
        }
    sums = dict.fromkeys(("exact", "EGA exact", "guess exact"), "sum")
    report("Questionnaires", rows, sums | {"ARI": "mean", "EGA's": "mean"})


def f_score(labels: pd.Series, *groupings: np.ndarray) -> float:
    """The mean over the classes of the F score with the group that matches best."""
    best = []
    for groups in groupings:
        table = pd.crosstab(labels.to_numpy(), np.asarray(groups))
        sizes, table = table.sum(axis=1).to_numpy(), table.loc[:, table.columns >= 0].to_numpy()
        best.append(np.max(2 * table / (sizes[:, None] + table.sum(axis=0)), axis=1))
    return np.max(best, axis=0).mean()


def corpora() -> None:
    """Against scikit-learn's NMF, which is told the number of classes."""
    rows = {}
    levels(topic_model(np.random.default_rng(0), has_subtopics=True)[0], "nmf")
    for name, adata in sets("corpora"):
        start = time.process_time()
        bcv.tl.rank(adata, "nmf", aim="themes")
        seconds, labels, n_classes = time.process_time() - start, adata.obs["label"], int(adata.uns["expected"])
        bcv.tl.factorize(adata)
        weights = TfidfTransformer(sublinear_tf=True).fit_transform(adata.X.astype(np.float64))
        start = time.process_time()
        for rank in SWEEP:
            NMF(rank, random_state=0).fit(weights)
        sweep, told = time.process_time() - start, NMF(n_classes, random_state=0)
        theirs = told.fit_transform(weights) * np.linalg.norm(told.components_, axis=1)
        rows[name] = {
            "classes": n_classes,
            "levels": (found := bcv.tl.result(adata).levels),
            "for each class": found[-1] / n_classes,
            "near": 1 / 1.5 <= found[0] / n_classes <= 1.5,
            "guess near": 1 / 1.5 <= CONSTANT_GUESS / n_classes <= 1.5,
            "F": f_score(labels, adata.obs["bcv_theme"].cat.codes),
            "F at either level": f_score(labels, adata.obs["bcv_theme"].cat.codes, adata.obs["bcv_subtheme"].cat.codes),
            "NMF's F": f_score(labels, theirs.argmax(axis=1)),
            "share of a sweep": seconds / sweep,
        }
    totals = dict.fromkeys(("for each class", "F", "F at either level", "NMF's F", "share of a sweep"), "mean")
    report("Corpora", rows, {"near": "sum", "guess near": "sum"} | totals)


def faceted_model(rng: np.random.Generator) -> tuple[np.ndarray, list[int]]:
    """Ratings of 2 to 6 domains, each with 2 to 4 facets of 3 to 6 items; and both numbers."""
    k, n, rho, shared = rng.integers(2, 7), rng.choice([500, 1000, 3000]), rng.uniform(0, 0.3), rng.uniform(0.45, 0.75)
    domain = np.repeat(np.arange(k), rng.integers(2, 5, rng.choice([1, k])))
    facet = np.repeat(np.arange(len(domain)), rng.integers(3, 7, rng.choice([1, len(domain)])))
    loadings = rng.uniform(0.55, 0.8, len(facet)) * rng.choice([-1, 1], len(facet))
    domains = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, k))
    facets = np.sqrt(shared) * domains[:, domain] + np.sqrt(1 - shared) * rng.normal(size=(n, len(domain)))
    traits = facets[:, facet] * loadings + rng.normal(size=(n, len(facet))) * np.sqrt(1 - loadings**2)
    return np.digitize(traits + rng.uniform(-0.6, 0.6, len(facet)), [-1.3, -0.45, 0.45, 1.3]), [k, len(domain)]


def topic_model(rng: np.random.Generator, *, has_subtopics: bool) -> tuple[sparse.csr_array, list[int]]:
    """Counts of 2 to 8 topics, perhaps with 2 to 4 subtopics each, in pure or mixed documents; and the numbers."""
    k, each, n_terms = rng.integers(2, 9), rng.integers(2, 5) if has_subtopics else 1, 2000
    topics, subtopics = (rng.dirichlet(np.full(n_terms, 0.03), size) for size in (k, k * each))
    common = 1 / (np.arange(n_terms) + 10.0)
    rates = 2 * common / common.sum() + 2 * np.repeat(topics, each, axis=0) + subtopics
    shares = rng.dirichlet(np.full(k * each, rng.choice([0.01, 0.2]) / each), rng.choice([1000, 3000]))
    lengths = rng.lognormal(np.log(rng.choice([40, 150])), 0.5, (len(shares), 1))
    return sparse.csr_array(rng.poisson(shares @ rates / 5 * lengths)), [k, k * each][: 1 + has_subtopics]


def planted() -> None:
    """Draws on which the rule was not chosen."""
    rng, rows = np.random.default_rng(1), {}
    kinds = {
        "scales, one level": ("pca", 120, lambda: factor_model(rng)),
        "scales, two levels": ("pca", 60, lambda: faceted_model(rng)),
        "topics, one level": ("nmf", 30, lambda: topic_model(rng, has_subtopics=False)),
        "topics, two levels": ("nmf", 30, lambda: topic_model(rng, has_subtopics=True)),
    }
    for kind, (model, n_models, draw) in kinds.items():
        pairs = [(levels(X, model), np.ravel(true).tolist()) for X, true in (draw() for _ in range(n_models))]
        rows[kind] = {
            "models": n_models,
            "rank right": sum(found[0] == true[0] for found, true in pairs),
            "as many levels": sum(len(found) == len(true) for found, true in pairs),
            "all right": sum(found == true for found, true in pairs),
        }
    show("Planted", pd.DataFrame(rows).T.rename_axis("kind"))


def skewed() -> None:
    """One to four factors that correlate up to 0.5. Half of the items pile up at the floor, and half at the ceiling."""
    rng, rows = np.random.default_rng(1000), []
    for at in range(240):
        k, n_answers, n = 1 + at % 4, (2, 4, 5, 7)[at // 4 % 4], rng.choice([300, 800, 2000])
        scale, rho = np.repeat(np.arange(k), rng.integers(5, 11, k) + 4 * (k == 1)), rng.uniform(0, 0.5)
        factors = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, k))
        loadings = rng.uniform(0.55, 0.85, len(scale))
        traits = factors[:, scale] * loadings + rng.normal(size=(n, len(scale))) * np.sqrt(1 - loadings**2)
        # From 55% to 85% of the people give an item's extreme answer.
        signs, first = np.where(np.arange(len(scale)) % 2, 1, -1), rng.uniform(0.13, 1.04, len(scale))
        X = signs * np.clip(np.ceil((signs * traits - first) * (n_answers - 1) / 1.5), 0, n_answers - 1)
        # With no two values alike, the items get Pearson's correlations.
        found, by_pearson = levels(X)[0], levels(X + rng.normal(0, 1e-9, X.shape))[0]
        rows.append({"answers": n_answers, "models": 1, "right": found == k, "by Pearson's": by_pearson == k})
    show("Skewed both ways", pd.DataFrame(rows).groupby("answers").sum())


def one_more() -> None:
    """The rule that may take one more scale than the peak, beside the peak itself."""
    rows = []
    for seed in range(1000, 1700):
        k, flaw = 2 + seed % 7, ("none", "cross", "facets", "minor", "wording")[seed % 5]
        result = bcv.cross_validate(inventory(k, seed, flaw), aim="themes")
        own, peak = result.rank == k, result.rank_min == k
        rows.append({"flaw": flaw, "models": 1, "right": own, "peak": peak, "mends": own > peak, "spoils": own < peak})
    show("One more than the peak", pd.DataFrame(rows).groupby("flaw").sum())


def seeds() -> None:
    """Steady: the highest and the lowest fine count differ by at most a quarter of the median."""
    for kind, model in MODELS.items():
        rows = {}
        for name, adata in sets(kind):
            broad, fine = np.array([np.take(levels(adata.X, model, seed), [0, -1]) for seed in range(N_SEEDS)]).T
            rows[name] = {
                "rank": f"{broad.min()} to {broad.max()}",
                "fine": " ".join(map(str, fine)),
            }
            rows[name]["rank steady"] = np.ptp(broad) <= max(1, np.median(broad) / 5)
            rows[name]["steady"] = np.ptp(fine) <= np.median(fine) / 4
        report(f"{kind.capitalize()} over {N_SEEDS} seeds", rows, {"rank steady": "sum", "steady": "sum"})


if __name__ == "__main__":
    parts = {part.__name__: part for part in (questionnaires, corpora, planted, skewed, one_more, seeds)}
    warnings.simplefilter("ignore")
    with one_blas_thread():
        for name in sys.argv[1:] or parts:
            parts[name]()
