"""The calls that users type, beside the job that follows each: `python benchmarks/defaults.py [DATA ...]`.

Every model and aim that suits a kind of data runs with no other option, on the data and on ten times as much of it.
The larger version has ten times the rows (or for the microarray, the genes), each a noisy mix of two real ones.
Such mixes share their noise, which raises the rank. So the tenfold time is also given from a tenth of the real rows.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cells
import numpy as np
import scanpy as sc
from measuring import compare, print_table
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.decomposition import NMF, FactorAnalysis, TruncatedSVD

import bcvomics as bcv

# A shorter run than this is too noisy to time once.
_QUICK_SECONDS = 0.5
EVERY_CALL = [(model, "predict") for model in ("pca", "svd", "nmf", "kmeans", "sdd")] + [("pca", "detect")]


def larger(X: Any) -> Any:
    """Ten times the rows. Each entry comes from one of two rows of like total, so few rows repeat."""
    rng, order = np.random.default_rng(0), np.argsort(np.ravel(X.sum(axis=1)))
    drawn = rng.integers(X.shape[0], size=10 * X.shape[0])
    nearby = np.clip(drawn + rng.choice([-1, 1], len(drawn)) * rng.integers(1, 20, len(drawn)), 0, X.shape[0] - 1)
    first, second = X[order[drawn]], X[order[nearby]]
    if not sparse.issparse(X):
        return np.where(rng.random(first.shape) < 0.8, first, second)
    first.data *= rng.random(first.nnz) < 0.8
    second.data *= rng.random(second.nnz) < 0.2
    return first + second


def data_sets(wanted: list[str]) -> Iterator[tuple[str, Any, Any, list[tuple[str, str]]]]:
    """A name, the matrix, its larger version, and the calls."""
    if "table" in wanted:
        X = np.asarray(bcv.datasets.swedish_sat("verbal").X, float)[:300, :30]
        yield "small table", X, larger(X), [*EVERY_CALL, ("pca", "themes")]
    if "microarray" in wanted:
        X = np.asarray(bcv.pp.recipe_microarray(bcv.datasets.golub(), copy=True).X)
        yield "microarray", X, larger(X.T).T.copy(), EVERY_CALL
    if "pbmc" in wanted and (pbmc := cells.pbmc()) is not None:
        yield "PBMC 3k", pbmc.X, larger(pbmc.X), EVERY_CALL
    if "corpus" in wanted:
        X = sparse.csr_matrix(bcv.datasets.classic3().X, dtype=float)
        yield "CLASSIC3", X, larger(X), [("svd", "predict"), ("nmf", "predict"), ("nmf", "themes")]
    if "atlas" in wanted:
        X = cells.simulated(200_000).X
        yield "simulated atlas", X[:20_000], X, EVERY_CALL


def what_follows(X: Any, model: str, aim: str, rank: int) -> tuple[str, Callable[[], object]]:
    """The job for which a user chooses the rank."""
    most, rank = min(50, min(X.shape) - 1), max(rank, 1)
    if model == "pca" and aim == "themes":
        return "`FactorAnalysis`", partial(FactorAnalysis(rank, rotation="varimax").fit, X)
    if model == "pca":
        return "`sc.pp.pca`", partial(sc.pp.pca, X, n_comps=most)
    if model == "nmf":
        return "one `NMF`", partial(NMF(rank).fit, X)
    if model == "kmeans":
        return "`KMeans`, 10 starts", partial(KMeans(rank, n_init=10, random_state=0).fit, X)
    return "`TruncatedSVD`", partial(TruncatedSVD(most, algorithm="arpack").fit, X)


def rows(wanted: list[str]) -> Iterator[list[object]]:
    """One row for each data set and call."""
    for name, X, more, calls in data_sets(wanted):
        for model, aim in calls:
            run = partial(bcv.cross_validate, model=model, aim=aim, progress=False)
            (first,) = compare(partial(run, X), turns=1)
            rank, turns = first.value.rank, 3 if first.seconds < _QUICK_SECONDS else 1
            job, follows = what_follows(X, model, aim, rank)
            ours, theirs = compare(partial(run, X), follows, turns=max(turns, 2))
            (tenfold,) = compare(partial(run, more), turns=turns)
            part = X[::10] if X.shape[0] == more.shape[0] // 10 else X[:, ::10]
            (tenth,) = compare(partial(run, part), turns=turns)
            times = (
                f"{ours.seconds:.2f} s",
                job,
                f"{ours.seconds / theirs.seconds:.2g}",
                f"{tenfold.seconds / ours.seconds:.1f}",
                f"{first.value.ranks[-1]}; {tenfold.value.ranks[-1]}",
                f"{ours.seconds / tenth.seconds:.1f}",
            )
            yield [
                f"{name}, {X.shape[0]:,} x {X.shape[1]:,}",
                model if aim == "predict" else f"{model}, {aim}",
                rank,
                *times,
            ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["data", "call", "rank", "time", "what follows", "time over that", "tenfold data, times"]
    header += ["ranks tried: data; tenfold", "from a tenth, times"]
    print_table("With no options", header, rows(sys.argv[1:] or ["table", "microarray", "pbmc", "corpus", "atlas"]))
