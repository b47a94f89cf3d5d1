from itertools import islice

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from reference import partition
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import bcvomics as bcv
from bcvomics.core.models import hartigan

RESIDUALS = ["mixture", "conforming", "response", "decorrelated"]


def clusters(count, shape=(280, 24), correlation=0.0):
    rng = np.random.default_rng(count)
    labels = np.arange(shape[0]) % count
    noise = np.sqrt(1 - correlation) * rng.normal(size=shape) + np.sqrt(correlation) * rng.normal(size=(shape[0], 1))
    return 3 * rng.normal(size=(count, shape[1]))[labels] + noise, labels


@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("count", [1, 3, 7])
def test_separated_clusters_are_counted(count, residual):
    result = bcv.cross_validate(clusters(count)[0], "kmeans", residual=residual, n_jobs=1)
    assert (result.rank, result.ranks[0]) == (count, 1)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_clusters_are_counted_in_few_samples_of_many_genes(count):
    rng = np.random.default_rng(count)
    centres = rng.normal(size=(count, 4000)) * (rng.random((count, 4000)) < 0.1)
    assert bcv.cross_validate(centres[np.arange(39) % count] + rng.normal(size=(39, 4000)), "kmeans").rank == count


def test_golub_has_the_same_few_clusters_under_any_seed():
    X = bcv.datasets.golub().X
    assert {bcv.cross_validate(X, "kmeans", random_state=seed).rank for seed in range(3)} == {3}


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_correlated_noise_misleads_the_papers_form_but_not_the_default():
    X, _ = clusters(3, correlation=0.6)
    assert bcv.cross_validate(X, "kmeans", max_rank=8).rank == 3
    assert bcv.cross_validate(X, "kmeans", max_rank=8, residual="conforming").rank > 3


@pytest.mark.parametrize("residual", ["conforming", "response"])
def test_the_error_is_the_literal_one_with_scikit_learns_clusters(residual):
    X, _ = clusters(4)
    holdout = (np.arange(0, 280, 5), np.arange(0, 24, 2))
    a, b, c, d = partition(X, *holdout)
    labels = KMeans(4, n_init=10, random_state=0).fit_predict(d if residual == "conforming" else c)
    means_c, means_d = (np.array([side[labels == label].mean(axis=0) for label in range(4)]) for side in (c, d))
    result = bcv.cross_validate(X, "kmeans", holdouts=[holdout], ranks=[4], residual=residual)
    np.testing.assert_allclose(result.error, np.mean((a - means_c[cdist(b, means_d).argmin(axis=1)]) ** 2))
    np.testing.assert_allclose(result.train_error, np.mean((d - means_d[labels]) ** 2))


def test_fits_are_about_as_good_as_ten_starts_of_scikit_learn():
    X, _ = clusters(7, (300, 5))
    for count, fit in enumerate(islice(hartigan.partitions(X, np.random.default_rng(0)), 10), 1):
        np.testing.assert_allclose(fit.loss, np.sum((X - fit.centres[fit.labels]) ** 2))
        assert fit.loss <= 1.1 * KMeans(count, n_init=10, random_state=0).fit(X).inertia_


@pytest.mark.filterwarnings("ignore:The held-out error is least")
@pytest.mark.parametrize("residual", RESIDUALS)
def test_every_container_gives_the_same_curve(residual):
    X = np.maximum(clusters(3)[0], 0)
    containers = (X, sparse.csc_array(X), da.from_array(X, (90, -1)))
    curves = [bcv.cross_validate(each, "kmeans", max_rank=5, residual=residual).error for each in containers]
    np.testing.assert_allclose(curves[1:], [curves[0]] * 2, rtol=1e-7)


def test_pc_scores_are_clustered_and_labelled():
    X, labels = clusters(5, (400, 100))
    u, s, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    adata = ad.AnnData(X, obsm={"X_pca": (u * s)[:, :15]})
    bcv.tl.rank(adata, "kmeans", obsm="X_pca")
    bcv.tl.factorize(adata)
    assert adjusted_rand_score(labels, adata.obs["bcv_cluster"]) == 1


def test_centres_are_on_the_datas_own_scale():
    adata = ad.AnnData(clusters(3)[0] + 1e6)
    bcv.tl.rank(adata, "kmeans")
    bcv.tl.factorize(adata)
    means = adata.to_df().groupby(adata.obs["bcv_cluster"], observed=True).mean()
    np.testing.assert_allclose(adata.varm["bcv_loadings"].T, means, rtol=1e-12)


def test_repeated_rows_give_their_number():
    assert bcv.cross_validate(np.tile(clusters(4)[0][:4], (20, 1)), "kmeans").rank == 4


def test_rank_zero_is_refused():
    with pytest.raises(ValueError, match="at least 1"):
        bcv.cross_validate(clusters(3)[0], "kmeans", ranks=[0, 1])
