"""The number of topics and of scales from the default call, beside the designed number and the rivals'.

Run ``python benchmarks/themes.py [PART ...]`` with BCVOMICS_DATA set to the folder that holds ``labelled/`` and
``classic3/``. The parts are corpora, questionnaires, planted, shuffled, seeds and large. Times are CPU seconds.
"""

import argparse
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from measuring import compare, peak_megabytes, print_table
from scipy import sparse
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import normalized_mutual_info_score as nmi

import bcvomics as bcv
from bcvomics.core.aims.topics.fit import topic_fits
from bcvomics.core.matrix.blocks import as_block
from bcvomics.core.runtime.workers import one_blas_thread

MODELS = {"corpora": "nmf", "questionnaires": "pca"}
RIVALS = ["parallel_correlations", "empirical_kaiser", "velicer_map"]
SWEEP, OUR_SWEEP, CONSTANT_GUESS = range(1, 21), 30, 8


def labelled(kind: str) -> Iterator[tuple[str, ad.AnnData]]:
    """The sets of one kind, each with its designed number in `.uns["expected"]`."""
    for path in sorted(Path(os.environ["BCVOMICS_DATA"], "labelled", kind).glob("*.h5ad")):
        yield path.stem, ad.read_h5ad(path)
    if kind == "corpora":
        classic3 = bcv.datasets.classic3()
        classic3.obs["label"], classic3.uns["expected"] = classic3.obs["collection"], 3
        yield "classic3", classic3


def count(matrix: object, model: str, seed: int = 0) -> int:
    """The default call."""
    return bcv.cross_validate(matrix, model, aim="themes", random_state=seed).rank


def show(title: str, table: pd.DataFrame) -> None:
    """Print a frame."""
    print_table(title, [table.index.name, *table.columns], table.round(2).itertuples())


def corpus_row(adata: ad.AnnData) -> dict[str, float]:
    """The best NMI at any rank is over scikit-learn's sweep and our own fits, on the same weights."""
    start = time.process_time()
    bcv.tl.rank(adata, "nmf", aim="themes")
    seconds, labels = time.process_time() - start, adata.obs["label"]
    bcv.tl.factorize(adata)
    weights = TfidfTransformer(sublinear_tf=True).fit_transform(adata.X.astype(np.float64))
    start = time.process_time()
    models = [NMF(rank, random_state=0) for rank in SWEEP]
    scores = [model.fit_transform(weights) for model in models]
    sweep_seconds = time.process_time() - start
    scores = [w * np.linalg.norm(model.components_, axis=1) for w, model in zip(scores, models, strict=True)]
    scores += [fit.w.T for fit in islice(topic_fits(as_block(weights), np.random.default_rng(0)), OUR_SWEEP)]
    ours = nmi(labels, adata.obsm["X_bcv"].argmax(axis=1))
    best = max(ours, *(nmi(labels, w.argmax(axis=1)) for w in scores))
    return {
        "classes": int(adata.uns["expected"]),
        "themes": adata.uns["bcv"]["rank"],
        "NMI": ours,
        "share of the best NMI": ours / best,
        "seconds": seconds,
        "share of a sweep's time": seconds / sweep_seconds,
    }


def report_corpora(sets: Iterable[tuple[str, ad.AnnData]]) -> None:
    """A row for each corpus, then the totals."""
    table = pd.DataFrame.from_dict({name: corpus_row(adata) for name, adata in sets}, orient="index")
    show("Corpora", table.rename_axis("set"))
    ratios = table[["themes"]].assign(**{f"always {CONSTANT_GUESS}": CONSTANT_GUESS}).div(table["classes"], axis=0)
    within = ((ratios <= 1.5) & (1.5 * ratios >= 1)).sum()
    show(f"Within a factor of 1.5 of the classes, of {len(table)}", within.to_frame("sets").rename_axis("answer"))
    show("Means", table.drop(columns=["classes", "themes"]).mean().to_frame("mean").rename_axis("figure"))


def corpora() -> None:
    """Topics against classes. All of these had a say in the rule; unseen_corpora.py has others."""
    print(f"\nThe synthetic corpus, with 3 topics, gives {count(bcv.datasets.classic3_synthetic().X, 'nmf')}.")
    report_corpora(labelled("corpora"))


def answers(matrix: np.ndarray, rivals: list[str]) -> dict[str, int]:
    """Ours, and the rivals'."""
    return {"themes": count(matrix, "pca"), **bcv.compare(matrix, methods=rivals)["rank"]}


