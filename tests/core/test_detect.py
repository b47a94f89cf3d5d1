from itertools import product

import anndata as ad
import numpy as np
import pytest
from containers import KINDS, contained
from reference import planted
from scipy.signal import lfilter

import bcvomics as bcv
from bcvomics.core import design
from bcvomics.core.curves import Bulk
from bcvomics.core.linalg import eigen
from bcvomics.core.models.svd import whole


def faint(shape, rank, strength, seed=0, correlation=0.0):
    """Equal components, at `strength` times the edge of unit noise, in columns of very different scales."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(length, max(rank, 1))))[0][:, :rank] for length in shape)
    noise = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=shape), axis=1)
    return (strength * np.sqrt(shape).sum() * left @ right.T + noise + 5) * np.exp(rng.normal(0, 0.7, shape[1]))


@pytest.mark.parametrize("shape", [(300, 300), (2000, 150), (100, 1500)])
def test_faint_components_are_counted(shape):
    result = bcv.cross_validate(faint(shape, 5, 0.85), aim="detect")
    assert (result.rank, result.notes) == (5, [])
    assert (result.params["aim"], result.params["whiten"], result.params["folds"]) == ("detect", True, [4, 4])


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_has_none(seed):
    with pytest.warns(bcv.BCVWarning, match="No component stands above the noise") as caught:
        assert bcv.cross_validate(faint((500, 80), 0, 0, seed), aim="detect").rank == 0
    assert len(caught) == 1


@pytest.mark.parametrize("correlation", [0.2, 0.5])
@pytest.mark.parametrize("shape", [(2000, 150), (20_000, 40)])
@pytest.mark.parametrize("options", [{}, {"max_rank": 24}])
def test_correlated_noise_does_not_run_away(shape, correlation, options):
    with pytest.warns(bcv.BCVWarning, match="noise is not independent") as caught:
        result = bcv.cross_validate(faint(shape, 3, 2.5, correlation=correlation), aim="detect", **options)
    assert (result.rank, len(caught)) == (3, 1)
    assert result.rank_min > 3


@pytest.mark.parametrize(("shape", "rank"), [((1200, 150), 60), ((60, 50), 14)])
def test_many_components_are_not_taken_for_noise(shape, rank):
    assert bcv.cross_validate(planted(shape, rank, noise=0.5), aim="detect").rank == rank


def test_the_width_of_independent_noise_is_marchenko_and_pasturs():
    rng = np.random.default_rng(0)
    for shape in [(60, 40), (400, 10), (20, 300)]:
        spectra = [np.linalg.svd(rng.normal(size=shape), compute_uv=False) ** 2 for _ in range(100)]
        assert sum(Bulk(values, shape).is_too_wide(0) for values in spectra) <= 1


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize(("strength", "n_holdouts"), [(1.5, 4), (0.7, 16)])
@pytest.mark.parametrize("has_gap", [False, True])
def test_a_large_matrix_gets_all_its_folds_if_a_component_is_marginal(strength, n_holdouts, has_gap, monkeypatch):
    monkeypatch.setattr(design, "_LARGE_CELLS", 0)
    X = faint((400, 300), 4, strength)
    X[0, 0] = np.nan if has_gap else X[0, 0]
    result = bcv.cross_validate(X, aim="detect")
    assert len(result.holdout_error) == n_holdouts
    if n_holdouts == 16:
        np.testing.assert_allclose(result.error, bcv.cross_validate(X, aim="detect", folds=(4, 4)).error, rtol=1e-9)


def test_rough_fits_give_the_exact_curve_as_far_as_the_components_go(monkeypatch):
    X = faint((900, 800), 5, 0.85)
    rough = bcv.cross_validate(X, aim="detect")
    monkeypatch.setattr(eigen, "suits_lanczos", lambda n, k: False)
    exact = bcv.cross_validate(X, aim="detect")
    assert rough.rank == exact.rank == 5
    np.testing.assert_allclose(rough.error[:6], exact.error[:6], rtol=1e-9)
    np.testing.assert_allclose(rough.error, exact.error, rtol=1e-3)


def test_rough_fits_reach_the_last_of_many_faint_components():
    assert bcv.cross_validate(faint((1000, 800), 40, 0.85), aim="detect").rank == 40


def test_a_spectrum_too_long_to_list_gives_the_same_answer(monkeypatch):
    X = faint((260, 240), 3, 2.5, correlation=0.6)
    monkeypatch.setattr(whole, "LARGEST_GRAM_SIDE", 100)
    monkeypatch.setattr(whole, "_LISTED_VALUES", (40,))
    with pytest.warns(bcv.BCVWarning, match="noise is not independent"):
        assert bcv.cross_validate(X, aim="detect").rank == 3


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize(("rank", "correlation"), [(0, 0), (8, 0), (25, 0), (4, 0.5)])
def test_the_list_of_a_long_spectrum_grows_as_far_as_it_must(rank, correlation, monkeypatch):
    monkeypatch.setattr(whole, "LARGEST_GRAM_SIDE", 100)
    result = bcv.cross_validate(faint((900, 850), rank, 2.0, correlation=correlation), aim="detect")
    assert result.rank == rank
    assert ("dependent_noise" in {notice.kind for notice in result.notices}) == bool(correlation)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_every_container_gives_the_same_curve_and_embedding(kind, tmp_path, small_blocks):
    X = np.maximum(planted((500, 40), 3) + 3, 0)
    dense, other = ad.AnnData(X), contained(X, kind, tmp_path)
    for adata in (dense, other):
        bcv.tl.rank(adata, aim="detect")
        bcv.tl.factorize(adata)
    np.testing.assert_allclose(other.uns["bcv"]["holdout_error"], dense.uns["bcv"]["holdout_error"], rtol=1e-7)
    np.testing.assert_allclose(other.obsm["X_bcv"], dense.obsm["X_bcv"], atol=1e-6)


def test_explicit_options_win_or_are_refused():
    X = planted((200, 60), 3)
    params = bcv.cross_validate(X, aim="detect", whiten=False, folds=(2, 3), ranks=[0, 3, 9]).params
    assert (params["whiten"], params["folds"], params["max_rank"]) == (False, [2, 3], 9)
    with pytest.raises(ValueError, match=r'aim="detect" cannot apply to model=.nmf'):
        bcv.cross_validate(np.abs(X), "nmf", aim="detect")


def test_the_default_points_here_at_rank_0_and_for_a_panel():
    with pytest.warns(bcv.BCVWarning, match='aim="detect"'):
        result = bcv.cross_validate(faint((3000, 60), 2, 0.6), whiten=True)
    assert bcv.cross_validate(faint((3000, 60), 2, 0.6), **result.notices[0].remedies[0]).rank == 2
    assert {"aim": "detect"} in [
        each for n in bcv.cross_validate(planted((3000, 60), 2)).notices for each in n.remedies
    ]


def test_scores_are_said_to_be_uncorrelated():
    X = planted((3000, 60), 4)
    u, s, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    with pytest.warns(bcv.BCVWarning, match="uncorrelated, as PCA scores are by construction.*Rank the genes"):
        bcv.tl.rank(ad.AnnData(X, obsm={"X_pca": (u * s)[:, :20].astype(np.float32)}), obsm="X_pca")


def test_a_nearly_null_direction_does_not_lengthen_the_range():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3)) @ rng.normal(size=(3, 200)) / 2 + rng.normal(size=(2000, 200))
    X -= 0.9 * X.mean(axis=1, keepdims=True)
    result = bcv.cross_validate(X, aim="detect")
    assert result.rank == 3
    assert result.ranks[-1] < 20


def replicated(n_groups, n_replicates, *, shared, effect=6.0):
    """A few arrays, in which a third of the genes differ between groups. With `shared`, genes share their noise."""
    rng, m, n = np.random.default_rng(0), n_groups * n_replicates, 3000
    noise = rng.normal(size=(m, n)) + shared * rng.normal(size=(m, 15)) @ rng.normal(size=(15, n)) / 4
    groups = effect * rng.normal(size=(n_groups, n)) * (rng.random(n) < 1 / 3)
    return 8 + groups[np.arange(m) % n_groups] + noise * np.exp(rng.normal(0, 0.5, n))


@pytest.mark.filterwarnings("ignore:With . rows there are too few")
@pytest.mark.parametrize(("design", "shared"), [((2, 2), False), *product([(2, 3), (3, 2), (4, 2)], [False, True])])
def test_a_few_replicated_groups(design, shared):
    assert bcv.cross_validate(replicated(*design, shared=shared), aim="detect").rank == design[0] - 1


@pytest.mark.parametrize("shared", [False, True])
def test_nothing_in_a_few_rows_is_not_said_to_be_nothing_for_sure(shared):
    with pytest.warns(bcv.BCVWarning) as caught:
        assert bcv.cross_validate(replicated(1, 6, shared=shared), aim="detect").rank == 0
    assert "With 6 rows there are too few to judge the noise" in str(caught[0].message)


def test_three_controls_and_three_treated(data_dir):
    with pytest.warns(bcv.BCVWarning, match="too few to judge"):
        assert bcv.cross_validate(bcv.read(data_dir / "labelled/bulk/GSE42872.h5ad").X, aim="detect").rank == 1


def test_a_count_below_the_curves_says_why_prediction_gives_more():
    with pytest.warns(bcv.BCVWarning, match=r"prediction may give more than 3.*factorize\(adata, rank=\d+\)"):
        bcv.cross_validate(faint((2000, 150), 3, 2.5, correlation=0.5), aim="detect")
