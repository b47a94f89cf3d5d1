"""`tl.compare` and `pl.compare`."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bcvomics as bcv


def planted():
    return ad.AnnData(bcv.datasets.simulate("binary", shape=(50, 80), rank=3, strength=2).X)


@pytest.fixture
def adata():
    yield planted()
    plt.close("all")


def legend(axes):
    return [" ".join(text.get_text().split()) for text in axes.get_legend().get_texts()]


def test_the_table_is_returned_and_stored(adata):
    adata.var["highly_variable"] = np.arange(80) < 30
    table = bcv.tl.compare(adata)
    pd.testing.assert_frame_equal(table, bcv.compare(adata.X[:, :30]))
    stored = adata.uns["bcv_compare"]
    pd.testing.assert_frame_equal(stored["table"], table)
    assert (stored["format_version"], stored["singular_values"].shape) == (1, (30,))


def test_a_copy_or_a_failure_leaves_the_object_alone(adata):
    adata.obsm["part"] = adata.X[:, :20]
    assert bcv.tl.compare(adata, obsm="part", key_added="k", copy=True).uns["k"]["params"]["shape"] == [50, 20]
    with pytest.raises(ValueError, match="non-negative"):
        bcv.tl.compare(adata, "nmf")
    assert not adata.uns


@pytest.fixture(scope="module", params=[False, True])
def saved(request, tmp_path_factory):
    """A comparison without or with a missing value, and the folder that has its object in both formats."""
    adata, missing, folder = planted(), request.param, tmp_path_factory.mktemp("saved")
    adata.X[0, 0] = np.nan if missing else 0
    table = bcv.tl.compare(adata, max_rank=5, folds="auto" if missing else (2, 2))
    adata.write_h5ad(folder / "h5ad")
    adata.write_zarr(folder / "zarr")
    return table, folder


@pytest.mark.parametrize("form", ["h5ad", "zarr", "lazy"])
def test_the_comparison_survives_a_file(saved, form):
    table, folder = saved
    if form == "lazy":
        pytest.importorskip("xarray")
        back = ad.experimental.read_lazy(folder / "zarr")
    else:
        back = getattr(ad, f"read_{form}")(folder / form)
        stored = back.uns["bcv_compare"]["table"]
        pd.testing.assert_series_equal(stored["rank"], table["rank"], check_index_type=False)
        assert stored["note"].to_dict() == table["note"].to_dict()
    before, after = bcv.pl.compare(table, show=False), bcv.pl.compare(back, show=False)
    assert (legend(after), after.get_title()) == (legend(before), before.get_title())


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix])
def test_a_backed_object_gives_the_same_ranks(adata, tmp_path, container):
    ad.AnnData(container(adata.X.T)).write_h5ad(tmp_path / "x.h5ad")
    backed = ad.read_h5ad(tmp_path / "x.h5ad", backed="r")
    table = bcv.tl.compare(backed, methods="all", max_rank=8)
    backed.file.close()
    assert "to_memory" in table.loc["wold", "note"]
    expected = bcv.compare(container(adata.X.T), methods=table.index.drop("wold"), max_rank=8)
    pd.testing.assert_series_equal(table["rank"].drop("wold"), expected["rank"])


def test_methods_that_agree_share_a_line(adata):
    bcv.tl.compare(adata, methods=["bcv", "bic1", "minka"])
    axes = plt.subplots()[1]
    assert bcv.pl.compare(adata, ax=axes) is axes
    assert legend(axes) == ["3: bcv, bic1", "no answer: minka"]
    assert (axes.get_xscale(), axes.get_yscale()) == ("linear", "linear")


def test_a_value_or_a_choice_that_dwarfs_the_rest_makes_its_axis_logarithmic(adata):
    assert bcv.pl.compare(bcv.compare(adata.X + 100, "svd"), show=False).get_yscale() == "log"
    table = bcv.compare(bcv.datasets.simulate("binary", shape=(300, 200), rank=2, strength=0.1).X)
    assert bcv.pl.compare(table, show=False).get_xscale() == "symlog"


@pytest.mark.parametrize("X", [np.zeros((5, 4)), np.ones((5, 4)), np.eye(2), np.outer(range(9), range(8))])
def test_degenerate_tables_can_be_drawn(X, adata):
    for methods in (None, "minka"):
        bcv.pl.compare(bcv.compare(X, "svd", methods=methods), return_fig=True).canvas.draw()


def test_the_plot_says_what_it_needs(adata):
    with pytest.raises(ValueError, match=r"Run bcv\.tl\.compare"):
        bcv.pl.compare(adata)
    with pytest.raises(ValueError, match="singular values"):
        bcv.pl.compare(pd.DataFrame({"rank": [1]}))
    with pytest.raises(TypeError, match="ndarray"):
        bcv.pl.compare(adata.X)
    bcv.tl.compare(adata, methods="kaiser")
    adata.uns["bcv_compare"]["format_version"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        bcv.pl.compare(adata)