def questionnaires() -> None:
    """Scales against the design."""
    rows = {
        name: {"scales": int(adata.uns["expected"]), **answers(adata.X, RIVALS)}
        for name, adata in labelled("questionnaires")
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    show("Questionnaires", table.rename_axis("set"))
    misses = table.drop(columns="scales").sub(table["scales"], axis=0).abs()
    totals = pd.DataFrame({"exact": (misses == 0).sum(), "within one": (misses <= 1).sum()})
    show(f"Of {len(table)}", totals.rename_axis("method"))


def factor_model(rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Answers in 2 or 5 categories, with reversed items; and the number of factors."""
    k, n, rho = int(rng.integers(1, 9)), rng.choice([200, 300, 500, 1000, 3000]), rng.uniform(0, 0.5)
    scale = np.repeat(np.arange(k), rng.integers(4, 11, rng.choice([1, k])))
    loadings = rng.uniform(0.4, 0.8, rng.choice([1, len(scale)])) * rng.choice([-1, 1], len(scale))
    factors = np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, k))
    traits = factors[:, scale] * loadings + rng.normal(size=(n, len(scale))) * np.sqrt(1 - loadings**2)
    cuts = [0] if rng.random() < 0.5 else [-1.3, -0.45, 0.45, 1.3]
    return np.digitize(traits + rng.uniform(-0.6, 0.6, len(scale)), cuts), k


def planted(n_models: int = 120) -> None:
    """Factor models, in draws on which the rule was not chosen."""
    rng = np.random.default_rng(1)
    misses = pd.DataFrame(
        pd.Series(answers(matrix, RIVALS)) - k for matrix, k in (factor_model(rng) for _ in range(n_models))
    )
    totals = {"right": (misses == 0).sum(), "too few": (misses < 0).sum(), "too many": (misses > 0).sum()}
    show(f"{n_models} planted factor models", pd.DataFrame(totals).rename_axis("method"))


def shuffled() -> None:
    """Each column in a random order of its own."""
    rng = np.random.default_rng(0)
    rows = (
        (name, count(rng.permuted(adata.to_df().to_numpy(), axis=0), model))
        for kind, model in MODELS.items()
        for name, adata in labelled(kind)
    )
    print_table("Shuffled", ["set", "themes"], rows)


def seeds(n_seeds: int = 10) -> None:
    """Steady: the highest and the lowest answer differ by at most one, or a fifth of the median."""

    def row(name: str, adata: ad.AnnData, model: str) -> tuple[str, str, bool]:
        found = [count(adata.X, model, seed) for seed in range(n_seeds)]
        return name, " ".join(map(str, found)), bool(np.ptp(found) <= max(1, np.median(found) / 5))

    for kind, model in MODELS.items():
        rows = (row(name, adata, model) for name, adata in labelled(kind))
        print_table(f"{kind.capitalize()} over {n_seeds} seeds", ["set", "themes", "steady"], rows)


def large(n_documents: int = 200_000, n_terms: int = 50_000, n_topics: int = 10, length: int = 150) -> None:
    """A planted corpus, counted and then factorized."""
    rng = np.random.default_rng(0)
    rates = (1 + rng.gamma(0.1, 10, (n_topics, n_terms))) / (10 + np.arange(n_terms))
    size, pieces = n_documents // n_topics, []
    for rate in rates:
        cells = np.repeat(np.arange(size), length), rng.choice(n_terms, size * length, p=rate / rate.sum())
        pieces.append(sparse.csr_array((np.ones(size * length, np.float32), cells), shape=(size, n_terms)))
    adata = ad.AnnData(sparse.vstack(pieces, format="csr"))
    del pieces
    (cost,) = compare(lambda: (bcv.tl.rank(adata, "nmf", aim="themes"), bcv.tl.factorize(adata)), turns=1)
    row = [f"{adata.X.nnz:,}", n_topics, adata.uns["bcv"]["rank"], cost, f"{peak_megabytes():,.0f} MB"]
    header = ["entries", "topics", "themes", "wall time and added memory", "peak of the process"]
    print_table(f"{n_documents:,} documents x {n_terms:,} terms", header, [row])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (corpora, questionnaires, planted, shuffled, seeds, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    asked = parser.parse_args().parts
    if not set(asked) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    warnings.simplefilter("ignore")
    with one_blas_thread():
        for name in asked or parts:
            parts[name]()
