"""mask_obs, use_raw, rank_by, and results that the object has outgrown."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from reference import planted, planted_counts

import bcvomics as bcv
from bcvomics.core.matrix.source import Source

ORDER = np.random.default_rng(0).permutation(403)
X = np.vstack([planted((250, 40), 2, 1), planted((150, 40), 5, 2), planted((3, 40), 1)])[ORDER]
OBS = pd.DataFrame({"type": np.repeat(["T/NK", "$B$", "rare"], [250, 150, 3])[ORDER]}, np.arange(403).astype(str))
OBS["is_b"] = OBS["type"] == "$B$"


@pytest.fixture
def adata():
    adata = ad.AnnData(X.copy(), obs=OBS.copy())
    adata.var["highly_variable"] = np.arange(40) % 4 > 0
    return adata


@pytest.mark.parametrize("kind", KINDS)
def test_a_mask_and_a_group_are_the_subset(kind, tmp_path, small_blocks, monkeypatch):
    subset = ad.AnnData(X[OBS["is_b"]])
    bcv.tl.rank(subset, n_repeats=4)
    bcv.tl.factorize(subset)
    adata, loaded = contained(X, kind, tmp_path, OBS.copy()), Source.loaded
    monkeypatch.setattr(
        Source, "loaded", lambda self, *rest: loaded(self, *rest) if self.in_memory else pytest.fail("loaded")
    )
    bcv.tl.rank(adata, mask_obs="is_b", n_repeats=4)
    bcv.tl.factorize(adata)
    np.testing.assert_allclose(adata.uns["bcv"]["error"], subset.uns["bcv"]["error"])
    np.testing.assert_allclose(adata.obsm["X_bcv"][OBS["is_b"]], subset.obsm["X_bcv"], atol=1e-8)
    assert np.isnan(adata.obsm["X_bcv"][~OBS["is_b"]]).all()
    table = bcv.tl.rank_by(adata, "type", n_repeats=4)
    assert table["rank"].dropna().to_dict() == {"$B$": 5, "T/NK": 2}
    assert "Too small" in table.loc["rare", "note"]


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_groups_survive_a_file_and_plot(adata, store, tmp_path):
    table = bcv.tl.rank_by(adata, "type", max_rank=500, covariates="is_b", n_repeats=4)
    assert table["n_obs"].to_dict() == {"$B$": 150, "T/NK": 250, "rare": 3}
    bcv.tl.rank(adata, mask_obs="is_b", covariates="type", n_repeats=4)
    with ad.settings.override(allow_write_nullable_strings=True):
        getattr(adata, f"write_{store}")(tmp_path / "file")
    again = getattr(ad, f"read_{store}")(tmp_path / "file")
    assert bcv.tl.result(again).notices == bcv.tl.result(adata).notices
    bcv.tl.factorize(again)
    panels = bcv.pl.rank_by(again, show=False)
    assert [panel.get_title() for panel in panels] == ["$B$ (n = 150)", "T/NK (n = 250)", "rare (n = 3)"]
    assert not panels[0].title.get_parse_math()


def test_what_is_wrong_for_every_group_is_an_error(adata):
    with pytest.raises(ValueError, match="non-negative"):
        bcv.tl.rank_by(adata, "type", "nmf")
    adata.obs["type"] = adata.obs["type"].mask(adata.obs["type"] == "rare")
    with pytest.warns(bcv.BCVWarning, match="3 observations without a 'type'"):
        assert len(bcv.tl.rank_by(adata, "type", n_repeats=2)) == 2


def test_raw_is_ranked_with_its_own_variables(adata):
    adata.raw = adata.copy()
    whole, cut = adata.copy(), adata[:, :8].copy()
    bcv.tl.rank(whole, n_repeats=4)
    bcv.tl.rank(cut, use_raw=True, n_repeats=4)
    np.testing.assert_array_equal(cut.uns["bcv"]["error"], whole.uns["bcv"]["error"])
    for each in (whole, cut):
        bcv.tl.factorize(each)
    np.testing.assert_array_equal(cut.obsm["X_bcv"], whole.obsm["X_bcv"])
    assert list(cut.uns["bcv_factors"]["features"]) == list(adata.var_names[adata.var["highly_variable"]])
    with pytest.raises(ValueError, match=r"needs \.raw"):
        bcv.tl.rank(ad.AnnData(X), use_raw=True)


def is_marked_stale(adata):
    return any("Stale" in text.get_text() for text in bcv.pl.rank(adata, show=False).texts)


def test_the_plot_marks_a_result_from_before_subsetting(adata):
    bcv.tl.rank(adata, n_repeats=4)
    assert not is_marked_stale(adata)
    assert is_marked_stale(adata[:100])


@pytest.mark.parametrize("was_marked", [True, False])
def test_marking_other_genes_is_noticed(adata, was_marked):
    if not was_marked:
        del adata.var["highly_variable"]
    bcv.tl.rank(adata, n_repeats=4)
    adata.var["highly_variable"] = np.arange(40) < 30
    assert is_marked_stale(adata)
    with pytest.warns(bcv.BCVWarning, match="Other variables are marked now"):
        bcv.tl.factorize(adata)


@pytest.mark.parametrize("from_the_release", [False, True])
def test_an_object_cut_to_the_ranked_genes_is_not_stale(adata, from_the_release):
    bcv.tl.rank(adata, n_repeats=4)
    if from_the_release:
        del adata.uns["bcv"]["params"]["ranked_checksum"]
    cut = adata[:, adata.var["highly_variable"]].copy()
    for each in (adata, cut):
        bcv.tl.factorize(each)
    np.testing.assert_allclose(cut.obsm["X_bcv"], adata.obsm["X_bcv"], atol=1e-10)
    assert not is_marked_stale(cut)
    with pytest.raises(ValueError, match=r"Run bcv\.tl\.rank again"):
        bcv.tl.factorize(adata[:, :30].copy())


def test_reordering_under_a_mask_is_refused(adata):
    bcv.tl.rank(adata, mask_obs=OBS["is_b"].to_numpy(), n_repeats=4)
    with pytest.raises(ValueError, match="reordered"):
        bcv.tl.factorize(adata[::-1].copy())


def test_a_mask_that_chooses_nothing_is_named(adata):
    with pytest.raises(ValueError, match="mask_obs chooses no observation"):
        bcv.tl.rank(adata, mask_obs=adata.obs["type"] == "B")


def test_groups_of_raw_counts_are_told_so():
    counts = ad.AnnData(planted_counts((200, 80), 3, depth=20))
    counts.obs["half"] = ["first", "second"] * 100
    assert bcv.tl.rank_by(counts, "half")["note"].str.contains("look like raw counts").all()
