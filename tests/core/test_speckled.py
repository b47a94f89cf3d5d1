"""Scattered hold-outs and missing values."""

import numpy as np
import pandas as pd
import pytest
from reference import planted, planted_counts
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.models import masked
from bcvomics.core.models.masked import UNOBSERVED, MaskedMatrix, converge


def load(folder, *names):
    return (np.loadtxt(folder / f"{name}.csv", delimiter=",") for name in names)


def with_holes(X, share=0.2):
    return np.where(np.random.default_rng(9).random(X.shape) < share, np.nan, X)


@pytest.mark.parametrize("case", ["w1_50x40", "w2_poisson_60x45"])
def test_matches_rs_wold_given_its_folds_and_settings(reference_dir, case):
    X, sets, expected = load(reference_dir / case, "x", "sets", "msep")
    settings = pd.read_csv(reference_dir / "wold_cases.csv", index_col="case").loc[case]
    for fold, errors in enumerate(expected, 1):
        cells = MaskedMatrix(X, sets.astype(np.uint8), fold, np.ones(len(X)))
        fits = [converge(cells, cells.column_means, k, settings.tol, settings.maxiter) for k in range(len(errors))]
        np.testing.assert_allclose([fit.held / cells.n_held for fit in fits], errors, rtol=1e-9)
    assert bcv.cross_validate(X, "svd", folds="speckled", max_rank=8, rule="min").rank == settings.rank_best


@pytest.mark.parametrize("case", ["i1_50x40", "i2_poisson_60x45"])
def test_matches_rs_imputation(reference_dir, case):
    X, expected = load(reference_dir / case, "x", "completed")
    settings = pd.read_csv(reference_dir / "impute_cases.csv", index_col="case").loc[case]
    cells = MaskedMatrix(X, np.where(np.isnan(X), UNOBSERVED, 0).astype(np.uint8), 1, np.ones(len(X)))
    fit = converge(cells, cells.column_means, int(settings.k), settings.tol, settings.maxiter)
    np.testing.assert_allclose(
        np.where(np.isnan(X), fit.product.left @ fit.product.right, X), expected, rtol=1e-9, atol=1e-12
    )
    assert (fit.rounds, fit.train) == (settings["iter"], pytest.approx(settings.rss, rel=1e-9))


def test_labels_cover_the_observed_cells_evenly():
    X = with_holes(planted((40, 23), 1), 0.5)
    labels = masked.draw_labels(X, np.random.default_rng(0))
    np.testing.assert_array_equal(labels == UNOBSERVED, np.isnan(X))
    by_row = np.array([(labels == fold).sum(axis=1) for fold in range(5)])
    assert np.ptp(by_row, axis=0).max() == 1
    assert np.ptp(by_row.sum(axis=1)) <= 1


@pytest.mark.parametrize("shape", [(60, 50), (400, 120), (80, 900)])
@pytest.mark.parametrize("options", [{}, {"model": "svd"}, {"whiten": True}])
def test_a_planted_rank_survives_a_fifth_missing(shape, options):
    X = with_holes(planted(shape, 4) + (1e6 if "model" not in options else 0))
    with pytest.warns(bcv.BCVWarning, match=f"{np.isnan(X).sum():,} missing values") as caught:
        result = bcv.cross_validate(X, max_rank=7, **options)
    assert len(caught) == 1
    assert (result.rank, result.params["folds"]) == (4, "speckled")


@pytest.mark.parametrize("options", [{}, {"loss": "kl"}, {"whiten": True}])
def test_nmf_finds_a_planted_rank_with_a_fifth_missing(options):
    X = with_holes(planted_counts((200, 120), 3, depth=2))
    assert bcv.cross_validate(X, "nmf", folds="speckled", max_rank=6, **options).rank == 3


def test_whitening_finds_the_rank_under_uneven_noise_with_holes():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(400, 150)) * np.exp(rng.normal(0, 0.9, 150)) * np.exp(rng.normal(0, 0.4, (400, 1)))
    X = with_holes(0.4 * planted((400, 150), 4, noise=0) + noise)
    assert bcv.cross_validate(X, folds="speckled", max_rank=7, whiten=True).rank == 4


def test_only_observed_cells_are_scored():
    X = with_holes(planted((50, 30), 2) + 3, 0.4)
    result = bcv.cross_validate(X, "svd", folds="speckled", ranks=[0], n_repeats=2)
    assert result.error[0] == pytest.approx(np.nanmean(X**2))
    assert len(result.holdout_error) == 10


@pytest.mark.parametrize("options", [{}, {"model": "nmf"}, {"whiten": True}])
def test_sparse_and_masked_arrays_give_the_dense_curve(options):
    X = with_holes(planted_counts((200, 90), 3), 0.05)
    X[3], X[:, 5] = np.nan, np.nan
    forms = (X, sparse.csr_array(X), np.ma.masked_invalid(X))
    first, *others = (bcv.cross_validate(each, folds="speckled", max_rank=5, **options).error for each in forms)
    np.testing.assert_allclose(others, [first, first], rtol=1e-7)


@pytest.mark.parametrize("options", [{"rotate": True}, {"residual": "II"}, {"model": "kmeans", "folds": (2, 2)}])
def test_what_needs_every_cell_refuses_missing_values(options):
    frame = pd.DataFrame(planted((20, 3), 1), columns=["a", "b", "c"])
    frame.loc[4, "b"] = np.nan
    with pytest.raises(ValueError, match=r"""1 missing values.*\('b'\).*folds="speckled\""""):
        bcv.cross_validate(frame, **options)


@pytest.mark.parametrize(
    ("path", "n_missing"), [("testing/items_pisa12_us_math.csv.gz", ""), ("formats/GSE51280_series_matrix.txt.gz", 29)]
)
def test_real_data_with_missing_values_runs(data_dir, path, n_missing):
    adata = bcv.read(data_dir / path)[:1000].copy()
    with pytest.warns(bcv.BCVWarning, match=f"{n_missing} missing values") as caught:
        bcv.tl.rank(adata)
    assert len(caught) == 1
    assert 0 < adata.uns["bcv"]["rank"] < adata.uns["bcv"]["ranks"][-1]
