"""The table: its form, its containers, and the reasons it gives."""

import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import bcvomics as bcv
from bcvomics.baselines import _spectral

ON_CORRELATIONS = ["parallel_correlations", "empirical_kaiser", "velicer_map"]
SLOW = ["wold", "eastment_krzanowski", "parallel_analysis"]
NOISE_AWARE = ["bic1", "bic2", "bic3", "minka", "gavish_donoho"]
SPECTRAL = [*NOISE_AWARE, "kaiser", "broken_stick", "elbow"]


def planted(shape=(90, 50)):
    return bcv.datasets.simulate("binary", shape=shape, rank=3, strength=2).X


def refused(table):
    missing = table["rank"].isna()
    assert (table.loc[missing, "note"] != "").all()
    return table.index[missing].tolist()


def test_the_default_table_has_the_quick_methods():
    X = planted()
    X.flags.writeable = False
    table = bcv.compare(X)
    assert table.index.tolist() == ["bcv", *SPECTRAL]
    assert table.columns.tolist() == ["rank", "note"]
    assert table["rank"].dtype == "Int64"
    assert (table["rank"].drop("kaiser") == 3).all()
    assert len(pd.concat([table, bcv.compare(X, "svd", methods="all")])) == 24


def test_rows_come_in_the_order_asked():
    assert bcv.compare(planted(), methods=("elbow", "bcv", "elbow")).index.tolist() == ["elbow", "bcv"]


@pytest.mark.parametrize("shape", [(900, 200), (200, 900)])
def test_every_container_gives_the_same_table(shape, tmp_path):
    X = np.where(np.abs(X := planted(shape)) > 2, X, 0)
    expected = bcv.compare(X, methods=SPECTRAL)
    np.testing.assert_allclose(
        expected.attrs["singular_values"], np.linalg.svd(X - X.mean(axis=0))[1][: min(shape[0] - 1, shape[1])]
    )
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for other in (sparse.csc_matrix(X), pd.DataFrame(X), file.create_dataset("X", data=X)):
            pd.testing.assert_frame_equal(bcv.compare(other, methods=SPECTRAL), expected)


def test_sparse_data_is_not_made_dense(monkeypatch):
    X = sparse.random_array((2000, 150), density=0.03, format="csr", rng=0)
    monkeypatch.setattr(sparse.csr_array, "toarray", lambda *_: pytest.fail("made dense"))
    assert not refused(bcv.compare(X, methods=[*SPECTRAL, "parallel_analysis"]))


def test_threads_do_not_change_the_table():
    one, two = (bcv.compare(planted((40, 20)), methods="all", n_jobs=count) for count in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_max_rank_bounds_every_method():
    table = bcv.compare(planted((40, 20)), methods="all", max_rank=2)
    assert table["rank"].max() == 2
    assert "alone gives 3" in table.loc["gavish_donoho", "note"]
    assert "largest rank tried" in table.loc["bcv", "note"]
    assert not refused(bcv.compare(planted((24, 12)), methods="all", max_rank=1000))


def test_wide_data_loses_its_null_value_and_minka():
    table = bcv.compare(planted((40, 300)))
    assert len(table.attrs["singular_values"]) == 39
    assert refused(table) == ["minka"]
    assert table.loc[["bic1", "bic2", "gavish_donoho"], "rank"].tolist() == [3, 3, 3]


def test_missing_values_leave_the_masked_and_pairwise_methods():
    X = planted()
    X[::7, 3] = np.nan
    table = bcv.compare(X, methods="all", max_rank=6)
    assert table["rank"].drop(ON_CORRELATIONS).dropna().to_dict() == {"bcv": 3, "wold": 3}
    assert table["rank"][ON_CORRELATIONS].equals(bcv.compare(planted(), methods=ON_CORRELATIONS)["rank"])
    assert table["note"].str.contains("missing values").all()
    assert bcv.compare(X, folds=(2, 2)).loc["bcv", "rank"] == 3


def test_nmf_leaves_the_cross_validations():
    table = bcv.compare(np.abs(planted((40, 20))), "nmf", methods="all", max_rank=3)
    assert refused(table) == [*SPECTRAL, *SLOW[1:], *ON_CORRELATIONS]
    assert "'nmf'" in table.loc["bic1", "note"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(60, 30), (900, 200)])
def test_noiseless_data_has_its_exact_rank(shape, dtype):
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(shape[0], 4)) @ rng.normal(size=(4, shape[1])) + 50).astype(dtype)
    table = bcv.compare(X, methods=NOISE_AWARE)
    assert (table["rank"] == 4).all()
    assert table["note"].str.contains("exactly").all()


def test_a_huge_first_value_does_not_hide_the_rest():
    assert (bcv.compare(planted((900, 200)) + 1e7, "svd", methods=NOISE_AWARE)["rank"] == 4).all()


def test_constant_columns_change_nothing():
    X = planted()
    padded = np.hstack((X, np.zeros((90, 60)), np.full((90, 5), 0.1)))
    pd.testing.assert_frame_equal(bcv.compare(padded, methods=SPECTRAL), bcv.compare(X, methods=SPECTRAL))


def test_a_repeated_column_stops_only_minka():
    table = bcv.compare(planted()[:, [0, *range(50)]])
    assert refused(table) == ["minka"]
    assert (table.loc[["bic1", "bic2", "gavish_donoho"], "rank"] == 3).all()


def test_equal_values_give_no_components():
    table = bcv.compare(np.eye(12), "svd", methods=SPECTRAL)
    assert refused(table) == ["minka", "elbow"]
    assert table["rank"].max() == 0


@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (9, 2), (3, 3), (4, 3), (5, 4)])
@pytest.mark.parametrize("model", ["pca", "svd"])
def test_tiny_data_gives_ranks_or_reasons(shape, model):
    for X in (np.random.default_rng(0).normal(size=shape), np.zeros(shape), np.ones(shape)):
        table = bcv.compare(X, model, methods="all")
        assert table["rank"].dropna().between(0, min(shape)).all()
        assert min(shape) > 2 or set(SPECTRAL) <= set(refused(table))


def test_what_is_too_large_is_refused_in_its_row(monkeypatch):
    monkeypatch.setattr(_spectral, "MOST_OPERATIONS", 1e6)
    table = bcv.compare(planted(), methods=["kaiser", *SLOW[1:]])
    assert refused(table) == SLOW[1:]
    assert "folds=(10, 10)" in table.loc["eastment_krzanowski", "note"]
    assert refused(bcv.compare(planted((200, 100)))) == SPECTRAL


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"methods": ["bic"]}, ValueError, "bic1"),
        ({"methods": []}, ValueError, "empty"),
        ({"methods": 3}, TypeError, "list of names"),
        ({"model": "nmf"}, ValueError, "non-negative"),
        ({"max_rank": -1}, ValueError, "at least 0"),
    ],
)
def test_what_no_method_can_use_is_an_error(options, error, message):
    with pytest.raises(error, match=message):
        bcv.compare(planted(), **options)


def test_baselines_need_neither_anndata_nor_matplotlib():
    code = "import sys, bcvomics.baselines; sys.exit(bool({'anndata', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
