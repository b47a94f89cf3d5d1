import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from reference import planted

import bcvomics as bcv
from bcvomics.core.prepare.gaps import Filler, at_the_mean

pytestmark = pytest.mark.filterwarnings("ignore:The matrix has .* missing values")


def blanked(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


@pytest.mark.parametrize("shape", [(600, 40), (120, 100), (30, 500)])
@pytest.mark.parametrize("options", [{}, {"model": "svd"}, {"whiten": True}, {"aim": "detect"}, {"folds": (2, 2)}])
def test_a_few_gaps_keep_the_hold_outs_and_the_rank(shape, options):
    X = planted(shape, 4) + (0 if options.get("model") else 1e4)
    complete = bcv.cross_validate(X, n_repeats=2, **options)
    with pytest.warns(bcv.BCVWarning, match="missing values"):
        result = bcv.cross_validate(blanked(X, 0.03), n_repeats=2, **options)
    assert (result.rank, result.params["folds"]) == (complete.rank, complete.params["folds"])
    assert result.error[4] == pytest.approx(complete.error[4], rel=0.05)


def test_the_fill_does_not_bury_small_components_of_clean_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 5)) * [300, 50, 10, 3, 1] @ rng.normal(size=(5, 100)) + 0.3 * rng.normal(size=(300, 100))
    assert bcv.cross_validate(blanked(X, 0.03), n_repeats=8).rank == 5


def test_the_curve_is_the_literal_one_given_the_fill():
    X, rows, columns = blanked(planted((80, 30), 3) + 2, 0.05), np.arange(50, 80), np.arange(20, 30)
    filler, retained = Filler.fitted(X[:50], np.ones(50))
    upper, gaps = at_the_mean(X[50:, :], np.ones(30), filler.mean)
    in_b = gaps.where(gaps.columns < 20)
    b = upper.block[:, :20] - retained.mean(axis=0)[:20]
    b[in_b.rows, in_b.columns] += filler.deviations(upper, in_b, np.arange(30) < 20)
    lower, a = retained - retained.mean(axis=0), X[50:, 20:] - retained.mean(axis=0)[20:]
    u, s, vt = np.linalg.svd(lower[:, :20], full_matrices=False)
    literal = [np.nanmean((a - b @ (vt[:k].T / s[:k]) @ u[:, :k].T @ lower[:, 20:]) ** 2) for k in range(8)]
    np.testing.assert_allclose(bcv.cross_validate(X, holdouts=[(rows, columns)], max_rank=7).error, literal, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_nothing_held_out_reaches_a_prediction():
    """If the predictions do not depend on A, the error is a quadratic in A whose second difference is known."""
    X, rows, columns = blanked(planted((60, 30), 3), 0.08), np.arange(20), np.arange(10)
    change = np.zeros(X.shape)
    change[:20, :10] = np.random.default_rng(1).normal(0, 3, (20, 10))
    low, middle, high = (
        bcv.cross_validate(X + t * change, holdouts=[(rows, columns)], max_rank=6).error for t in (-1, 0, 1)
    )
    np.testing.assert_allclose(low - 2 * middle + high, 2 * np.nanmean((change + 0 * X)[:20, :10] ** 2), rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("options", [{}, {"aim": "detect"}, {"folds": (2, 2), "covariates": "batch"}])
def test_every_container_gives_the_same_curve(kind, options, tmp_path, small_blocks, monkeypatch):
    monkeypatch.setattr("bcvomics.core.models.svd.gaps._FITTED_ROWS", 100)
    X, obs = planted((400, 24), 3), pd.DataFrame({"batch": list("abcd") * 100}, np.arange(400).astype(str))
    X = blanked(np.where(np.abs(X) < 0.5, 0, X), 0.02)
    dense, other = contained(X, "dense", tmp_path, obs), contained(X, kind, tmp_path, obs)
    for adata in (dense, other):
        bcv.tl.rank(adata, n_repeats=2, **options)
        bcv.tl.factorize(adata)
    assert other.uns["bcv"]["rank"] == 3
    np.testing.assert_allclose(other.uns["bcv"]["holdout_error"], dense.uns["bcv"]["holdout_error"], rtol=1e-7)
    np.testing.assert_allclose(other.obsm["X_bcv"], dense.obsm["X_bcv"], atol=1e-5)


def test_empty_rows_and_columns_and_single_missing_cells():
    X = planted((40, 12), 2, noise=0.2)
    X[3], X[:, 5] = np.nan, np.nan
    assert bcv.cross_validate(X, folds=(2, 2), n_repeats=4).rank == 2
    assert len(bcv.cross_validate(X[:10], folds=(10, 12), max_rank=4).holdout_error) == 9 * 11


@pytest.mark.parametrize("name", ["ipip50", "dospert", "upps"])
def test_a_few_gaps_in_a_real_questionnaire(data_dir, name):
    X = np.asarray(bcv.read(data_dir / "labelled" / "questionnaires" / f"{name}.h5ad").X, float)
    X = X[~np.isnan(X).any(axis=1)]
    ranks = [bcv.cross_validate(blanked(X, share)).rank for share in (0, 0.001, 0.03)]
    assert np.abs(np.diff(ranks)).max() <= 1
