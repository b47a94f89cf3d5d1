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


if __name__ == "__main__":
    table = pd.DataFrame(Parallel(n_jobs=-1)(delayed(one_case)(*case) for case in product(SETTINGS, COUNTS, SEEDS)))
    right = table.groupby("setting", sort=False).sum()
    right.loc["all"] = right.sum()
    print_table(f"Right, of {len(COUNTS) * len(SEEDS)} in each setting", ["data", *RESIDUALS], right.itertuples())
