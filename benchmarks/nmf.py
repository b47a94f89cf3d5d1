"""Bi-cross-validation of NMF, against the same job as a loop over scikit-learn.

Run ``python benchmarks/nmf.py [--loss kl]``. Both sides get the same 2 x 2 folds, ranks 1 to 20 and every core.
scikit-learn has its defaults: coordinate descent for squared error, and multiplicative updates for KL.
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product

import cells
import numpy as np
from measuring import compare, print_table
from scipy import sparse
from sklearn.decomposition import NMF, non_negative_factorization

import bcvomics as bcv

RANKS = range(1, 21)
Holdouts = list[tuple[np.ndarray, np.ndarray]]


def with_sklearn(X: sparse.csr_array, holdouts: Holdouts, loss: str) -> tuple[np.ndarray, float]:
    """Figure 1 of the paper. Returns the training loss per entry at each rank, and the seconds spent fitting D."""
    solver = {"solver": "mu", "beta_loss": "kullback-leibler"} if loss == "kl" else {}
    train, held, fitting = np.zeros((len(holdouts), len(RANKS))), [], 0.0
    for position, (rows, columns) in enumerate(holdouts):
        a, b, c, d = (X[i][:, j] for i, j in product((rows, ~rows), (columns, ~columns)))
        for rank in RANKS:
            model, start = NMF(rank, random_state=0, **solver), time.perf_counter()
            w = model.fit_transform(d)
            fitting += time.perf_counter() - start
            # reconstruction_err_ is the root of twice the divergence, and its Frobenius divergence is half the squares.
            train[position, rank - 1] = model.reconstruction_err_**2 / (1 + (loss == "kl")) / np.prod(d.shape)
            left = model.transform(b)
            right = non_negative_factorization(c.T.tocsr(), H=w.T.copy(), n_components=rank, update_H=False, **solver)[
                0
            ]
            held.append(np.sum((left.T @ left) * (right.T @ right)) - 2 * np.sum(left * (a @ right)))
    return train.mean(axis=0), fitting


def with_bcvomics(X: sparse.csr_array, holdouts: Holdouts, loss: str, n_jobs: int | None = None) -> np.ndarray:
    """The training loss per entry at each rank."""
    options = {"ranks": RANKS, "holdouts": holdouts, "loss": loss, "n_jobs": n_jobs, "progress": False}
    return bcv.cross_validate(X, "nmf", **options).train_error


def rows(loss: str) -> Iterator[list[object]]:
    """One row for each data set."""
    for name, adata in (("CLASSIC3", bcv.datasets.classic3()), ("PBMC 3k", cells.pbmc())):
        if adata is None:
            continue
        X, rng = sparse.csr_array(adata.X, dtype=np.float64), np.random.default_rng(0)
        upper, left = (rng.permutation(length) % 2 == 0 for length in X.shape)
        holdouts = list(product((upper, ~upper), (left, ~left)))
        calls = (partial(each, X, holdouts, loss) for each in (with_bcvomics, partial(with_bcvomics, n_jobs=1)))
        ours, alone = compare(*calls, turns=2)
        (theirs,) = compare(partial(with_sklearn, X, holdouts, loss), turns=1)
        excess = ours.value / theirs.value[0] - 1
        speedups = (theirs.seconds / ours.seconds, theirs.seconds / alone.seconds, theirs.value[1] / ours.seconds)
        yield [name, ours, theirs, *(f"{each:.1f}" for each in speedups), f"{excess.min():+.2%} to {excess.max():+.2%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loss", choices=("frobenius", "kl"), default="frobenius")
    chosen = parser.parse_args().loss
    warnings.simplefilter("ignore")
    speedups = ["speed-up", "with `n_jobs=1`", "over its fits of D alone"]
    print_table(f"NMF, {chosen} loss", ["data", "bcvomics", "scikit-learn", *speedups, "training loss"], rows(chosen))
