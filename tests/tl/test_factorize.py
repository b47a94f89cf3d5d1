import anndata as ad
import numpy as np
import pytest
from reference import exact_nmf, planted, truncated
from scipy import sparse
from sklearn.decomposition import PCA

import bcvomics as bcv


def fitted(adata, *args, **options):
    bcv.tl.rank(adata, *args, **options)
    bcv.tl.factorize(adata)
    return adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T + np.asarray(adata.var.get("bcv_mean", 0))


@pytest.mark.parametrize("shape", [(100, 40), (4000, 120), (300, 700)])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_pca_matches_scikit_learn_on_the_same_layer_and_genes(shape, container):
    X, mask = planted(shape, 3) + 100, np.arange(shape[1]) % 4 > 0
    adata = ad.AnnData(np.zeros(shape), layers={"data": container(X)})
    product = fitted(adata, layer="data", mask_var=mask, max_rank=6)
    peer = PCA(3, svd_solver="full").fit(X[:, mask])
    np.testing.assert_allclose(adata.obsm["X_bcv"], peer.transform(X[:, mask]), atol=1e-7)
    np.testing.assert_allclose(product[:, mask], peer.inverse_transform(adata.obsm["X_bcv"]), atol=1e-7)
    assert not product[:, ~mask].any()


def test_the_svd_is_the_truncation_and_replaces_an_earlier_pca():
    X = planted((80, 50), 2) + 3
    adata = ad.AnnData(X)
    fitted(adata)
    np.testing.assert_allclose(fitted(adata, "svd"), truncated(X, 3), atol=1e-9)


# Under KL the background is a component too, and the curve is level after it.
@pytest.mark.filterwarnings("ignore:The held-out error is least at 6")
@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"loss": "kl"}])
@pytest.mark.filterwarnings("ignore:Rank . is not settled")
def test_nmf_factors_are_non_negative_and_on_the_datas_scale(options):
    mean = 30 * exact_nmf((150, 90), 3)
    adata = ad.AnnData(np.random.default_rng(0).poisson(mean + 0.1))
    product = fitted(adata, "nmf", max_rank=6, n_repeats=4, **options)
    assert min(adata.obsm["X_bcv"].min(), adata.varm["bcv_loadings"].min()) >= 0
    assert np.linalg.norm(product - mean) < 0.05 * np.linalg.norm(mean)


@pytest.mark.parametrize("model", ["pca", "svd", "nmf"])
def test_missing_cells_are_predicted(model):
    mean, rng = exact_nmf((150, 90), 3), np.random.default_rng(0)
    holes = rng.random(mean.shape) < 0.2
    adata = ad.AnnData(np.where(holes, np.nan, mean * rng.uniform(0.9, 1.1, mean.shape)))
    product = fitted(adata, model, folds="speckled", ranks=[3])
    assert np.linalg.norm((product - mean)[holes]) < 0.04 * np.linalg.norm(mean[holes])


def test_an_embedding_keeps_its_loadings_in_uns():
    adata = ad.AnnData(np.ones((90, 2)), obsm={"X_some": planted((90, 30), 2)})
    bcv.tl.rank(adata, "svd", obsm="X_some")
    bcv.tl.factorize(adata)
    product = adata.obsm["X_bcv"] @ adata.uns["bcv_factors"]["loadings"].T
    np.testing.assert_allclose(product, truncated(adata.obsm["X_some"], 2), atol=1e-9)


def test_refusals():
    adata = ad.AnnData(planted((60, 40), 0))
    with pytest.raises(ValueError, match=r"Run bcv\.tl\.rank"):
        bcv.tl.factorize(adata)
    with pytest.warns(bcv.BCVWarning, match="rank is 0"):
        bcv.tl.rank(adata, mask_var=np.arange(40) < 30)
    with pytest.raises(ValueError, match="pass rank="):
        bcv.tl.factorize(adata)
    with pytest.raises(ValueError, match="limit is 30"):
        bcv.tl.factorize(adata, rank=31)
    with pytest.raises(ValueError, match="reordered"):
        bcv.tl.factorize(adata[:, ::-1].copy(), rank=2)
    with pytest.raises(ValueError, match=r"Run bcv\.tl\.factorize"):
        bcv.tl.top_features(adata)
    assert not adata.obsm


def test_top_features_go_by_magnitude_and_skip_zeros():
    adata = ad.AnnData(np.ones((2, 3)), varm={"bcv_loadings": np.array([[0.1, 0], [-0.9, 0], [0.5, 2]])})
    assert bcv.tl.top_features(adata, 2).to_numpy().tolist() == [[0, "1", -0.9], [0, "2", 0.5], [1, "2", 2.0]]
