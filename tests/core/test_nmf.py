from itertools import islice

import numpy as np
import pytest
from reference import exact_nmf, partition, planted_counts
from scipy import optimize, sparse, special
from sklearn.decomposition import NMF
from sklearn.metrics import adjusted_rand_score

import bcvomics as bcv
from bcvomics.core.job import LOSSES, Stream
from bcvomics.core.models.nmf import frobenius, kl, newton, nnls
from bcvomics.core.models.nmf.path import Problem
from bcvomics.core.options import check_options

COUNTS = planted_counts((90, 70), 3, depth=2)
HOLDOUT = (np.arange(0, 90, 3), np.arange(0, 70, 2))


def engine_factors(d, loss, top):
    """The fits of D that a run with seed 0 makes for its first hold-out."""
    return islice(Problem(d, LOSSES[loss]).path(check_options().settings.rng(Stream.FIT, 0)), top)


@pytest.mark.parametrize("residual", ["conforming", "simple"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_residuals_match_a_literal_figure_1(residual, container):
    a, b, c, d = partition(COUNTS, *HOLDOUT)
    held, train = [np.mean(a**2)], [np.mean(d**2)]
    for fit in engine_factors(container(d), "frobenius", 8):
        w, h = fit.w.T, fit.h
        assert min(w.min(), h.min()) >= 0
        if residual == "simple":
            predicted = b @ np.linalg.pinv(h) @ np.linalg.pinv(w) @ c
        else:
            predicted = np.array([optimize.nnls(h.T, row)[0] for row in b]) @ np.transpose(
                [optimize.nnls(w, column)[0] for column in c.T]
            )
        held.append(np.mean((a - predicted) ** 2))
        train.append(np.mean((d - w @ h) ** 2))
    result = bcv.cross_validate(container(COUNTS), "nmf", holdouts=[HOLDOUT], max_rank=8, residual=residual)
    np.testing.assert_allclose(result.error, held, rtol=1e-8)
    np.testing.assert_allclose(result.train_error, train, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_kl_matches_figure_1_with_a_general_optimiser():
    X = COUNTS + 1
    a, b, c, d = partition(X, *HOLDOUT)

    def regress(row, factor):
        def loss(x):
            return special.kl_div(row, x @ factor).sum(), factor @ (1 - row / (x @ factor))

        start = row.sum() / factor.sum(axis=1) / len(factor)
        return optimize.minimize(loss, start, jac=True, bounds=[(1e-9, None)] * len(factor), tol=1e-12).x

    held, train = [special.kl_div(a, d.mean()).mean()], [special.kl_div(d, d.mean()).mean()]
    for fit in engine_factors(d, "kl", 5):
        predicted = np.array([regress(row, fit.h) for row in b]) @ np.transpose([regress(each, fit.w) for each in c.T])
        held.append(special.kl_div(a, predicted).mean())
        train.append(special.kl_div(d, fit.w.T @ fit.h).mean())
    result = bcv.cross_validate(X, "nmf", holdouts=[HOLDOUT], max_rank=5, loss="kl")
    np.testing.assert_allclose(result.error, held, rtol=2e-3)
    np.testing.assert_allclose(result.train_error, train, rtol=1e-8)


def test_nnls_matches_scipy_on_awkward_designs():
    rng = np.random.default_rng(0)
    for k in (1, 2, 5, 13, 30):
        design = rng.random((40, k)) + rng.choice([0, 30])
        design[:, -1] = rng.choice([0, 1, 2]) * design[:, 0] if k > 2 else design[:, -1]
        targets = rng.normal(1, 2, (200, 40))
        solutions = nnls.solve(targets @ design, design.T @ design).T
        assert solutions.min() >= 0
        expected = [optimize.nnls(design, target)[1] for target in targets]
        np.testing.assert_allclose(np.linalg.norm(solutions @ design.T - targets, axis=1), expected, rtol=1e-9)


@pytest.mark.parametrize("options", [{"residual": "conforming"}, {"residual": "simple"}, {"loss": "kl"}])
@pytest.mark.parametrize("rank", [1, 3, 5])
def test_residuals_vanish_on_an_exact_nmf(rank, options):
    result = bcv.cross_validate(exact_nmf((160, 140), rank), "nmf", folds=(2, 2), max_rank=rank + 2, **options)
    # The KL regressions stop once a row moves by under 1e-4 of its total; the least-squares ones are exact.
    assert result.error[rank] < (2e-4 if "loss" in options else 1e-9) * result.error[0]
    assert result.rank == rank


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_a_planted_rank_is_found_alike_in_dense_and_sparse_data(loss):
    X = planted_counts((300, 200), 4)
    dense, thin = (
        bcv.cross_validate(each, "nmf", loss=loss, max_rank=7, n_repeats=4) for each in (X, sparse.csc_array(X))
    )
    assert dense.rank == thin.rank == 4
    np.testing.assert_allclose(dense.error, thin.error, rtol=1e-6)


def test_a_rank_scores_the_same_whichever_others_are_tried():
    every, few = (bcv.cross_validate(COUNTS, "nmf", folds=(2, 2), ranks=ranks) for ranks in (range(8), [3, 6]))
    np.testing.assert_array_equal(few.holdout_error, every.holdout_error[:, [3, 6]])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_fits_are_as_good_as_scikit_learns():
    for rank, fit in enumerate(engine_factors(COUNTS, "frobenius", 4), 1):
        assert fit.loss <= 1.005 * NMF(rank, random_state=0).fit(COUNTS).reconstruction_err_ ** 2


def test_fits_that_do_not_converge_are_named(monkeypatch):
    monkeypatch.setattr(frobenius, "MOST_ITERATIONS", 1)
    with pytest.warns(bcv.BCVWarning, match=r"did not converge: rank 1 \(hold-out 0, 1, 2, 3\); rank 9"):
        result = bcv.cross_validate(COUNTS, "nmf", folds=(2, 2), ranks=[0, 1, 9, 30])
    assert result.converged.tolist() == [[True, False, False, False]] * 4


@pytest.mark.parametrize("folds", [(2, 2), (3, 3)])
def test_the_synthetic_corpus_has_three_topics(data_dir, folds):
    draws = (bcv.datasets.classic3_synthetic(random_state=seed).X for seed in range(10))
    assert sum(bcv.cross_validate(X, "nmf", folds=folds, max_rank=6).rank == 3 for X in draws) >= 9


def test_the_synthetic_corpus_is_best_recovered_at_rank_three(data_dir):
    adata = bcv.datasets.classic3_synthetic()
    mean = adata.obsm["true_scores"] @ adata.varm["true_loadings"].T + adata.uns["background"]
    fits = engine_factors(sparse.csr_array(adata.X).astype(float), "frobenius", 6)
    assert 1 + np.argmin([np.sum((fit.w.T @ fit.h - mean) ** 2) for fit in fits]) == 3


def test_three_topics_are_the_three_collections(data_dir):
    adata = bcv.datasets.classic3()
    bcv.tl.rank(adata, "nmf", loss="kl", ranks=[3], n_repeats=1)
    bcv.tl.factorize(adata)
    topics = (adata.obsm["X_bcv"] * adata.varm["bcv_loadings"].sum(axis=0)).argmax(axis=1)
    assert adjusted_rand_score(adata.obs["collection"], topics) > 0.9


def test_the_real_corpus_keeps_falling_and_still_gives_a_knee(data_dir):
    with pytest.warns(bcv.BCVWarning, match="largest rank tried.*aim=.themes.*knee"):
        result = bcv.cross_validate(bcv.datasets.classic3().X, "nmf", n_repeats=4)
    assert result.rank_min > 30 > 10 > result.rank_knee


def test_newton_steps_fit_ill_scaled_counts_as_well_as_multiplicative_updates(monkeypatch):
    rng = np.random.default_rng(0)
    mean = rng.gamma(0.5, size=(60, 4)) @ rng.gamma(0.5, size=(4, 50))
    X = rng.poisson(20 * mean * rng.lognormal(0, 2, (60, 1)) * rng.lognormal(0, 1, 50)).astype(float)
    thin = sparse.csr_array(X)
    with monkeypatch.context() as patch:
        patch.setattr("bcvomics.core.models.nmf.path.by_density", sparse.csr_array)
        patch.setattr("bcvomics.core.models.nmf.path.is_mostly_full", lambda block: False)
        updated = list(engine_factors(X, "kl", 4))
    for fit, other in zip(engine_factors(X, "kl", 4), updated, strict=True):
        assert fit.converged
        assert fit.loss == pytest.approx(special.kl_div(X, fit.w.T @ fit.h).sum(), rel=1e-8)
        assert fit.loss <= 1.005 * other.loss
    by_each = (newton.solve_rows(X, fit.h), kl.solve_rows(thin, fit.h))
    by_newton, by_updates = (special.kl_div(X, w.T @ fit.h).sum() for w in by_each)
    assert by_newton <= 1.001 * by_updates


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize("scale", [1e-90, 1e70])
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_the_unit_of_the_data_does_not_matter(loss, scale):
    plain, scaled = (
        bcv.cross_validate(COUNTS * each, "nmf", loss=loss, max_rank=4, n_repeats=2) for each in (1, scale)
    )
    np.testing.assert_allclose(scaled.error / scaled.error[0], plain.error / plain.error[0], rtol=1e-3)


def test_a_planted_rank_is_found_in_sparse_counts_under_kl():
    X = sparse.csr_array(planted_counts((400, 300), 3, depth=0.25))
    assert X.nnz < np.prod(X.shape) / 3
    assert bcv.cross_validate(X, "nmf", loss="kl", n_repeats=4).rank == 3
