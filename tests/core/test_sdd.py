from itertools import islice, product

import anndata as ad
import numpy as np
import pytest
from reference import partition
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.job import Stream
from bcvomics.core.models.sdd import best_ternary, decompositions
from bcvomics.core.options import check_options


def exact_sdd(rank, shape=(200, 160)):
    """Ternary terms on rows and columns of their own, each twice the last, which a greedy method can find."""
    rng = np.random.default_rng(rank)
    x, y = (np.eye(rank)[np.arange(length) % rank] * rng.choice([-1, 1], (length, 1)) for length in shape)
    return (x * 2.0 ** np.arange(1, rank + 1)) @ y.T


def test_the_ternary_step_is_the_best_of_all_vectors():
    targets = np.random.default_rng(0).normal(size=(6, 20))
    every = np.array([x for x in product((-1, 0, 1), repeat=6) if any(x)])
    best = ((every @ targets) ** 2 / np.abs(every).sum(axis=1, keepdims=True)).max(axis=0)
    x, gains = best_ternary(targets)
    np.testing.assert_allclose([gains, np.sum(x * targets, axis=0) ** 2 / np.abs(x).sum(axis=0)], [best, best])


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_residual_is_equation_5_2(container):
    X = exact_sdd(3) + np.random.default_rng(0).normal(size=(200, 160))
    holdout = (np.arange(70), np.arange(50))
    a, b, c, d = partition(X, *holdout)
    fits = list(islice(decompositions(d, check_options().settings.rng(Stream.FIT, 0)), 1, 7))
    held = [np.mean((a - b @ np.linalg.pinv(fit.h) @ np.linalg.pinv(fit.w.T) @ c) ** 2) for fit in fits]
    result = bcv.cross_validate(container(X), "sdd", holdouts=[holdout], max_rank=6)
    np.testing.assert_allclose(result.error[1:], held)
    np.testing.assert_allclose(result.train_error[1:], [np.mean((d - fit.w.T @ fit.h) ** 2) for fit in fits])


@pytest.mark.filterwarnings("ignore:.*code for a missing value:bcvomics.BCVWarning")
@pytest.mark.parametrize("rank", [1, 3, 5])
def test_the_residual_vanishes_on_an_exact_decomposition(rank):
    result = bcv.cross_validate(exact_sdd(rank), "sdd", folds=(2, 2))
    assert result.rank == rank
    assert result.error[rank] < 1e-12 * result.error[0]


@pytest.mark.parametrize("rank", [2, 5])
def test_a_planted_rank_is_found_with_ternary_factors(rank):
    signal = exact_sdd(rank)
    adata = ad.AnnData(signal + np.random.default_rng(0).normal(size=signal.shape))
    bcv.tl.rank(adata, "sdd")
    bcv.tl.factorize(adata)
    assert adata.uns["bcv"]["rank"] == rank
    assert set(adata.varm["bcv_loadings"].ravel()) == {-1, 0, 1}
    np.testing.assert_allclose(adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T, signal, atol=0.15)
