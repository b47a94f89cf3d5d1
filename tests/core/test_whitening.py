import warnings

import anndata as ad
import numpy as np
import pytest
from reference import planted, planted_counts, truncated
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.prepare import whitening


def uneven(shape, rank, seed=0):
    """Data, its mean, and its row and column noise scales."""
    rng = np.random.default_rng(seed)
    rows, columns = np.exp(rng.normal(0, 0.4, shape[0])), np.exp(rng.normal(0, 0.7, shape[1]))
    mean = 0.5 * planted(shape, rank, seed + 1, noise=0) + rng.normal(20, 5, shape[1])
    return mean + rng.normal(size=shape) * np.outer(rows, columns), mean, rows, columns


@pytest.mark.parametrize("shape", [(300, 250), (1500, 120), (90, 1200)])
@pytest.mark.parametrize(("model", "expected"), [("pca", 5), ("svd", 6)])
def test_the_planted_rank_is_found_under_uneven_noise(shape, model, expected):
    assert bcv.cross_validate(uneven(shape, 5)[0], model, whiten=True, n_repeats=8).rank == expected


@pytest.mark.parametrize("model", ["svd", "nmf"])
@pytest.mark.parametrize("binary", [False, True])
def test_counts_and_binary_data_give_one_curve_dense_or_sparse(model, binary):
    X = planted_counts((600, 260), 4, depth=0.5)
    X = X > 0 if binary else X
    dense, thin = (bcv.cross_validate(each, model, whiten=True, max_rank=7) for each in (X, sparse.csr_array(X)))
    assert dense.rank == 4
    np.testing.assert_allclose(thin.error, dense.error, rtol=1e-6)


@pytest.mark.parametrize("sample", [None, 300])
def test_scales_are_recovered_from_all_rows_or_from_a_sample(monkeypatch, small_blocks, sample):
    if sample:
        monkeypatch.setattr(whitening, "sample_size", lambda shape: sample)
    X, mean, rows, columns = uneven((1500, 250), 4)
    adata = ad.AnnData(X)
    bcv.pp.whiten(adata)
    estimated = np.outer(adata.obs["noise_scale"], adata.var["noise_scale"])
    assert np.median(np.abs(np.log(estimated / np.outer(rows, columns)))) < 0.06
    assert np.std((X - mean) / estimated) == pytest.approx(1, abs=0.05)


def test_the_units_of_a_column_do_not_matter():
    X = uneven((400, 100), 3)[0]
    assert bcv.cross_validate(X * np.geomspace(1e-4, 1e4, 100), whiten=True).rank == 3


@pytest.mark.parametrize("folds", ["auto", (2, 2)])
@pytest.mark.parametrize(
    "X", [uneven((60, 900), 4)[0], planted_counts((2500, 60), 4, depth=0.1)], ids=["wide", "counts"]
)
def test_no_component_is_invented_in_permuted_columns(X, folds):
    with pytest.warns(bcv.BCVWarning, match="rank is 0"):
        assert bcv.cross_validate(np.random.default_rng(0).permuted(X, axis=0), whiten=True, folds=folds).rank == 0


def test_no_component_is_invented_in_permuted_pbmc(pbmc):
    counts = pbmc.layers["counts"][:, pbmc.var["highly_variable"].to_numpy()].toarray()
    with pytest.warns(bcv.BCVWarning, match="rank is 0"):
        assert (
            bcv.cross_validate(sparse.csr_array(np.random.default_rng(0).permuted(counts, axis=0)), whiten=True).rank
            == 0
        )


def test_the_whitened_fit_beats_any_plain_truncation():
    X, mean, *_ = uneven((400, 200), 4)
    adata = ad.AnnData(X)
    bcv.tl.rank(adata, whiten=True)
    bcv.tl.factorize(adata)
    fit = adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T + adata.var["bcv_mean"].to_numpy()
    assert np.sum((fit - mean) ** 2) < min(np.sum((truncated(X, k) - mean) ** 2) for k in range(1, 20))


def test_pp_whiten_then_rank_is_whiten_true():
    X = uneven((300, 120), 3)[0]
    direct, stepwise = ad.AnnData(X), bcv.pp.whiten(ad.AnnData(X), copy=True)
    for adata, whiten in ((direct, True), (stepwise, False)):
        bcv.tl.rank(adata, whiten=whiten, max_rank=8)
        bcv.tl.factorize(adata)
    np.testing.assert_allclose(stepwise.uns["bcv"]["error"], direct.uns["bcv"]["error"], rtol=1e-8)
    np.testing.assert_allclose(stepwise.obsm["X_bcv"], direct.obsm["X_bcv"], atol=1e-7)
    np.testing.assert_allclose(stepwise.var["bcv_mean"], direct.var["bcv_mean"])


def test_scales_are_forgotten_once_the_matrix_is_replaced():
    adata = bcv.pp.whiten(ad.AnnData(uneven((200, 80), 3)[0]), copy=True)
    adata.X = planted(adata.shape, 2) + 50
    bcv.tl.rank(adata)
    assert adata.uns["bcv"]["rank"] == 2


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array])
def test_pp_whiten_keeps_the_container_the_zeros_and_the_input(container, tmp_path):
    counts = planted_counts((150, 60), 3)
    parent = ad.AnnData(container(counts))
    adata = parent[:100]
    with pytest.warns(ad.ImplicitModificationWarning):
        bcv.pp.whiten(adata)
    assert type(adata.X) is container
    np.testing.assert_array_equal(adata.X.toarray() > 0, counts[:100] > 0)
    np.testing.assert_array_equal(adata.layers["unwhitened"].toarray(), counts[:100])
    np.testing.assert_array_equal(parent.X.toarray(), counts)
    adata.write_h5ad(tmp_path / "whitened.h5ad")
    with pytest.raises(ValueError, match="already whitened"):
        bcv.pp.whiten(ad.read_h5ad(tmp_path / "whitened.h5ad"))


