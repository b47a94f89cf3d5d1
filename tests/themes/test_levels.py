import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_themes import BINARY, corpus, faceted, nested_corpus, questionnaire
from scipy import sparse
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score as agreement

import bcvomics as bcv
from bcvomics.core.aims.scales.factors import Clusters

KINDS = {"scales": (faceted, "pca", "var", [3, 9]), "topics": (nested_corpus, "nmf", "obs", [3, 6])}


@pytest.fixture(scope="module", params=KINDS)
def found(request):
    make, model, axis, levels = KINDS[request.param]
    X, theme, subtheme = make()
    bcv.tl.rank(adata := ad.AnnData(X), model, aim="themes")
    bcv.tl.factorize(adata)
    bcv.tl.factorize(adata, level="fine", key_added="fine")
    getattr(adata, axis)["theme"], getattr(adata, axis)["subtheme"] = theme, subtheme
    return adata, getattr(adata, axis), levels


def test_both_planted_levels_are_found_and_the_first_is_the_headline(found):
    adata, groups, levels = found
    assert bcv.tl.result(adata).levels == levels == [adata.obsm[name].shape[1] for name in ("X_bcv", "X_fine")]
    headline, rest = repr(bcv.tl.result(adata)).split("\n", 1)
    assert ("sub" in headline, "to browse" in rest) == (False, True)
    assert min(agreement(groups[slot], groups[f"bcv_{slot}"]) for slot in ("theme", "subtheme")) > 0.95


def test_subscales_are_named_only_if_resamples_find_them_again():
    clear = bcv.cross_validate(faceted()[0], aim="themes", n_resamples=10)
    assert "3 scales, with 9 subscales" in repr(clear)
    # Items on a ring correlate most with their neighbours, and where the ring is cut is up to chance.
    angles, rng = np.linspace(0, 2 * np.pi, 24, endpoint=False), np.random.default_rng(0)
    loadings = np.array([np.full(24, 0.7), 0.3 * np.cos(angles), 0.3 * np.sin(angles)])
    ring = bcv.cross_validate(
        rng.normal(size=(1500, 3)) @ loadings + 0.6 * rng.normal(size=(1500, 24)), aim="themes", n_resamples=10
    )
    assert len(ring.levels) == 2
    assert "subscales to browse" in repr(ring)
    assert f"{ring.levels[1]} subscales" not in repr(ring)


def test_the_range_goes_on_past_sixty():
    result = bcv.cross_validate(questionnaire(64, n=3000, per=3, rho=0, loading=0.8)[0], aim="themes", n_repeats=1)
    assert (result.rank, result.notes) == (64, [])


def test_either_level_writes_the_same_tree(found):
    adata, _, levels = found
    for groups in (each for each in (adata.obs, adata.var) if "bcv_theme" in each):
        for slot, count in zip(("theme", "subtheme"), levels, strict=True):
            assert groups[f"bcv_{slot}"].tolist() == groups[f"fine_{slot}"].tolist()
            assert len(groups[f"bcv_{slot}"].cat.categories) == count
        parents = adata.uns["bcv_factors"]["parents"]
        np.testing.assert_array_equal(parents[groups["bcv_subtheme"].cat.codes], groups["bcv_theme"].cat.codes)


@pytest.mark.parametrize("key", ["bcv", "fine"])
def test_a_tree_in_a_file_is_drawn_and_applied(found, key, tmp_path):
    adata, _, levels = found
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.copy().write_h5ad(tmp_path / "fit.h5ad")
    reference, new = ad.read_h5ad(tmp_path / "fit.h5ad"), ad.AnnData(adata.X[:50])
    assert bcv.tl.result(reference).levels == levels
    assert len(bcv.pl.tree(reference, key=key, show=False).patches) == levels[1]
    assert len(bcv.tl.components(reference, key=key)) == adata.obsm[f"X_{key}"].shape[1]
    bcv.tl.project(new, reference, key=key)
    np.testing.assert_allclose(new.obsm[f"X_{key}"], adata.obsm[f"X_{key}"][:50], atol=1e-8)
    # A fitted row's p-value is taken as if it had been left out, and a new row's is not.
    own, theirs = (each.filter(like=f"{key}_").drop(columns=f"{key}_fit_pvalue") for each in (new.obs, adata.obs[:50]))
    pd.testing.assert_frame_equal(own, theirs, check_index_type=False)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_shuffled_data_has_no_level_and_a_range_bounds_both(found):
    adata, model = found[0], found[0].uns["bcv"]["params"]["model"]
    shuffled = np.random.default_rng(0).permuted(adata.to_df().to_numpy(), axis=0)
    assert bcv.cross_validate(shuffled, model, aim="themes").levels == [0]
    assert bcv.cross_validate(adata.X, model, aim="themes", max_rank=5).levels == [3, 5]


