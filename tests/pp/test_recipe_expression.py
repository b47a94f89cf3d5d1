import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import bcvomics as bcv


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(rng.gamma(1, 2, size=(60, 200)))


@pytest.fixture
def intensities():
    rng = np.random.default_rng(0)
    return 2 ** (rng.normal(8, 2, size=(6, 101)) + rng.normal(size=(6, 1)))


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix, sparse.csc_array])
def test_counts_are_log_normalised_in_their_own_container(counts, container):
    counts[3] = 0
    X = container(counts.astype(np.float32))
    adata = AnnData(X)
    with pytest.warns(bcv.BCVWarning, match="1 cells have no counts.*'3'"):
        bcv.pp.recipe_counts(adata, n_top_genes=50)
    totals = counts.sum(axis=1, keepdims=True)
    expected = AnnData(np.log1p(counts / np.maximum(totals, 1) * np.median(totals[totals > 0])))
    sc.pp.highly_variable_genes(expected, n_top_genes=50)
    assert type(adata.X) is type(X)
    np.testing.assert_allclose(adata.to_df(), expected.X, rtol=1e-5)
    np.testing.assert_array_equal(adata.var["highly_variable"], expected.var["highly_variable"])
    np.testing.assert_array_equal(AnnData(X).to_df(), counts)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.log1p, "logged.*'raw'"),
        (np.negative, "negative"),
        (np.zeros_like, "is zero"),
        (lambda x: x * np.nan, "missing"),
    ],
)
def test_what_is_not_counts_is_refused(counts, change, message):
    with pytest.raises(ValueError, match=message):
        bcv.pp.recipe_counts(AnnData(change(counts), layers={"raw": counts}))


def test_identical_cells_have_no_variable_genes():
    with pytest.raises(ValueError, match="No gene varies"):
        bcv.pp.recipe_counts(AnnData(np.ones((5, 30))), n_top_genes=10)


def test_pbmc_stays_sparse_and_whole(data_dir):
    adata = ad.read_h5ad(data_dir / "pbmc3k" / "pbmc3k_raw.h5ad")
    shape, stored = adata.shape, adata.X.nnz
    bcv.pp.recipe_counts(adata, target_sum=1e4)
    assert (adata.shape, adata.X.nnz, adata.var["highly_variable"].sum()) == (shape, stored, 2000)
    np.testing.assert_allclose(adata.X.expm1().sum(axis=1), 1e4, rtol=1e-4)


def test_floor_is_explicit_and_counted(intensities):
    intensities[0, :3] = [-5, 0, np.nan]
    with pytest.raises(ValueError, match=r"2 values.*floor="):
        bcv.pp.recipe_microarray(AnnData(intensities))
    adata = bcv.pp.recipe_microarray(AnnData(intensities), floor=0.5, copy=True)
    np.testing.assert_allclose(adata.X, np.log2(np.clip(intensities, 0.5, None)))
    assert "Raised 2 of" in adata.uns["bcv_recipe"]["summary"]
    assert "1 missing" in adata.uns["bcv_recipe"]["summary"]


def test_logged_intensities_need_to_be_declared(intensities):
    logs = np.log2(intensities)
    with pytest.raises(ValueError, match="looks logged"):
        bcv.pp.recipe_microarray(AnnData(logs))
    adata = bcv.pp.recipe_microarray(AnnData(logs), log=False, n_top_genes=7, copy=True)
    np.testing.assert_array_equal(adata.X, logs)
    assert set(np.flatnonzero(adata.var["highly_variable"])) == set(pd.DataFrame(logs).var().nlargest(7).index)


def test_quantile_normalisation_matches_the_textbook(intensities):
    logs = np.log2(intensities)
    expected = np.sort(logs, axis=1).mean(axis=0)[logs.argsort(axis=1).argsort(axis=1)]
    np.testing.assert_allclose(
        bcv.pp.recipe_microarray(AnnData(intensities), normalize="quantile", copy=True).X, expected
    )


@pytest.mark.parametrize("normalize", ["median", "quantile"])
def test_normalisation_keeps_ties_and_gaps(intensities, normalize):
    intensities[0, :10], intensities[1], intensities[2, :4], intensities[:, -1] = np.nan, np.nan, 1, np.nan
    X = bcv.pp.recipe_microarray(AnnData(intensities), normalize=normalize, n_top_genes=5, copy=True).X
    np.testing.assert_array_equal(np.isnan(X), np.isnan(intensities))
    assert np.ptp(X[2, :4]) == 0
    assert np.ptp(pd.DataFrame(X).median(axis=1).dropna()) < 0.02


def test_recipes_in_a_row_are_all_reported(intensities):
    adata = AnnData(intensities)
    bcv.pp.recipe_microarray(adata)
    bcv.pp.recipe_interaction(adata)
    assert adata.uns["bcv_recipe"]["summary"].startswith("Took log2 of the intensities; then removed additive")
    with pytest.raises(ValueError, match="already been applied"):
        bcv.pp.recipe_microarray(adata, log=False)


def test_counts_marks_the_same_genes_under_every_scanpy_preset(monkeypatch):
    if not hasattr(sc, "Preset"):
        pytest.skip("this scanpy has no presets")
    # The preview insists on plotting libraries that play no part here.
    monkeypatch.setattr("scanpy._settings.presets._missing_scanpy2_deps", list, raising=False)
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 1, (80, 3)) @ rng.gamma(0.5, 3, (3, 300)))
    before, results = sc.settings.preset, []
    try:
        for preset in sc.Preset:
            sc.settings.preset = preset
            results.append(bcv.pp.recipe_counts(AnnData(counts), n_top_genes=50, copy=True))
    finally:
        sc.settings.preset = before
    for each in results[1:]:
        np.testing.assert_array_equal(each.X, results[0].X)
        np.testing.assert_array_equal(each.var["highly_variable"], results[0].var["highly_variable"])


def test_estimated_counts_are_counts_and_normalised_ones_are_not():
    rng = np.random.default_rng(0)
    whole = rng.poisson(rng.gamma(1, 100, (20, 50))).astype(float)
    estimated = whole + rng.random(whole.shape) * (rng.random(whole.shape) < 0.7)
    adata = bcv.pp.recipe_counts(AnnData(estimated), target_sum=1e4, copy=True)
    np.testing.assert_allclose(adata.X, np.log1p(1e4 * estimated / estimated.sum(axis=1, keepdims=True)))
    for done in (np.log1p(whole), 1e6 * whole / whole.sum(axis=1, keepdims=True)):
        with pytest.raises(ValueError, match="probably normalised"):
            bcv.pp.recipe_counts(AnnData(done))
