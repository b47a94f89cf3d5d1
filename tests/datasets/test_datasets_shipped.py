from importlib.resources import files

import numpy as np
import pytest

import bcvomics as bcv


def test_golub_labels_belong_to_their_samples(tmp_path):
    adata = bcv.datasets.golub()
    assert adata.shape == (38, 5000)
    assert adata.obs["disease"].value_counts().to_dict() == {"ALL": 27, "AML": 11}
    # Cystatin C is one of Golub's markers of AML.
    marker = adata.to_df()["M27891_at"].groupby(adata.obs["disease"], observed=True).median()
    assert "CST3" in adata.var.loc["M27891_at", "description"]
    assert marker["AML"] > 10 * marker["ALL"]
    adata.write_h5ad(tmp_path / "golub.h5ad")


@pytest.mark.parametrize("part", ["quantitative", "verbal"])
def test_sat_is_scored_against_the_right_key(part, tmp_path):
    adata = bcv.datasets.swedish_sat(part)
    chosen = adata.layers["responses"]
    assert adata.shape == (5000, 80)
    np.testing.assert_array_equal(adata.X, chosen == adata.var["key"].to_numpy())
    # With the right key, those who solve an item do better on the others.
    assert min(np.corrcoef(item, adata.X.sum(axis=1) - item)[0, 1] for item in adata.X.T) > 0
    with_gaps = bcv.datasets.swedish_sat(part, unanswered="nan").X
    np.testing.assert_array_equal(with_gaps, np.where(np.isnan(chosen), np.nan, adata.X))
    assert np.isnan(with_gaps).any()
    adata.write_h5ad(tmp_path / "sat.h5ad")


def test_unknown_part():
    with pytest.raises(ValueError, match="'verbal'"):
        bcv.datasets.swedish_sat("both")


def test_shipped_files_are_small_and_credited():
    folder = files("bcvomics.datasets") / "data"
    assert sum(len(path.read_bytes()) for path in folder.iterdir()) < 1_000_000
    notice = (folder / "NOTICE.txt").read_text()
    assert all(path.name in notice for path in folder.iterdir() if path.name != "NOTICE.txt")
