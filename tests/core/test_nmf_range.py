"""NMF with no options: how far the range goes, and how many hold-outs there are."""

import anndata as ad
import dask.array as da
import numpy as np
import pytest
from planted_sources import tissues
from reference import planted_counts
from scipy import sparse

import bcvomics as bcv
from bcvomics.core.models.nmf import frobenius
from bcvomics.core.models.nmf.model import repeats

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


@pytest.mark.parametrize("container", [np.asarray, da.from_array])
def test_the_range_goes_on_without_fitting_a_rank_twice(container, monkeypatch):
    X, fitted, refine = planted_counts((300, 240), 12, depth=8), [], frobenius.refine
    monkeypatch.setattr(frobenius, "refine", lambda *each: fitted.append(len(each[2])) or refine(*each))
    result = bcv.cross_validate(container(X), "nmf", n_repeats=3)
    assert result.rank == 12
    assert result.ranks[-1] < 20
    assert set(np.bincount(fitted)[1:]) == {3}
    at_once = bcv.cross_validate(X, "nmf", n_repeats=3, ranks=result.ranks)
    np.testing.assert_allclose(result.holdout_error, at_once.holdout_error, rtol=1e-9)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("loss", ["frobenius", "kl"])
def test_the_range_ends_at_the_same_rank_in_any_container_on_any_threads(loss):
    X = planted_counts((200, 90), 2, depth=3)
    first, *others = (
        bcv.cross_validate(each, "nmf", loss=loss, n_jobs=n_jobs, n_repeats=6)
        for each, n_jobs in ((X, 1), (X, 3), (sparse.csc_array(X), 1), (da.from_array(X, 50), 2))
    )
    assert first.rank == 2
    assert first.ranks[-1] < 10
    for other in others:
        np.testing.assert_allclose(other.holdout_error, first.holdout_error, rtol=1e-7)


def test_a_range_that_was_asked_for_is_scored_whole():
    assert bcv.cross_validate(planted_counts((200, 90), 2), "nmf", max_rank=10, n_repeats=4).ranks[-1] == 10


def test_a_larger_matrix_never_gets_much_less_work():
    sides = np.unique(np.geomspace(10, 10_000, 200).astype(int))
    work = np.array([repeats((side, side)) * side**2 for side in sides])
    assert (work >= 0.8 * np.maximum.accumulate(work)).all()


@pytest.mark.parametrize("rank", [3, 7])
@pytest.mark.parametrize("draw", ["rounded", "poisson"])
def test_signatures_are_counted_with_and_without_counting_noise(rank, draw):
    rng = np.random.default_rng(0)
    exposures = rng.lognormal(7, 1.2, (200, rank)) * (rng.random((200, rank)) < 0.7)
    mean = exposures @ rng.dirichlet(np.full(96, 0.5), rank)
    result = bcv.cross_validate(np.rint(mean) if draw == "rounded" else rng.poisson(mean), "nmf", loss="kl")
    assert result.rank == rank
    assert "not_settled" not in [notice.kind for notice in result.notices]


@pytest.mark.parametrize(("name", "expected", "slack"), [("synsig5", 5, 0), ("synsig10", 10, 1)])
def test_synthetic_catalogues_give_their_number_of_signatures(data_dir, name, expected, slack):
    result = bcv.cross_validate(ad.read_h5ad(data_dir / "labelled/signatures" / f"{name}.h5ad").X, "nmf", loss="kl")
    assert abs(result.rank - expected) <= slack
    assert result.converged.all()


@pytest.mark.parametrize(("loss", "overshoots"), [("frobenius", "rank"), ("kl", "rank_min")])
def test_a_rank_that_is_not_settled_points_to_the_sources(loss, overshoots):
    X = tissues(3, seed=0, n_genes=1000)[0]
    result = bcv.cross_validate(X, "nmf", loss=loss, max_rank=20, n_repeats=4)
    (notice,) = (each for each in result.notices if each.kind == "not_settled")
    assert notice.urgent
    assert getattr(result, overshoots) > 5
    assert bcv.cross_validate(X, "nmf", loss=loss, **notice.remedies[0]).rank == 3
