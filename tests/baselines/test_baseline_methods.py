"""Each method against its literal formula or a peer."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import hadamard
from sklearn.decomposition import PCA

import bcvomics as bcv
from bcvomics.baselines._from_matrix import held_out_error, random_groups, shuffled
from bcvomics.baselines._spectral import marchenko_pastur_median, threshold_over_median
from bcvomics.core.runtime.workers import Workers

SHAPES = [(60, 25), (25, 60), (40, 40)]


def graded(shape, seed):
    """Components that fade into the noise, so that a small error in a threshold changes the rank."""
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(shape[0], 12)), rng.normal(size=(12, shape[1]))
    return left * (1.5 * 0.78 ** np.arange(12)) @ right + rng.normal(size=shape) + 3


def with_values(values, rows=64):
    return hadamard(rows)[:, 1 : len(values) + 1] / np.sqrt(rows) * np.array(values, float)


def choice(X, method, model="pca", **options):
    return bcv.compare(X, model, methods=method, **options).loc[method, "rank"]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", ["pca", "svd"])
def test_bics_follow_equations_7_1_to_7_3(shape, model):
    (m, n), c = shape, np.sqrt(min(shape))
    penalties = [(m + n) / (m * n) * np.log(m * n / (m + n)), (m + n) / (m * n) * np.log(c**2), np.log(c**2) / c**2]
    for seed in range(5):
        X = graded(shape, seed)
        Y = X - X.mean(axis=0) * (model == "pca")
        u, s, vt = np.linalg.svd(Y, full_matrices=False)
        fit = np.array([np.log(np.sum((u[:, :k] * s[:k] @ vt[:k] - Y) ** 2)) for k in range(12)])
        table = bcv.compare(X, model, methods=["bic1", "bic2", "bic3"], max_rank=11)
        assert table["rank"].tolist() == [np.argmin(fit + np.arange(12) * penalty) for penalty in penalties]


@pytest.mark.parametrize("shape", [(60, 25), (26, 25), (300, 40), (30, 4)])
def test_minka_equals_scikit_learn(shape):
    noise = np.random.default_rng(0).normal(size=shape)
    for X in (noise, *(graded(shape, seed) for seed in range(8))):
        assert choice(X, "minka") == PCA(n_components="mle").fit(X).n_components_


def test_minka_says_when_it_would_prefer_rank_0():
    table = bcv.compare(np.random.default_rng(0).normal(size=(200, 20)), methods="minka")
    assert "Rank 0" in table.loc["minka", "note"]


def test_the_threshold_has_its_published_values():
    assert threshold_over_median(1.0) == pytest.approx(2.858, abs=1e-3)
    for ratio in (0.001, 0.05, 0.3, 0.7, 0.9999):
        cubic = 0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43
        assert threshold_over_median(ratio) == pytest.approx(cubic, abs=0.02)


def test_the_marchenko_pastur_median_is_that_of_noise():
    noise = np.random.default_rng(0).normal(size=(1000, 400))
    median = np.median(np.linalg.eigvalsh(noise.T @ noise / 1000))
    assert marchenko_pastur_median(0.4) == pytest.approx(median, rel=0.01)


@pytest.mark.parametrize("shape", SHAPES)
def test_threshold_rules_follow_their_definitions(shape):
    for seed in range(5):
        X = graded(shape, seed)
        p, longer = sorted((shape[0] - 1, shape[1]))
        variances = np.linalg.eigvalsh(np.cov(X.T))[::-1][:p]
        stick = [sum(1 / i for i in range(k, p + 1)) / p for k in range(1, p + 1)]
        values, table = np.sqrt(variances), bcv.compare(X, methods=["kaiser", "broken_stick", "gavish_donoho"])
        assert table["rank"].to_dict() == {
            "kaiser": np.sum(variances > variances.mean()),
            "broken_stick": list(variances / variances.sum() > stick).index(False),
            "gavish_donoho": np.sum(values > threshold_over_median(p / longer) * np.median(values)),
        }


def test_the_elbow_keeps_what_comes_before_the_bend():
    scree = [30, 24, 18, 12, *np.linspace(3, 2, 16)]
    assert choice(with_values(scree), "elbow") == 4
    assert choice(with_values([5000, *scree]), "elbow", "svd") == 5


def literal_eastment_krzanowski(X, row_groups, column_groups, top):
    u, _, vt = np.linalg.svd(X)
    errors = np.zeros(top + 1)
    for rows in row_groups:
        _, s_rows, right = np.linalg.svd(np.delete(X, rows, axis=0))
        for columns in column_groups:
            left, s_columns, _ = np.linalg.svd(np.delete(X, columns, axis=1))
            residual = X[np.ix_(rows, columns)]
            errors[0] += np.sum(residual**2)
            for k in range(top):
                term = np.sqrt(s_rows[k] * s_columns[k]) * np.outer(left[rows, k], right[k, columns])
                residual = residual - term * np.sign(np.mean(term * np.outer(u[rows, k], vt[k, columns])))
                errors[k + 1] += np.sum(residual**2)
    return errors / X.size


@pytest.mark.parametrize(
    ("shape", "folds"), [((12, 9), (12, 9)), ((9, 12), (9, 12)), ((17, 11), (4, 3)), ((11, 17), (2, 5))]
)
def test_eastment_krzanowski_follows_section_7_1(shape, folds):
    X, groups = graded(shape, 0), random_groups(shape, folds, np.random.default_rng(0))
    expected = literal_eastment_krzanowski(X, *groups, 5)
    np.testing.assert_allclose(held_out_error(X, *groups, 5, Workers(2)), expected, rtol=1e-8)


def test_eastment_krzanowski_runs_to_the_top_rank_and_gabriel_does_not():
    X = bcv.datasets.simulate("binary", shape=(30, 24), rank=4).X
    table = bcv.compare(X, "svd", methods=["eastment_krzanowski", "bcv"], folds=X.shape, rule="min")
    assert table.loc["eastment_krzanowski", "rank"] >= 11
    assert 4 <= table.loc["bcv", "rank"] <= 6


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_shuffle_keeps_each_columns_values_and_breaks_their_correlation(container):
    X = np.repeat(np.random.default_rng(0).poisson(0.7, (500, 1)), 4, axis=1) * np.arange(1.0, 5)
    result = shuffled(container(X), np.random.default_rng(1), flip_signs=False)
    assert sparse.issparse(result) == (container is sparse.csr_array)
    result = sparse.csr_array(result).toarray()
    np.testing.assert_array_equal(np.sort(result, axis=0), np.sort(X, axis=0))
    assert np.abs(np.corrcoef(result.T) - np.eye(4)).max() < 0.2


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_parallel_analysis_finds_a_planted_rank(container):
    X = container(bcv.datasets.simulate("binary", shape=(150, 60), rank=3, strength=3).X + 1)
    assert choice(X, "parallel_analysis") == 3
    assert choice(X, "parallel_analysis", whiten=True) == 3
    assert choice(X, "parallel_analysis", "svd") == 4


def test_parallel_analysis_rarely_finds_anything_in_noise():
    rng = np.random.default_rng(0)
    assert sum(choice(rng.normal(size=(30, 10)), "parallel_analysis") > 0 for _ in range(40)) <= 6


def test_bcv_and_wold_are_the_engine():
    X = graded((60, 25), 0)
    options = {"rule": "min", "random_state": 3, "max_rank": 8}
    assert choice(X, "wold", **options) == bcv.cross_validate(X, folds="speckled", **options).rank
    assert choice(X, "bcv", folds=(3, 2), **options) == bcv.cross_validate(X, folds=(3, 2), **options).rank