def test_the_summary_names_the_remedy_only_where_one_is_needed():
    def notes(X, **options):
        return " ".join(bcv.cross_validate(X, **options).notes)

    X = uneven((300, 200), 3)[0] + planted((300, 200), 2, noise=0)
    assert "uneven across rows and columns" in notes(X)
    assert "whiten=True" in notes(X)
    assert "raw counts" in notes(planted_counts((300, 200), 3))
    assert notes(X, whiten=True) == notes(planted((300, 200), 3)) == notes(planted((30, 2000), 3)) == ""


@pytest.mark.parametrize("flipped", [False, True])
def test_perfect_scores_are_not_taken_for_noiseless(flipped):
    rng = np.random.default_rng(0)
    right = rng.random((2000, 24)) < 1 / (1 + np.exp(-rng.normal(size=(2000, 1)) - np.linspace(0.5, 2, 24)))
    assert right.all(axis=1).sum() > 50
    adata = ad.AnnData((right != flipped).astype(float))
    assert [bcv.cross_validate(adata.X, whiten=True, random_state=seed).rank for seed in range(3)] == [1, 1, 1]
    bcv.pp.whiten(adata)
    assert adata.obs["noise_scale"].min() > 0.3


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (-2.54, 0), (1.8, 32)])
def test_a_repeated_column_keeps_its_noise_in_any_units(factor, offset, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(500, 60))
    adata = ad.AnnData(np.hstack((X, factor * X[:, :2] + offset)).astype(dtype))
    bcv.pp.whiten(adata)
    np.testing.assert_allclose(adata.var["noise_scale"], [1] * 60 + [abs(factor)] * 2, rtol=0.4)


def share_of_the_plain_fit(adata, **options):
    """The variance explained, over that of as many principal components; and the largest fitted value."""
    X = adata.X.toarray() if sparse.issparse(adata.X) else adata.X
    bcv.tl.rank(adata, **options)
    bcv.tl.factorize(adata)
    fit = adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T + adata.var["bcv_mean"].to_numpy()
    centred = X - X.mean(axis=0, dtype=float)
    squares = np.linalg.eigvalsh(centred.T @ centred)[::-1]
    return (squares.sum() - np.sum((X - fit) ** 2)) / squares[: adata.uns["bcv"]["rank"]].sum(), fit.max()


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize("options", [{"whiten": True}, {"aim": "detect"}])
def test_a_rare_type_with_genes_of_its_own_is_fitted_within_the_datas_range(options):
    rng = np.random.default_rng(0)
    rates = np.hstack((rng.gamma(0.5, 1, (4, 200))[rng.integers(4, size=1500)], np.full((1500, 60), 1e-4)))
    rates[:12] = np.hstack((0.3 * rates[:12, :200], rng.gamma(0.5, 10, (12, 60))))
    X = np.log1p(rng.poisson(rates))
    share, largest = share_of_the_plain_fit(ad.AnnData(sparse.csr_array(X)), **options)
    assert share > 0.8
    assert largest < 1.5 * X.max()


@pytest.mark.parametrize("options", [{"whiten": True}, {"aim": "detect"}])
def test_the_whitened_fit_of_pbmc_explains_nearly_what_the_plain_one_does(pbmc, options):
    adata = pbmc[:, pbmc.var["highly_variable"]].copy()
    share, largest = share_of_the_plain_fit(adata, **options)
    assert share > 0.8
    assert largest < 1.5 * adata.X.max()


@pytest.mark.parametrize("shape", [(2000, 15), (25_000, 40)])
def test_the_scales_of_sparse_yes_or_no_answers_stay_finite(shape):
    rng = np.random.default_rng(1)
    X = rng.random(shape) < 0.02 * rng.gamma(1, 1, shape[1]) * rng.gamma(1, 1, (shape[0], 1))
    scales = bcv.pp.whiten(ad.AnnData(X.astype(float)), copy=True).obs["noise_scale"]
    assert 1 / 30 < scales.min() / scales.median() < scales.max() / scales.median() < 30


def test_a_row_that_is_really_far_noisier_keeps_its_scale():
    X = planted((300, 80), 3)
    X[0] += np.random.default_rng(1).normal(0, 100, 80)
    adata = bcv.pp.whiten(ad.AnnData(X), copy=True)
    assert adata.obs["noise_scale"].iloc[0] > 50


@pytest.mark.parametrize("shape", [(1000, 10), (300, 50), (200, 500), (60, 5000)])
def test_overdispersed_counts_are_led_to_whitening(shape):
    """Their mean has rank 1. The largest columns are also the noisiest, and take components of their own."""
    for seed in range(5):
        rng = np.random.default_rng(seed)
        mean = np.outer(rng.lognormal(0, 0.6, shape[0]), rng.lognormal(2, 1, shape[1]))
        X = rng.negative_binomial(3, 3 / (3 + mean))
        with warnings.catch_warnings(action="ignore", category=bcv.BCVWarning):
            (notice,) = (each for each in bcv.cross_validate(X).notices if "whiten=True" in each.text)
        assert {"whiten": True} in notice.remedies
        assert bcv.cross_validate(X, whiten=True).rank == 1
