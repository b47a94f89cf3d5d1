"""The ranks that PCA and the SVD choose where the truth is known."""

import tracemalloc

import numpy as np
import pytest
from reference import cell_types, literal_errors, planted
from scipy import sparse, stats

import bcvomics as bcv
from bcvomics.core.models.svd import model as svd

pytestmark = pytest.mark.filterwarnings("ignore:The chosen rank is 0")

SPIKE, STRIPE, ARROW = np.zeros((3, 4, 4))
SPIKE[0, 0] = STRIPE[0] = ARROW[0] = ARROW[:, 0] = 1


@pytest.mark.parametrize("residual", ["I", "II"])
@pytest.mark.parametrize("rank", [1, 2, 7])
def test_lemma_1_an_exact_matrix_gives_its_rank(route, rank, residual):
    X = planted((90, 60), rank, noise=0)
    for model, matrix in (("svd", X), ("pca", X + np.arange(60))):
        result = bcv.cross_validate(matrix, model, folds=(2, 2), rule="min", residual=residual)
        assert result.rank == result.rank_1se == rank
        assert result.error[rank] < 1e-12 * result.error[0]


def test_an_exact_float32_matrix_gives_its_rank():
    assert bcv.cross_validate(planted((200, 90), 4, noise=0).astype(np.float32), rule="min").rank == 4


@pytest.mark.parametrize("X", [SPIKE, STRIPE, ARROW], ids=["spike", "stripe", "arrow"])
def test_the_corner_of_section_4s_exceptions_is_never_predicted(route, X):
    result = bcv.cross_validate(X, "svd", holdouts=[([0], [0])], max_rank=3)
    np.testing.assert_allclose(result.error, 1)


@pytest.mark.parametrize(("X", "rank"), [(SPIKE, 1), (STRIPE, 1), (ARROW, 2)], ids=["spike", "stripe", "arrow"])
def test_rotation_reveals_section_4s_exceptions(X, rank):
    assert bcv.cross_validate(X, "svd", folds=(4, 4), rule="min", rotate=True).rank == rank


@pytest.mark.filterwarnings("ignore:3 columns are unlike the rest")
@pytest.mark.parametrize("model", ["svd", "pca"])
@pytest.mark.parametrize("shape", [(200, 150), (3000, 120), (40, 2500), (121, 120)])
def test_spikes_in_noise_are_found_only_after_rotation(model, shape):
    X = planted(shape, 0)
    X[[3, 10, 20], [5, 50, 99]] += 4 * np.sqrt(sum(shape))
    assert bcv.cross_validate(X, model).rank == 0
    assert bcv.cross_validate(X, model, rotate=True).rank == 3


def test_spikes_are_found_when_both_sides_are_too_large_for_a_spectrum(monkeypatch):
    X = planted((500, 400), 0)
    X[[3, 10, 20], [5, 50, 99]] += 120
    exact = bcv.cross_validate(X, rotate=True, max_rank=8)
    monkeypatch.setattr(svd, "LARGEST_GRAM_SIDE", 100)
    mixed = bcv.cross_validate(sparse.csr_array(X), rotate=True, max_rank=8)
    assert mixed.rank == 3
    assert not np.allclose(mixed.error, exact.error, rtol=1e-9)
    np.testing.assert_allclose(mixed.error, exact.error, rtol=0.03)


@pytest.mark.parametrize("shape", [(60, 8), (8, 60)])
def test_rotation_has_the_distribution_of_an_explicit_one(shape):
    X, rng = planted(shape, 2), np.random.default_rng(0)
    options = {"holdouts": [(range(shape[0] // 2), range(shape[1] // 2))], "ranks": [0, 2], "n_jobs": 1}
    with pytest.warns(bcv.BCVWarning, match="largest rank"):
        ours = [bcv.cross_validate(X, "svd", rotate=True, random_state=seed, **options).error for seed in range(200)]
    rotated = (
        stats.ortho_group.rvs(shape[0], random_state=rng) @ X @ stats.ortho_group.rvs(shape[1], random_state=rng)
        for _ in ours
    )
    explicit = [literal_errors(each, options["holdouts"], options["ranks"])[0][0] for each in rotated]
    assert stats.ks_2samp(ours, explicit).pvalue.min() > 0.001


def test_rotation_of_100000_sparse_rows_needs_less_memory_than_their_dense_form():
    X = sparse.random_array((100_000, 300), density=0.02, format="lil", rng=0)
    X[[5, 77], [3, 200]] = 150
    X = X.tocsr()
    tracemalloc.start()
    result = bcv.cross_validate(X, rotate=True, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.rank == 2
    assert peak < 8 * np.prod(X.shape) / 2


@pytest.mark.parametrize("shape", [(100, 100), (2000, 60), (40, 1500)])
@pytest.mark.parametrize("options", [{}, {"model": "svd", "folds": (2, 2), "rule": "min"}, {"rotate": True}])
def test_pure_noise_gives_zero(shape, options):
    with pytest.warns(bcv.BCVWarning, match="rank is 0.*n_pcs"):
        assert bcv.cross_validate(planted(shape, 0), **options).rank == 0


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"rotate": True}])
def test_pca_ignores_a_huge_offset(route, container, options):
    X = planted((300, 60), 3)
    plain, offset = (bcv.cross_validate(container(each), max_rank=10, n_repeats=2, **options) for each in (X, X + 1e8))
    assert plain.rank == offset.rank == 3
    np.testing.assert_allclose(offset.error, plain.error, rtol=1e-6)


def test_the_svd_sees_small_components_beside_a_huge_mean():
    assert bcv.cross_validate(planted((900, 300), 3) + 1e8, "svd", max_rank=10).rank == 4


@pytest.mark.parametrize("n_cells", [2000, 10_000, 60_000])
def test_a_planted_rank_does_not_drift_with_the_number_of_cells(n_cells):
    assert bcv.cross_validate(cell_types(n_cells, 600, 12)).rank == 11


def test_the_default_range_grows_past_a_high_rank():
    result = bcv.cross_validate(planted((700, 600), 70))
    assert (result.rank, result.ranks[-1]) == (70, 100)


def test_a_minimum_at_the_edge_says_what_to_do():
    with pytest.warns(bcv.BCVWarning, match="least at 4, the largest rank tried.*Raise max_rank") as caught:
        result = bcv.cross_validate(planted((200, 100), 9), max_rank=4)
    assert caught[0].filename == __file__
    assert "largest rank tried" in " ".join(str(result).split())


@pytest.mark.parametrize("n_strong", [0, 3])
def test_a_knee_that_moves_with_the_range_is_reported(n_strong):
    rng = np.random.default_rng(0)
    sizes = np.where(np.arange(60) < n_strong, 30, np.arange(1, 61) ** -0.6)
    X = rng.normal(size=(400, 60)) * sizes @ rng.normal(size=(60, 300)) + 0.1 * rng.normal(size=(400, 300))
    with pytest.warns(bcv.BCVWarning, match="largest rank tried"):
        result = bcv.cross_validate(X, "svd", max_rank=40)
    legend = bcv.pl.rank(result, show=False).get_legend_handles_labels()[1]
    assert ("The knee depends on the range tried" in repr(result)) == (n_strong == 0)
    assert (f"knee: {result.rank_knee} (depends on the range)" in legend) == (n_strong == 0)
