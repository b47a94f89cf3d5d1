"""Containers, types, awkward data and wrong options."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from reference import planted, planted_counts
from scipy import sparse

import bcvomics as bcv

COUNTS = planted_counts((120, 50), 3, depth=8).clip(0, 127)
CONTAINERS = {
    "csr_matrix": sparse.csr_matrix,
    "csc_matrix": sparse.csc_matrix,
    "csc_array": sparse.csc_array,
    "coo_array": sparse.coo_array,
    "sparse int8": lambda X: sparse.csr_array(X.astype(np.int8)),
    "frame": pd.DataFrame,
    "nullable frame": lambda X: pd.DataFrame(X).astype("Int64"),
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "list": np.ndarray.tolist,
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    **{name: lambda X, name=name: X.astype(name) for name in ("int8", "uint8", "int16", "float16", "float32", ">f8")},
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_curve(route, container):
    expected = bcv.cross_validate(COUNTS, max_rank=6, n_repeats=2)
    result = bcv.cross_validate(CONTAINERS[container](COUNTS), max_rank=6, n_repeats=2)
    np.testing.assert_allclose(result.holdout_error, expected.holdout_error, rtol=1e-8)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_booleans_count_as_zero_and_one(container):
    marks = COUNTS > 4
    np.testing.assert_allclose(bcv.cross_validate(container(marks)).error, bcv.cross_validate(marks * 1.0).error)


def test_float32_with_a_large_mean_keeps_its_small_spread(route):
    X = (planted((200, 60), 3) + 1e4).astype(np.float32)
    expected = bcv.cross_validate(X.astype(float) - 1e4, max_rank=6)
    np.testing.assert_allclose(bcv.cross_validate(X, max_rank=6).error, expected.error, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"model": "nmf"}, {"folds": "speckled"}])
@pytest.mark.filterwarnings("ignore:The held-out error is least")
def test_unsorted_and_duplicate_entries_are_summed_and_left_as_they_were(options):
    tidy = sparse.csr_array(COUNTS)
    order = np.concatenate(
        [np.tile(np.arange(a, b)[::-1], 2) for a, b in zip(tidy.indptr, tidy.indptr[1:], strict=False)]
    )
    messy = sparse.csr_array((tidy.data[order] / 2, tidy.indices[order], 2 * tidy.indptr), shape=tidy.shape)
    for part in (messy.data, messy.indices, messy.indptr):
        part.flags.writeable = False
    results = [bcv.cross_validate(X, max_rank=5, n_repeats=2, **options) for X in (messy, COUNTS)]
    np.testing.assert_allclose(results[0].error, results[1].error, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"model": "nmf"}, {"rotate": True}, {"folds": "speckled"}])
@pytest.mark.filterwarnings("ignore:The held-out error is least")
def test_threads_never_change_the_answer(options, small_blocks):
    X = sparse.csr_array(planted_counts((1500, 150), 3))
    one, three = (bcv.cross_validate(X, max_rank=6, n_jobs=n, **options) for n in (1, 3))
    np.testing.assert_array_equal(one.holdout_error, three.holdout_error)


@pytest.mark.parametrize("random_state", [None, np.random.default_rng(5), 7])
def test_the_stored_seed_repeats_a_run(random_state):
    first = bcv.cross_validate(COUNTS, random_state=random_state)
    np.testing.assert_array_equal(
        bcv.cross_validate(COUNTS, random_state=first.params["random_state"]).error, first.error
    )
    assert not np.array_equal(bcv.cross_validate(COUNTS).error, first.error)


@pytest.mark.parametrize("container", [np.float32, sparse.csr_array])
@pytest.mark.parametrize(("noun", "summary"), [("sum", np.sum), ("mean", np.mean)])
def test_a_total_among_the_columns_is_named(container, noun, summary):
    X = np.insert(COUNTS.astype(float), 7, summary(COUNTS, axis=1), axis=1)
    with pytest.warns(bcv.BCVWarning, match=rf"The {noun} of all other columns .* \(7\)"):
        bcv.cross_validate(container(X), ranks=[2])


def test_a_total_of_the_observed_cells_is_named():
    X = np.where(np.random.default_rng(0).random(COUNTS.shape) < 0.1, np.nan, COUNTS)
    with pytest.warns(bcv.BCVWarning, match="The sum of all other columns"):
        bcv.cross_validate(np.column_stack((X, np.nansum(X, axis=1))), folds="speckled", ranks=[2])


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"model": "nmf"}, {"model": "nmf", "loss": "kl"}])
def test_constant_columns_and_empty_rows_are_kept_and_counted(options):
    X = COUNTS.copy()
    X[:, :4], X[:7] = 0, 0
    result = bcv.cross_validate(X, max_rank=6, n_repeats=4, **options)
    assert np.isfinite(result.holdout_error).all()
    assert 2 <= result.rank <= 4
    assert "7 of 120 rows" in str(result)
    assert "No variation in 4 columns" in str(result)


@pytest.mark.parametrize("value", [0.0, 0.1])
@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"rotate": True}, {"folds": "speckled"}])
def test_a_constant_matrix_says_that_nothing_varies(value, options):
    with pytest.warns(bcv.BCVWarning, match="Nothing varies"):
        assert bcv.cross_validate(np.full((30, 20), value), **options).rank == 0


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize("shape", [(2, 2), (2, 9), (9, 2), (3, 3), (4, 50)])
@pytest.mark.parametrize("model", ["pca", "svd", "nmf"])
def test_tiny_matrices_run(shape, model):
    X = np.abs(planted(shape, 1))
    extras = [{"loss": "kl"} if model == "nmf" else {"rotate": True}, *[{"folds": "speckled"}] * (X.size > 4)]
    for options in ({"n_repeats": 3}, {"folds": (2, 2)}, {"whiten": True, "n_repeats": 3}, *extras):
        result = bcv.cross_validate(X, model, **options)
        assert np.isfinite(result.error).all()
        assert result.rank in result.ranks


@pytest.mark.parametrize(
    ("X", "error", "message"),
    [
        (np.ones((1, 5)), ValueError, "at least 2 of each"),
        (np.ones((0, 5)), ValueError, "at least 2 of each"),
        (np.ones(5), ValueError, "2-D"),
        ([[1, 2], [3]], ValueError, "same length"),
        (np.ones((4, 4), complex), TypeError, "real numbers"),
        ("data.csv", TypeError, "bcv.read"),
        (pd.DataFrame({"a": [1, 2], "gene": ["x", "y"]}), TypeError, "not numeric: 'gene'"),
        (pd.DataFrame({"a": [1, 2], "b": [np.inf, -np.inf]}), ValueError, r"2 infinite values, in 1 column \('b'\)"),
        (np.full((4, 4), np.nan), ValueError, "Every value"),
        (np.full((4, 4), 1e200), ValueError, "Rescale"),
    ],
)
def test_bad_matrices_are_named(X, error, message):
    with pytest.raises(error, match=message):
        bcv.cross_validate(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "lda"}, "`model` must be one of 'pca'"),
        ({"rule": "best"}, "`rule` must be one of"),
        ({"residual": "simple"}, "'I', 'II' for model='pca'"),
        ({"loss": "kl"}, "cannot apply to model='pca'.*nmf"),
        ({"loss": "l1"}, "'frobenius' for model='pca'"),
        ({"max_rank": -1}, "at least 0"),
        ({"max_rank": 2.5}, "integer"),
        ({"max_rank": 49}, "the limit is 35"),
        ({"max_rank": 3, "ranks": [1]}, "not both"),
        ({"ranks": []}, "empty"),
        ({"ranks": 5}, "max_rank"),
        ({"ranks": [-1, 2]}, "at least 0"),
        ({"folds": 5}, r"pair such as \(2, 2\)"),
        ({"folds": (1, 2)}, "at least 2"),
        ({"folds": (2, 51)}, r"The limit is \(120, 50\)"),
        ({"n_repeats": 0}, "at least 1"),
        ({"n_jobs": 0}, "cannot be 0"),
        ({"whiten": "yes"}, "True or False"),
        ({"random_state": -1}, "must lie in"),
        ({"random_state": "a"}, "Generator"),
        ({"holdouts": []}, "empty"),
        ({"holdouts": 4}, "n_repeats"),
        ({"holdouts": [([0], [50])]}, "0..49"),
        ({"holdouts": [([0, 0], [1])]}, "repeat"),
        ({"holdouts": [([0.5], [1])]}, "integer positions"),
        ({"holdouts": [([], [1])]}, "at least one"),
        ({"holdouts": [([0], [1])], "folds": (2, 2)}, "replaces `folds`"),
        ({"folds": "speckled", "rotate": True}, "rotate=True"),
        ({"folds": "speckled", "residual": "II"}, "blocks"),
        ({"model": "nmf", "rotate": True}, "makes entries negative"),
        ({"model": "nmf", "loss": "kl", "residual": "simple"}, "undefined"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bcv.cross_validate(COUNTS, **options)


@pytest.mark.parametrize(
    ("folds", "message"), [((100_000, 2000), "200,000,000 hold-outs.*limit"), ((300, 300), "core-hours.*limit")]
)
def test_runs_that_would_take_days_are_refused(folds, message):
    with pytest.raises(ValueError, match=f'{message}.*folds="auto"'):
        bcv.cross_validate(sparse.csr_array((100_000, 2000)), folds=folds)


@pytest.mark.parametrize("options", [{}, {"model": "nmf"}, {"folds": "speckled"}])
def test_runs_that_would_not_fit_are_refused(monkeypatch, options):
    monkeypatch.setenv("BCVOMICS_MEMORY_GB", "0.01")
    with pytest.raises(ValueError, match=r"GB of memory, and the limit here is 0\.01 GB"):
        bcv.cross_validate(sparse.eye_array(20_000, 4000), max_rank=40, **options)


def test_progress_is_shown_only_when_wanted(capsys):
    bcv.cross_validate(COUNTS)
    assert capsys.readouterr() == ("", "")
    bcv.cross_validate(COUNTS, progress=True)
    assert "Scoring hold-outs" in capsys.readouterr().err


def test_the_result_is_frozen_and_keeps_names_as_text():
    result = bcv.cross_validate(pd.DataFrame(COUNTS).assign(**{"<script>": 1}), ranks=[5, 0, 2])
    assert result.to_frame().index.tolist() == [0, 2, 5]
    np.testing.assert_array_equal(result.to_frame()["error"], result.error)
    assert "<script>" in str(result)
    assert "&lt;script&gt;" in result._repr_html_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.rank = 1


def test_a_legacy_random_state_gives_a_seed_that_repeats_the_run():
    X = planted((40, 20), 2)
    first, second = (bcv.cross_validate(X, random_state=np.random.RandomState(3), n_repeats=4) for _ in range(2))
    again = bcv.cross_validate(X, random_state=first.params["random_state"], n_repeats=4)
    np.testing.assert_array_equal([second.error, again.error], [first.error, first.error])
