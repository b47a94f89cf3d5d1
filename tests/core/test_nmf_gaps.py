"""Block hold-outs of NMF with a few cells missing."""

from itertools import islice

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from reference import exact_nmf, partition, planted_counts
from scipy import optimize, sparse, special

import bcvomics as bcv
from bcvomics.core.job import LOSSES, Stream
from bcvomics.core.models.nmf.path import Problem
from bcvomics.core.options import check_options
from bcvomics.core.prepare.gaps import separated

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")

HOLDOUT = (np.arange(0, 90, 3), np.arange(0, 70, 2))
# Depths that give each solver its turn: the last is too sparse for Newton steps.
SOLVERS = [("frobenius", 2), ("kl", 4), ("kl", 0.3)]


def blanked(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def regressed(row, factor, loss):
    seen = ~np.isnan(row) & factor.any(axis=0)
    row, factor = row[seen], factor[:, seen]
    if loss == "frobenius":
        return optimize.nnls(factor.T, row)[0]
    x = np.ones(len(factor))
    for _ in range(3000):
        x *= factor @ (row / (x @ factor + 1e-300)) / factor.sum(axis=1)
    return x


@pytest.mark.parametrize(("loss", "depth"), SOLVERS)
def test_the_curve_is_figure_1_on_the_observed_cells(loss, depth):
    X = blanked(planted_counts((90, 70), 3, depth=depth), 0.05)
    a, b, c, d = partition(X, *HOLDOUT)
    values, gaps = separated(d)
    floor = 0.01 * np.nanmean(d)

    def mean_loss(x, p, floor=0.0):
        return np.nanmean(
            (x - p) ** 2 if loss == "frobenius" else special.kl_div(x, np.maximum(p, np.minimum(x, floor)))
        )

    held, train = [], []
    for fit in islice(Problem(values, LOSSES[loss], gaps).path(check_options().settings.rng(Stream.FIT, 0)), 2):
        left, right = [regressed(row, fit.h, loss) for row in b], [regressed(column, fit.w, loss) for column in c.T]
        held.append(mean_loss(a, left @ np.transpose(right), floor))
        train.append(mean_loss(d, fit.w.T @ fit.h))
    result = bcv.cross_validate(X, "nmf", loss=loss, holdouts=[HOLDOUT], ranks=[1, 2])
    np.testing.assert_allclose(result.error, held, rtol=1e-8 if loss == "frobenius" else 5e-3)
    np.testing.assert_allclose(result.train_error, train, rtol=1e-8)


def test_nothing_held_out_reaches_a_prediction():
    # The squared error of fixed predictions has the same second difference whatever they are.
    X = blanked(planted_counts((90, 70), 3), 0.05)
    step = np.zeros(X.shape)
    step[np.ix_(*HOLDOUT)] = 1
    low, middle, high = (
        bcv.cross_validate(X + size * step, "nmf", holdouts=[HOLDOUT], max_rank=4) for size in range(3)
    )
    np.testing.assert_allclose(low.error - 2 * middle.error + high.error, 2, rtol=1e-9)


@pytest.mark.parametrize(("loss", "depth"), SOLVERS)
@pytest.mark.parametrize("share", [0.001, 0.03])
def test_a_few_gaps_leave_the_planted_rank(loss, depth, share):
    X = blanked(planted_counts((400, 300), 3, depth=depth), share)
    X[7], X[:, 11] = np.nan, np.nan
    result = bcv.cross_validate(X, "nmf", loss=loss, n_repeats=4)
    assert (result.rank, result.params["folds"]) == (3, "balanced")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("loss", "depth"), SOLVERS)
def test_every_container_gives_the_same_curve(loss, depth):
    X = blanked(planted_counts((300, 60), 3, depth=depth), 0.03)
    first, *others = (
        bcv.cross_validate(each, "nmf", loss=loss, max_rank=4, n_repeats=2).holdout_error
        for each in (X, sparse.csr_array(X), da.from_array(X, (70, 25)))
    )
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-7)


@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_factors_recover_the_missing_cells_of_an_exact_product(loss):
    X = exact_nmf((120, 100), 3)
    adata = ad.AnnData(blanked(X, 0.03))
    bcv.tl.rank(adata, "nmf", loss=loss, max_rank=4, n_repeats=2)
    bcv.tl.factorize(adata, rank=3)
    np.testing.assert_allclose(adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T, X, atol=1e-2)
