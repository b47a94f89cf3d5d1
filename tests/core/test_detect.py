import anndata as ad
import numpy as np
import pytest
from containers import KINDS, contained
from reference import planted
from scipy.signal import lfilter

import bcvomics as bcv
from bcvomics.core.answer.bulk import Bulk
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


def test_a_spectrum_too_long_to_list_gives_the_same_answer(monkeypatch):
    X = faint((260, 240), 3, 2.5, correlation=0.6)
    monkeypatch.setattr(whole, "LARGEST_GRAM_SIDE", 100)
    monkeypatch.setattr(whole, "_LISTED_VALUES", 40)
    with pytest.warns(bcv.BCVWarning, match="noise is not independent"):
        assert bcv.cross_validate(X, aim="detect").rank == 3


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
