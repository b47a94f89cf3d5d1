import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_themes import BINARY, corpus, questionnaire
from scipy import sparse
from statsmodels.multivariate.factor import Factor
from statsmodels.multivariate.factor_rotation import rotate_factors

import bcvomics as bcv
from bcvomics.core.aims.scales.correlations import Answers, among_all
from bcvomics.core.aims.scales.factors import varimax
from bcvomics.core.engine import open_matrix
from bcvomics.core.options import check_options
from bcvomics.core.prepare.survey import Surveyed


def fitted(X, model="pca", rank=None, obs=None, **options):
    """These tests are of the fit, so the count before it gets few hold-outs."""
    adata = ad.AnnData(X, obs=obs)
    bcv.tl.rank(adata, model, aim="themes", n_repeats=2, n_jobs=1, **options)
    bcv.tl.factorize(adata, rank=rank, n_jobs=1)
    return adata


def aligned(loadings, reference):
    agreement = loadings.T @ reference
    order = np.abs(agreement).argmax(axis=0)
    return loadings[:, order] * np.sign(agreement[order, np.arange(len(order))])


@pytest.mark.parametrize("cuts", [None, BINARY])
def test_scales_recover_the_planted_model(cuts):
    X, pattern = questionnaire(3, n=20_000, rho=0.4, cuts=cuts, spread=0.8)
    X[np.random.default_rng(1).random(X.shape) < 0.1] = np.nan
    adata = fitted(X)
    loadings = adata.varm["bcv_loadings"]
    np.testing.assert_allclose(aligned(loadings, pattern), pattern, atol=0.05)
    np.testing.assert_allclose(adata.uns["bcv_factors"]["correlations"], 0.4 + 0.6 * np.eye(3), atol=0.03)
    np.testing.assert_allclose(adata.var["bcv_communality"], 0.49, atol=0.05)
    np.testing.assert_allclose(adata.var["bcv_mean"], np.nanmean(X, axis=0))
    np.testing.assert_allclose(adata.var["bcv_std"], np.nanstd(X, axis=0))
    assert adata.var["bcv_theme"].astype(int).tolist() == np.abs(loadings).argmax(axis=1).tolist()
    assert "bcv_theme" not in adata.obs


def test_scales_agree_with_statsmodels_and_with_thurstones_formula():
    X = questionnaire(3, cuts=None)[0]
    adata = fitted(X)
    axes = Factor(X, 3).fit(maxiter=500).loadings.real
    reference = rotate_factors(axes, "quartimin")[0]
    pattern, correlations = adata.varm["bcv_loadings"], adata.uns["bcv_factors"]["correlations"]
    np.testing.assert_allclose(aligned(pattern, reference), reference, atol=2e-3)
    reference = rotate_factors(axes, "varimax")[0]
    np.testing.assert_allclose(aligned(varimax(axes), reference), reference, atol=1e-2)
    implied = pattern @ correlations @ pattern.T + np.diag(1 - adata.var["bcv_communality"])
    scores = (X - X.mean(axis=0)) / X.std(axis=0) @ np.linalg.solve(implied, pattern @ correlations)
    np.testing.assert_allclose(adata.obsm["X_bcv"], scores, atol=1e-8)


@pytest.mark.parametrize("share", [0, 0.1])
def test_covariates_leave_the_factors_of_the_residuals(share):
    rng, X = np.random.default_rng(3), questionnaire(3, cuts=None)[0]
    obs = pd.DataFrame({"age": rng.normal(50, 9, len(X)), "site": rng.choice(list("abc"), len(X))}).rename(index=str)
    design = pd.get_dummies(obs, dtype=float).to_numpy()
    X += design @ rng.normal(size=(4, X.shape[1]))
    X[rng.random(X.shape) < share] = np.nan
    residuals = X.copy()
    for item, seen in zip(residuals.T, ~np.isnan(X.T), strict=True):
        item -= design @ np.linalg.lstsq(design[seen], item[seen])[0]
    ours, reference = fitted(X, obs=obs, covariates=["age", "site"]), fitted(residuals)
    np.testing.assert_allclose(ours.varm["bcv_loadings"], reference.varm["bcv_loadings"], atol=1e-5)
    np.testing.assert_allclose(ours.obsm["X_bcv"], reference.obsm["X_bcv"], atol=1e-5)


def test_a_repeated_item_is_named():
    X = questionnaire(2)[0]
    with pytest.warns(bcv.BCVWarning, match="Heywood"):
        fitted(np.hstack([X, X[:, [0, 0]]]), rank=3)


def test_topics_have_shares_and_their_own_words_lead():
    counts, topics = corpus(4)
    adata = fitted(sparse.vstack([counts, 0 * counts[:1]], format="csr"), "nmf")
    shares, main = adata.obsm["X_bcv"], adata.obs["bcv_theme"]
    np.testing.assert_allclose(shares.sum(axis=1), [1] * 400 + [0])
    assert np.count_nonzero(pd.crosstab(topics, main.to_numpy()[:-1])) == 4
    assert pd.isna(main.iloc[-1])
    assert adata.uns["bcv_factors"]["sizes"].tolist() == sorted(np.bincount(topics), reverse=True)
    assert (adata.varm["bcv_loadings"].argmax(axis=0) == 120).any()
    top = bcv.tl.top_features(adata, 10)
    assert top["feature"].astype(int).max() < 120
    assert adata.var["bcv_theme"][top["feature"]].astype(int).tolist() == top["component"].tolist()


