"""Balanced hold-outs of a long matrix are scored on a part of it."""

import numpy as np
import pytest
from containers import contained
from reference import planted, planted_counts

import bcvomics as bcv
from bcvomics.core.aims.predict import curve as plan

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


@pytest.mark.parametrize("shape", [(6000, 40), (40, 6000)])
def test_a_part_gives_the_curve_of_the_whole(shape, monkeypatch):
    X = planted_counts(shape, 3)
    part = bcv.cross_validate(X, "nmf", max_rank=5)
    monkeypatch.setattr(plan, "subsampled", lambda job, is_linear: job)
    whole = bcv.cross_validate(X, "nmf", max_rank=5)
    assert ["sampled" in {notice.kind for notice in each.notices} for each in (part, whole)] == [True, False]
    assert part.rank == whole.rank == 3
    np.testing.assert_allclose(part.train_error, whole.train_error, rtol=1e-6)
    np.testing.assert_allclose(part.error, whole.error, rtol=0.1)


@pytest.mark.parametrize("shape", [(6000, 40), (40, 6000)])
def test_the_part_is_the_same_in_chunks(shape, tmp_path):
    X = planted_counts(shape, 3)
    curves = [bcv.cross_validate(each, "nmf", max_rank=4).error for each in (X, contained(X, "dask", tmp_path).X)]
    np.testing.assert_allclose(*curves, rtol=1e-6)


@pytest.mark.parametrize("option", [None, "whiten", "covariates", "groups"])
def test_pca_of_an_atlas_has_the_curve_of_the_whole(option, monkeypatch):
    batch, donor = np.arange(110_000) % 5, np.arange(110_000) // 10
    X = planted((len(batch), 12), 3) + (option == "covariates") * batch[:, None]
    options = {option: {"whiten": True, "covariates": batch.astype(str), "groups": donor}[option]} if option else {}
    options["n_repeats"] = 4
    part = bcv.cross_validate(X, **options)
    monkeypatch.setattr(plan, "subsampled", lambda job, is_linear: job)
    whole = bcv.cross_validate(X, **options)
    assert ["sampled" in {notice.kind for notice in each.notices} for each in (part, whole)] == [True, False]
    assert part.rank == whole.rank == 3
    np.testing.assert_allclose(part.train_error, whole.train_error, atol=1e-9)
    np.testing.assert_allclose(part.error, whole.error, rtol=0.02)
