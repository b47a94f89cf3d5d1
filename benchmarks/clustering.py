"""How often each k-means residual finds a planted number of clusters.

Run ``python benchmarks/clustering.py``. Centres lie at least six noise standard deviations apart, measured along the
line between them. Seeds below 1000 are for development.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from measuring import print_table
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score, silhouette_score

import bcvomics as bcv

RESIDUALS = ("conforming", "response", "decorrelated", "mixture")
# Columns, and the correlation of the noise between any two of them.
SETTINGS = {
    "4 columns": (4, 0.0),
    "20 columns": (20, 0.0),
    "200 columns": (200, 0.0),
    "4 columns, correlated": (4, 0.6),
    "20 columns, correlated": (20, 0.6),
    "20 PC scores of 200 columns": (200, 0.0),
}
FORMS = ("Gaussian", "heavy tails", "correlated genes", "logged counts")
COUNTS, SEEDS, N_ROWS, SEPARATION = (1, 3, 7), range(1000, 1005), 500, 6.0


def clusters(setting: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian clusters of equal size."""
    n, correlation = SETTINGS[setting]
    covariance = (1 - correlation) * np.eye(n) + correlation
    centres = rng.standard_normal((count, n))
    if count > 1:
        distances = pdist(centres)
        spreads = pdist(centres, "mahalanobis", VI=covariance) / distances
        centres *= SEPARATION / np.min(distances / spreads)
    X = centres[np.arange(N_ROWS) % count] + rng.multivariate_normal(np.zeros(n), covariance, N_ROWS)
    if "PC" not in setting:
        return X
    u, s, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    return (u * s)[:, :20]


def one_case(setting: str, count: int, seed: int) -> dict[str, object]:
    """Whether each residual finds the count."""
    warnings.simplefilter("ignore")
    X = clusters(setting, count, np.random.default_rng([seed, count]))
    found = {each: bcv.cross_validate(X, "kmeans", residual=each, max_rank=12, n_jobs=1).rank for each in RESIDUALS}
    return {"setting": setting, **{residual: rank == count for residual, rank in found.items()}}


def few_samples(form: str, seed: int) -> dict[str, object]:
    """30 to 100 samples of 5000 genes, in 1 to 5 clusters that differ in 50 to 500 genes each."""
    warnings.simplefilter("ignore")
    rng, count = np.random.default_rng([seed, FORMS.index(form)]), 1 + seed % 5
    m = int(rng.integers(30, 101))
    labels = rng.choice(count, m, p=rng.dirichlet(np.full(count, 8)))
    labels[: 4 * count] = np.arange(4 * count) % count
    X = ((rng.random((count, 5000)) < rng.uniform(0.01, 0.1)) * rng.normal(0, rng.uniform(0.6, 2), (count, 5000)))[
        labels
    ]
    if form == "logged counts":
        X = np.log1p(rng.poisson(rng.lognormal(3, 1.5, 5000) * np.exp(0.4 * X) * rng.gamma(8, 1 / 8, X.shape)))
    elif form == "correlated genes":
        X += np.sqrt(0.7) * rng.normal(size=X.shape) + np.sqrt(0.3) * np.repeat(rng.normal(size=(m, 250)), 20, axis=1)
    else:
        X += rng.standard_t(5 if form == "heavy tails" else 1e6, X.shape)
    scores = PCA(max(count - 1, 1), random_state=0).fit_transform(X)
    told = KMeans(count, n_init=10, random_state=0).fit_predict(scores)
    separate, is_right = (
        adjusted_rand_score(labels, told) >= 0.95,
        bcv.cross_validate(X, "kmeans", n_jobs=1).rank == count,
    )
    tried = PCA(10, random_state=0).fit_transform(X)
    widths = [silhouette_score(tried, KMeans(k, n_init=10, random_state=0).fit_predict(tried)) for k in range(2, 9)]
    separate = separate and count > 1
    return {
        "noise": form,
        "separate": separate,
        "right": separate and is_right,
        "silhouette": separate and 2 + np.argmax(widths) == count,
        "always 3": separate and count == 3,
        "no clusters": count == 1,
        "gives 1": count == 1 and is_right,
    }


def show(title: str, cases: list[dict[str, object]]) -> None:
    """The totals for each value of the first entry, and for all."""
    table = pd.DataFrame(cases)
    totals = table.groupby(table.columns[0], sort=False).sum()
    totals.loc["all"] = totals.sum()
    print_table(title, list(table.columns), totals.itertuples())


if __name__ == "__main__":
    run = Parallel(n_jobs=-1)
    title = f"Right, of {len(COUNTS) * len(SEEDS)} in each setting"
    show(title, run(delayed(one_case)(*case) for case in product(SETTINGS, COUNTS, SEEDS)))
    show("Few samples", run(delayed(few_samples)(*case) for case in product(FORMS, range(1000, 1050))))