@pytest.mark.parametrize("model", ["pca", "nmf"])
def test_masks_files_and_a_later_fit(model, tmp_path):
    X = questionnaire(3)[0] if model == "pca" else corpus(3)[0]
    columns, rows = np.arange(X.shape[1]) > 0, np.arange(X.shape[0]) > 9
    fitted(X, model, mask_var=columns, mask_obs=rows).write_h5ad(tmp_path / "saved.h5ad")
    adata = ad.read_h5ad(tmp_path / "saved.h5ad")
    assert adata.var["bcv_theme"].notna().tolist() == columns.tolist()
    assert model == "pca" or adata.obs["bcv_theme"].notna().tolist() == rows.tolist()
    assert repr(bcv.tl.result(adata)).startswith(f"Rank 3 ({model}, by themes)")
    bcv.tl.rank(adata, "svd")
    bcv.tl.factorize(adata)
    assert [*adata.var.columns, *adata.obs.columns] == ["bcv_explained", "bcv_fit_pvalue"]


def test_gene_symbols_name_the_features_also_of_raw():
    adata = ad.AnnData(questionnaire(2)[0])
    adata.var["symbol"] = pd.Categorical([None, *(f"${number}$" for number in range(1, 12))])
    adata.raw = adata
    for each, use_raw in ((adata, False), (adata[:, :3].copy(), True)):
        bcv.tl.rank(each, aim="themes", use_raw=use_raw)
        bcv.tl.factorize(each)
        plain, named = (bcv.tl.top_features(each, 6, gene_symbols=column)["feature"] for column in (None, "symbol"))
        assert named.tolist() == [name if name == "0" else f"${name}$" for name in plain]
        panel = bcv.pl.top_features(each, 6, gene_symbols="symbol", show=False)[0]
        assert [label.get_text() for label in panel.get_yticklabels()] == named[:6].tolist()
    with pytest.raises(ValueError, match="It has: 'symbol'"):
        bcv.tl.top_features(adata, gene_symbols="name")


def test_the_heat_map_is_sorted_into_scales():
    adata = fitted(questionnaire(3)[0][:, np.random.default_rng(0).permutation(18)])
    axes = bcv.pl.loadings(adata, show=False)
    drawn = np.abs(axes.images[0].get_array())
    assert drawn.argmax(axis=1).tolist() == [0] * 6 + [1] * 6 + [2] * 6
    names = [label.get_text() for label in axes.get_yticklabels()]
    np.testing.assert_array_equal(drawn, np.abs(adata[:, names].varm["bcv_loadings"]))
    assert bcv.pl.loadings(adata, 2, show=False).get_title() == "the leading 6 of 18 variables"
    with pytest.raises(ValueError, match="loadings"):
        bcv.pl.topics(adata)


def test_the_plots_of_topics_show_sizes_and_the_peak():
    adata = fitted(corpus(3)[0], "nmf")
    bars = bcv.pl.topics(adata, show=False).patches
    assert [bar.get_width() for bar in bars] == adata.obs["bcv_theme"].value_counts(sort=False).tolist()
    ranks, score = bcv.pl.rank(adata, show=False).lines[0].get_data()
    assert ranks[score.argmax()] == 3


@pytest.mark.parametrize("cuts", [None, BINARY])
def test_skip_logic_gives_the_pairwise_correlations(cuts):
    X = questionnaire(2, n=3000, cuts=cuts)[0]
    X[X[:, 0] + X[:, 1] <= np.median(X[:, 0] + X[:, 1]) - 0.1, 3:6] = np.nan
    X[::7, 8] = np.nan
    options = check_options(aim="themes")
    data = Surveyed.of(*open_matrix(X), options.settings, options.workers, whiten=False)
    found = among_all(Answers.of(data, options.workers), options.workers)
    np.testing.assert_allclose(found.pearson, pd.DataFrame(X).corr(), atol=1e-10)


def test_the_scales_shares_of_the_variance_add_up_to_the_communalities():
    adata = fitted(questionnaire(3, rho=0.6)[0] + np.random.default_rng(0).normal(size=(800, 1)) / 2, rank=3)
    table = bcv.tl.components(adata)
    assert table["variance_ratio"].sum() == pytest.approx(adata.var["bcv_communality"].mean())
    assert table["heldout_gain"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize("model", ["pca", "nmf"])
@pytest.mark.parametrize(("n_repeats", "message"), [(10**8, "limit is 1,000,000"), (400_000, "n_repeats")])
def test_too_many_hold_outs_are_refused_at_once(model, n_repeats, message, monkeypatch):
    monkeypatch.setenv("BCVOMICS_MEMORY_GB", "4")
    with pytest.raises(ValueError, match=message):
        bcv.cross_validate(questionnaire(2)[0], model, aim="themes", n_repeats=n_repeats)
