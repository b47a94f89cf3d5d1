import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from containers import contained
from reference import planted, planted_counts

import bcvomics as bcv


@pytest.fixture
def cells():
    """A batch, a gradient of depth and a type of 30 cells, in that order of size, each on its own genes."""
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {"batch/day": rng.choice(["a", "b"], 1500), "depth": rng.normal(size=1500)}, np.arange(1500).astype(str)
    )
    obs["type"], obs["name"] = np.where(np.arange(1500) < 30, "rare", "common"), obs.index
    X = rng.normal(size=(1500, 90))
    X[:, :20] += 4 * (obs[["batch/day"]].to_numpy() == "a")
    X[:, 20:40] += obs[["depth"]].to_numpy()
    X[:30, 40:60] += 3
    return ad.AnnData(
        X, obs=obs, var=pd.DataFrame({"symbol": [f"$G{j}" for j in range(90)]}, np.arange(90).astype(str))
    )


def test_batch_depth_a_rare_type_and_noise_are_told_apart(cells):
    bcv.tl.rank(cells, aim="detect")
    assert cells.uns["bcv"]["rank"] == 3
    bcv.tl.factorize(cells, rank=4)
    table = bcv.tl.components(cells, ["batch/day", "depth", "type", "name"], gene_symbols="symbol")
    explained = table[["r2_batch/day", "r2_depth", "r2_type"]].to_numpy()
    np.testing.assert_allclose(explained, np.eye(4, 3), atol=0.25)
    assert table["r2_name"].isna().all()
    np.testing.assert_allclose(table["n_cells"][:3], [1500, 500, 30], rtol=0.2)
    assert table["recurrence"][:3].min() > 0.9 > 0.5 > table["recurrence"][3]
    assert table["heldout_gain"][2] > 0 > table["heldout_gain"][3]
    assert all(40 <= int(name[2:]) < 60 for name in table["top_features"][2].split(", "))


def test_the_shares_are_scanpys_and_the_table_survives_a_file(cells, tmp_path):
    bcv.tl.rank(cells)
    table = bcv.tl.components(cells, "batch/day")
    sc.pp.pca(cells, n_comps=len(table))
    np.testing.assert_allclose(table["variance_ratio"], cells.uns["pca"]["variance_ratio"], rtol=1e-5)
    del cells.obs["batch/day"]
    with ad.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(tmp_path / "cells.h5ad")
    axes = bcv.pl.components(ad.read_h5ad(tmp_path / "cells.h5ad"), show=False)
    assert "explained by\nbatch/day" in [label.get_text() for label in axes.get_xticklabels()]
    assert table["top_features"][0] in [text.get_text() for text in axes.texts if not text.get_parse_math()]


def test_nmf_programs_recur_up_to_the_planted_rank():
    adata = ad.AnnData(planted_counts((300, 120), 3))
    bcv.tl.rank(adata, "nmf", max_rank=6, n_repeats=4)
    bcv.tl.factorize(adata, rank=3)
    table = bcv.tl.components(adata)
    assert table["recurrence"].min() > 0.95
    assert list(table["top_features"].str.split(", ").str[0]) == list(bcv.tl.top_features(adata, 1)["feature"])
    bcv.tl.factorize(adata, rank=6)
    assert bcv.tl.components(adata)["recurrence"].min() < 0.9


@pytest.mark.parametrize("kind", ["backed csr", "dask"])
def test_data_on_disk_gives_the_same_table(kind, tmp_path, small_blocks):
    tables = []
    for adata in (ad.AnnData(planted((400, 30), 3)), contained(planted((400, 30), 3), kind, tmp_path)):
        bcv.tl.rank(adata, n_repeats=4)
        tables.append(bcv.tl.components(adata))
    pd.testing.assert_frame_equal(*tables)


def test_rank_0_gives_an_empty_table():
    adata = ad.AnnData(planted((100, 30), 0), obs=pd.DataFrame({"x": np.arange(100.0)}, np.arange(100).astype(str)))
    with pytest.warns(bcv.BCVWarning, match="rank is 0"):
        bcv.tl.rank(adata)
    assert bcv.tl.components(adata, "x").shape == (0, 6)
    assert bcv.pl.components(adata, show=False).texts[0].get_text() == "no components"


def test_features_that_run_against_a_component_are_marked():
    rng = np.random.default_rng(0)
    adata = ad.AnnData(rng.normal(size=(300, 30)) + np.outer(rng.normal(size=300), [4, -3, 2] + [1] * 27))
    bcv.tl.rank(adata)
    assert bcv.tl.components(adata, n_features=3)["top_features"][0] == "0, 1 (-), 2"


def test_the_table_and_top_features_name_the_same_genes_after_whitening(cells):
    cells.X *= np.geomspace(0.1, 10, 90)[np.random.default_rng(0).permutation(90)]
    bcv.pp.whiten(cells)
    bcv.tl.rank(cells)
    bcv.tl.factorize(cells)
    listed = bcv.tl.top_features(cells, 5).groupby("component")["feature"].agg(list)
    table = bcv.tl.components(cells, n_features=5)
    assert [names.replace(" (-)", "").split(", ") for names in table["top_features"]] == listed.tolist()


def test_a_fit_under_another_name_is_described(cells):
    bcv.tl.rank(cells)
    bcv.tl.factorize(cells, rank=6, key_added="fine")
    table = bcv.tl.components(cells, "depth", key="fine")
    assert len(table) == len(bcv.pl.components(cells, key="fine", show=False).get_yticks()) == 6
    literal = np.corrcoef(cells.obsm["X_fine"][:, 1], cells.obs["depth"])[0, 1] ** 2
    assert table["r2_depth"][1] == pytest.approx(literal, abs=1e-3)
