import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse

import bcvomics as bcv

ANSWERS = np.array([[1, 3, 2], [1, np.nan, 4], [2, 3, 9]])
SCORES = np.array([[1, 1, 0], [1, np.nan, 1], [0, 1, np.nan]])


@pytest.mark.parametrize("key", [None, "key", [1, 3, 4], {"c": 4, "a": 1, "b": "3"}, pd.Series([4, 3, 1], list("cba"))])
def test_every_form_of_key(key):
    adata = AnnData(ANSWERS, var=pd.DataFrame({"key": [1, 3, 4]}, index=list("abc")))
    bcv.pp.recipe_responses(adata, key=key, missing_codes=[9])
    np.testing.assert_array_equal(adata.X, SCORES)
    assert "2 unanswered" in adata.uns["bcv_recipe"]["summary"]


def test_letters():
    adata = AnnData(np.array([["A", "C ", "B"], ["A", None, "D"], ["B", "C", "-"]], dtype=object))
    bcv.pp.recipe_responses(adata, key=list("ACD"), missing_codes="-")
    np.testing.assert_array_equal(adata.X, SCORES)


def test_sparse_answers_with_unanswered_as_wrong():
    adata = AnnData(sparse.csr_array(ANSWERS))
    for _ in range(2):
        bcv.pp.recipe_responses(adata, key=[1, 3, 4], missing_codes=9, unanswered="wrong")
        np.testing.assert_array_equal(adata.X.toarray(), np.nan_to_num(SCORES))
        adata.X = adata.layers["responses"].copy()


def test_scored_answers_need_no_key():
    np.testing.assert_array_equal(bcv.pp.recipe_responses(AnnData(SCORES), copy=True).X, SCORES)


@pytest.mark.parametrize(
    ("X", "key", "message"),
    [
        (ANSWERS, None, "not scored yet"),
        (SCORES, [1, 3, 4], "scored already"),
        (ANSWERS, list("ACD"), "no option in common"),
        (ANSWERS, [1, 3], "2 entries for 3 items"),
        (ANSWERS, [1, None, 4], "blank for '1'"),
        (ANSWERS, {"0": 1}, "no entry for '1', '2'"),
        (ANSWERS, "right", "no column 'right'"),
        (ANSWERS - 2, [1, 1, 1], r"missing_codes=\[-1\]"),
        (ANSWERS / 2, [1, 1, 1], "whole numbers"),
    ],
)
def test_answers_that_do_not_fit_the_key(X, key, message):
    with pytest.raises(ValueError, match=message):
        bcv.pp.recipe_responses(AnnData(X), key=key)


def test_a_key_numbered_differently_is_noticed():
    with pytest.warns(bcv.BCVWarning, match="Nobody chose"):
        bcv.pp.recipe_responses(AnnData(ANSWERS - 1), key=[1, 3, 4])


def regression_residuals(table):
    rows, columns = np.nonzero(~np.isnan(table))
    design = np.hstack([np.eye(table.shape[0])[rows], np.eye(table.shape[1])[columns]])
    residuals = table.copy()
    residuals[rows, columns] -= design @ np.linalg.lstsq(design, table[rows, columns], rcond=1e-10)[0]
    return residuals


@pytest.mark.parametrize("shape", [(18, 12), (12, 30)])
@pytest.mark.parametrize("gaps", ["none", "scattered", "disconnected"])
def test_interaction_is_the_residual_of_a_regression_on_dummies(shape, gaps):
    rng = np.random.default_rng(0)
    table = 100 + rng.normal(size=shape) + 5 * rng.normal(size=(shape[0], 1)) + 5 * rng.normal(size=shape[1])
    if gaps == "scattered":
        table[rng.random(shape) < 0.3] = np.nan
    elif gaps == "disconnected":
        table[:5, 5:] = table[5:, :5] = np.nan
    adata = bcv.pp.recipe_interaction(AnnData(table), copy=True)
    np.testing.assert_allclose(adata.X, regression_residuals(table), atol=1e-9)
    effects = np.add.outer(adata.obs["main_effect"].to_numpy(), adata.var["main_effect"].to_numpy())
    np.testing.assert_allclose(adata.uns["bcv_recipe"]["grand_mean"] + effects + adata.X, table)


def test_rows_with_too_little_data_are_kept_and_named():
    table = np.random.default_rng(0).normal(size=(6, 4))
    table[0], table[1, 1:] = np.nan, np.nan
    with pytest.warns(bcv.BCVWarning, match="2 rows.*'0', '1'"):
        adata = bcv.pp.recipe_interaction(AnnData(table), copy=True)
    np.testing.assert_allclose(adata.X, regression_residuals(table), atol=1e-12)
    assert adata.obs["main_effect"].isna().tolist() == [True] + 5 * [False]


def test_a_sparse_table_is_told_what_its_zeros_mean():
    with pytest.warns(bcv.BCVWarning, match="zeros"):
        adata = bcv.pp.recipe_interaction(AnnData(sparse.csr_array(np.eye(3))), copy=True)
    np.testing.assert_allclose(adata.X, np.eye(3) - 1 / 3)
