"""How often each method finds a planted rank, and how well the whitened fit recovers the true mean.

    python benchmarks/accuracy.py [--seeds 3] [--first-seed 2000] [--noise-matrices 200] [--detectors-only]

Needs the `benchmark` extra. Methods that do not centre are given the matrix as it is, and 1 is taken from their answer
for the column means. Seeds below 2000 are for development.
"""

import argparse
import warnings
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from dyson_equalizer.dyson_equalizer import DysonEqualizer
from joblib import Parallel, delayed
from planted import NOISES, SHAPES, Planted, plant
from screenot.ScreeNOT import adaptiveHardThresholding

import bcvomics as bcv

RANKS = (0, 3, 10)
STRENGTHS = {"clear": 2.0, "weak": 0.8}
MAX_RANK = 24
UNEVEN = ["by column", "both ways", "Poisson", "overdispersed"]
CLASSICAL = {"gavish_donoho": "Gavish-Donoho", "minka": "Minka", "parallel_analysis": "parallel analysis"}


def choices(X: np.ndarray, *, detectors_only: bool) -> dict[str, float]:
    """Each method's rank; NaN where it does not apply."""

    def ours(matrix: np.ndarray, model: str = "pca", **options: object) -> int:
        return bcv.cross_validate(matrix, model, max_rank=MAX_RANK, n_jobs=1, **options).rank

    dyson = DysonEqualizer(X[:, X.any(axis=0)]).compute()
    detectors = {"detect": bcv.cross_validate(X, aim="detect", n_jobs=1).rank, "dyson-equalizer": dyson.r_hat - 1}
    if detectors_only:
        return detectors
    classical = bcv.compare(X, methods=list(CLASSICAL), n_jobs=1)["rank"].astype(float)
    return {
        **detectors,
        "whiten=True": ours(X, whiten=True),
        "defaults": ours(X),
        "paper": ours(X, "svd", folds=(2, 2), rule="min") - 1,
        "screenot": adaptiveHardThresholding(X, MAX_RANK)[2] - 1,
        **{name: classical[method] for method, name in CLASSICAL.items()},
    }


def error_ratio(planted: Planted) -> float:
    """The whitened fit's squared error at its chosen rank, over a truncated SVD's at its best rank, centred or not."""
    X, mean = planted
    adata = ad.AnnData(X)
    bcv.tl.rank(adata, whiten=True, max_rank=MAX_RANK, n_jobs=1)
    fit = X.mean(axis=0)
    if adata.uns["bcv"]["rank"]:
        bcv.tl.factorize(adata, n_jobs=1)
        fit = adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T + adata.var["bcv_mean"].to_numpy()
    plain = []
    for centre in (0.0, X.mean(axis=0)):
        u, s, vt = np.linalg.svd(X - centre, full_matrices=False)
        gains = 2 * s * np.einsum("ij,ji->i", u.T @ (mean - centre), vt.T) - s**2
        plain.append(np.sum((mean - centre) ** 2) - max(np.cumsum(gains).max(), 0))
    return np.sum((fit - mean) ** 2) / min(plain)


def one_case(seed: int, signal: str, noise: str, shape: str, rank: int, *, detectors_only: bool) -> dict[str, object]:
    """Draw a matrix, and run every method on it."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, NOISES.index(noise), list(SHAPES).index(shape), rank, signal == "weak"])
    planted = plant(noise, SHAPES[shape], rank, STRENGTHS[signal], rng)
    ratio = error_ratio(planted) if signal == "clear" and rank and noise in UNEVEN and not detectors_only else np.nan
    return {
        "signal": signal,
        "noise": noise,
        "shape": shape,
        "rank": rank,
        "ratio": ratio,
        **choices(planted.data, detectors_only=detectors_only),
    }


def false_alarm(seed: int, noise: str, number: int) -> bool:
    """Whether detection finds anything in one matrix of pure noise. The shapes take turns."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, NOISES.index(noise), number])
    X = plant(noise, list(SHAPES.values())[number % len(SHAPES)], 0, 0.0, rng).data
    return bcv.cross_validate(X, aim="detect", n_jobs=1).rank > 0


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--noise-matrices", type=int, default=200)
    parser.add_argument("--detectors-only", action="store_true")
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    cases = [case for case in product(seeds, STRENGTHS, NOISES, SHAPES, RANKS) if case[-1] or case[1] == "clear"]
    table = pd.DataFrame(
        Parallel(n_jobs=arguments.n_jobs)(
            delayed(one_case)(*case, detectors_only=arguments.detectors_only) for case in cases
        )
    )

    methods = table.columns[5:]
    for signal, part in table.groupby("signal"):
        misses = part[methods].sub(part["rank"], axis=0)
        exact = (100 * (misses == 0)).where(misses.notna())
        report = pd.concat([exact.groupby(part[by], sort=False).mean() for by in ("noise", "shape", "rank")])
        report.loc["all"], report.loc["cases"] = exact.mean(), exact.count()
        report.loc["too high"], report.loc["too low"] = (
            100 * side.sum() / exact.count() for side in (misses > 0, misses < 0)
        )
        print(f"\nExact rank, %, {signal} signal ({STRENGTHS[signal]} x the noise edge)\n{report.round(1).to_string()}")
    correlated = table[table["noise"] == "correlated"]
    worst = (correlated["detect"] - correlated["rank"]).abs().max()
    print(f"\nUnder correlated noise, detection is off by at most {worst} in {len(correlated)} cases")
    ratios = table.dropna(subset="ratio").groupby("noise", sort=False)["ratio"].agg(["count", "min", "median", "max"])
    if len(ratios):
        print(f"\nSquared error of the whitened fit / the best plain truncated SVD's\n{ratios.round(2).to_string()}")
    print(f"\nFalse alarms of detection in {arguments.noise_matrices} matrices of pure noise")
    for noise in (noise for noise in NOISES if noise != "correlated"):
        numbers = range(arguments.noise_matrices)
        alarms = Parallel(n_jobs=arguments.n_jobs)(
            delayed(false_alarm)(arguments.first_seed, noise, each) for each in numbers
        )
        print(f"{noise:<16}{sum(alarms):>4}", flush=True)


if __name__ == "__main__":
    main()
