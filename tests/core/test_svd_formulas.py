"""The error tables of PCA and the SVD, against R's bcv and the literal formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from reference import literal_errors, planted, random_holdouts
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.linalg.eigen import krylov_eigenpairs, top_eigenpairs

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")

R_CASES = [
    "g1_50x40",
    "g2_30x80",
    "g3_120x25",
    "g4_poisson_60x45",
    "g5_exact2_20x16",
    "g6_loo_12x10",
    "g7_uneven_23x17",
]


@pytest.mark.parametrize("case", R_CASES)
def test_matches_r_bcv(reference_dir, case):
    X, rows, columns, expected = (
        np.loadtxt(reference_dir / case / f"{name}.csv", delimiter=",") for name in ("x", "rowsets", "colsets", "msep")
    )
    holdouts = [(rows == i, columns == j) for j in np.unique(columns) for i in np.unique(rows)]
    result = bcv.cross_validate(X, "svd", holdouts=holdouts, max_rank=expected.shape[1] - 1, rule="min")
    if case.startswith("g5"):  # past rank 1 R has only rounding noise, and picks 3 from it
        np.testing.assert_allclose(result.holdout_error[:, :2], expected[:, :2], rtol=1e-9)
        assert result.rank == 2
    else:
        np.testing.assert_allclose(result.holdout_error, expected, rtol=1e-9)
        assert result.rank == pd.read_csv(reference_dir / "gabriel_cases.csv", index_col="case").rank_best[case]


@cache
def small_cases(model, residual):
    """Matrices with their hold-outs, largest rank and literal errors, which every route shares."""
    rng, cases = np.random.default_rng(1), []
    for _ in range(12):
        shape = tuple(rng.integers(6, 70, 2))
        X = (planted(shape, 3, rng) + 1) * (rng.random(shape) < 0.7)
        holdouts = random_holdouts(shape, 3, rng)
        # The last rank of a square block is nearly singular, and tests only the conditioning.
        top = max(1, min(min(shape[0] - len(r), shape[1] - len(c)) for r, c in holdouts) - 2)
        errors = literal_errors(X, holdouts, range(top + 1), centred=model == "pca", residual=residual)
        cases.append((X, holdouts, top, errors))
    return cases


@pytest.mark.parametrize("residual", ["I", "II"])
@pytest.mark.parametrize("model", ["svd", "pca"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_every_route_matches_the_literal_formula(route, model, residual, container):
    for X, holdouts, top, (held, train) in small_cases(model, residual):
        result = bcv.cross_validate(container(X.copy()), model, holdouts=holdouts, max_rank=top, residual=residual)
        np.testing.assert_allclose(result.holdout_error, held, rtol=1e-6 if route == "krylov" else 1e-9)
        n_held = [len(r) * len(c) for r, c in holdouts]
        n_kept = [(X.shape[0] - len(r)) * (X.shape[1] - len(c)) for r, c in holdouts]
        np.testing.assert_allclose(result.error, np.average(result.holdout_error, axis=0, weights=n_held))
        np.testing.assert_allclose(result.train_error, np.average(train, axis=0, weights=n_kept), rtol=1e-9)


@cache
def large_case(shape, ranks):
    rng = np.random.default_rng(2)
    X = (planted(shape, 4, rng) + 2) * (rng.random(shape) < 0.1)
    holdouts = [(np.arange(0, shape[0], 2), np.arange(0, shape[1], 3)), (np.arange(1, shape[0], 2), np.arange(20))]
    return X, holdouts, literal_errors(X, holdouts, ranks, centred=True)[0]


@pytest.mark.parametrize("shape", [(900, 500), (500, 900), (6000, 90)])
def test_routes_hold_on_sparse_matrices_larger_than_any_basis(route, shape, small_blocks):
    X, holdouts, expected = large_case(shape, ranks := (0, 3, 12))
    result = bcv.cross_validate(sparse.csr_array(X), holdouts=holdouts, ranks=ranks)
    np.testing.assert_allclose(result.holdout_error, expected, rtol=1e-6 if route == "krylov" else 1e-9)


def test_folds_of_the_matrix_shape_are_gabriels_method():
    X = planted((7, 6), 2)
    result = bcv.cross_validate(X, "svd", folds=X.shape, max_rank=4)
    cells = [([i], [j]) for i in range(7) for j in range(6)]
    np.testing.assert_allclose(result.error, literal_errors(X, cells, range(5))[0].mean(axis=0), rtol=1e-9)


@pytest.mark.parametrize("spectrum", [np.ones(300), np.r_[np.full(12, 5.0), np.zeros(288)], np.linspace(2, 1, 300)])
def test_eigensolvers_cope_with_repeated_and_null_values(spectrum):
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300)))[0]
    matrix = (frame * spectrum) @ frame.T
    for values, vectors in (top_eigenpairs(matrix, 20), krylov_eigenpairs(matrix.__matmul__, 300, 20)):
        np.testing.assert_allclose(values, spectrum[:20], atol=1e-10)
        np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-7)
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(20), atol=1e-10)