def test_a_rank_of_ones_own_has_no_subthemes_and_excludes_a_level(found):
    bcv.tl.factorize(adata := found[0].copy(), rank=2)
    assert adata.var["bcv_subtheme"].tolist() == adata.var["bcv_theme"].tolist()
    assert "bcv_other_loadings" not in adata.varm
    with pytest.raises(ValueError, match="not both"):
        bcv.tl.factorize(adata, rank=2, level="fine")
    with pytest.raises(ValueError, match="`level` must be one of"):
        bcv.tl.factorize(adata, level="facets")


def test_other_aims_and_older_records_have_one_level():
    adata = bcv.datasets.simulate("binary", shape=(200, 60), rank=4)
    bcv.tl.rank(adata)
    assert list(adata.uns["bcv"].pop("levels")) == bcv.tl.result(adata).levels == [4]
    bcv.tl.factorize(adata, level="fine")
    assert adata.obsm["X_bcv"].shape[1] == 4


@pytest.mark.parametrize("seed", range(3))
def test_sound_scales_and_topics_are_not_split(seed):
    rng = np.random.default_rng(seed)
    for options in ({"per": 12, "n": 4000}, {"per": 10, "cuts": BINARY, "spread": 1.2}):
        assert bcv.cross_validate(questionnaire(3, seed=seed, **options)[0], aim="themes").levels == [3]
    assert bcv.cross_validate(corpus(4, n=1500, seed=seed)[0], "nmf", aim="themes").levels == [4]
    rates = rng.dirichlet(np.full(4, 0.2), 1500) @ rng.dirichlet(np.full(600, 0.05), 4)
    mixed = sparse.csr_array(rng.poisson(rates * rng.lognormal(4.5, 0.6, (1500, 1))))
    assert bcv.cross_validate(mixed, "nmf", aim="themes").levels == [4]


def test_a_topics_long_and_short_documents_are_no_subtopics(data_dir):
    assert bcv.cross_validate(bcv.datasets.classic3_synthetic().X, "nmf", aim="themes").levels == [3]


def test_there_can_be_more_than_sixty_subtopics():
    assert bcv.cross_validate(nested_corpus((16,) * 4, n=4000, length=150)[0], "nmf", aim="themes").levels[-1] >= 61


@pytest.mark.parametrize("seed", range(3))
def test_mixed_items_are_not_grouped_by_difficulty(seed):
    traits, pattern = questionnaire(2, per=12, n=3000, loading=0.85, cuts=None, spread=0, seed=seed)
    kind = np.arange(24) // 3 % 4
    answers = np.where(kind < 3, traits > np.array([1.3, -1.3, 1.3, 0])[kind], np.digitize(traits, [-1, -0.3, 0.3, 1]))
    bcv.tl.rank(adata := ad.AnnData(pd.DataFrame(answers * 1.0).add_prefix("q").rename(index=str)), aim="themes")
    bcv.tl.factorize(adata)
    assert bcv.tl.result(adata).levels == [2]
    assert agreement(np.abs(pattern).argmax(axis=1), adata.var["bcv_theme"]) == 1
    np.testing.assert_allclose(np.abs(adata.varm["bcv_loadings"]).max(axis=1), 0.85, atol=0.12)


def test_the_likelihood_is_the_gaussian_one():
    X, _, facet = faceted(2, 2, n=300)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    model = Clusters.of(observed := np.corrcoef(X.T), facet)
    np.fill_diagonal(implied := model.loadings @ model.correlations @ model.loadings.T, 1)
    literal = multivariate_normal(cov=implied).logpdf(X).mean() + X.shape[1] / 2 * np.log(2 * np.pi)
    assert model.likelihood(observed) == pytest.approx(literal)


def test_the_big_five_are_five(data_dir):
    bcv.tl.rank(bfi := ad.read_h5ad(data_dir / "labelled" / "questionnaires" / "bfi.h5ad"), aim="themes")
    bcv.tl.factorize(bfi)
    assert agreement(bfi.var["scale"], bfi.var["bcv_theme"]) == 1
    # R's psych 2.2.9, with pairwise correlations.
    table = bcv.tl.scales(bfi)
    np.testing.assert_allclose(table["alpha"], [0.8140, 0.7617, 0.7267, 0.7030, 0.6002], atol=1e-3)
    assert (table.attrs["kmo"], table.attrs["bartlett_chi2"]) == pytest.approx((0.845898, 20163.79), rel=1e-5)
