import anndata as ad
import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from reference import partition, planted, truncated

import bcvomics as bcv
from bcvomics.core.covariates import encode
from bcvomics.core.linalg import effects

DESIGNS = ["pairs", "4 batches", "12 batches", "numeric", "pairs, treatment and age"]


def study(design, shape, rank=3, seed=0):
    """Planted data with large effects of the design, and its covariates."""
    rng, (m, n) = np.random.default_rng(seed), shape
    columns = {
        "pairs": {"donor": np.arange(m) // 2},
        "4 batches": {"batch": np.arange(m) % 4},
        "12 batches": {"batch": np.arange(m) % 12},
        "numeric": {},
        "pairs, treatment and age": {"donor": np.arange(m) // 2, "treated": np.arange(m) % 2},
    }[design]
    frame = pd.DataFrame({name: pd.Categorical(codes) for name, codes in columns.items()}, [f"s{i}" for i in range(m)])
    X = planted(shape, rank, seed) + sum(3 * rng.normal(size=(codes.max() + 1, n))[codes] for codes in columns.values())
    if design in ("numeric", "pairs, treatment and age"):
        frame["age"] = rng.normal(50, 10, m)
        X += np.outer(frame["age"], rng.normal(0, 0.3, n))
    return X, frame


def dummies(frame):
    return np.column_stack((np.ones(len(frame)), pd.get_dummies(frame).to_numpy(float)))


def literal_errors(X, frame, holdouts, ranks):
    errors, design = [], dummies(frame)
    for rows, columns in holdouts:
        fitted = np.linalg.lstsq(np.delete(design, rows, axis=0), np.delete(X, rows, axis=0), rcond=None)[0]
        a, b, c, d = partition(X - design @ fitted, rows, columns)
        errors.append([np.mean((a - b @ np.linalg.pinv(truncated(d, k), rtol=1e-11) @ c) ** 2) for k in ranks])
    return errors


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("shape", [(24, 600), (96, 300), (1500, 60)])
@pytest.mark.parametrize("aim", ["predict", "detect"])
def test_a_planted_rank_is_found_beside_the_design(design, shape, aim):
    X, frame = study(design, shape)
    result = bcv.cross_validate(X, aim=aim, covariates=frame, n_repeats=8 if aim == "predict" else None)
    assert (result.rank, result.params["covariates"]) == (3, list(frame))


@pytest.mark.parametrize("options", [{"rotate": True}, {"folds": (2, 2)}, {"model": "svd"}])
@pytest.mark.parametrize("shape", [(48, 300), (400, 40)])
def test_other_options_take_covariates(options, shape):
    X, frame = study("pairs", shape)
    assert bcv.cross_validate(X, covariates=frame, n_repeats=4, **options).rank == 3


@pytest.mark.parametrize("design", ["pairs", "12 batches"])
def test_long_data_is_whitened_beyond_its_sample(design, monkeypatch):
    monkeypatch.setattr("bcvomics.core.prepare.whitening.sample_size", lambda shape: 400)
    X, frame = study(design, (2400, 50))
    assert bcv.cross_validate(X * np.geomspace(1, 30, 50), aim="detect", covariates=frame).rank == 3


def some_holdouts():
    rng = np.random.default_rng(1)
    return [
        (rng.choice(np.arange(12, 240), size, replace=False), rng.choice(30, 11, replace=False))
        for size in (20, 110, 200)
    ]


def test_every_route_matches_the_literal_formula(route):
    X, frame = study("12 batches", (240, 30))
    frame["age"] = np.random.default_rng(0).normal(size=240)
    result = bcv.cross_validate(X, covariates=frame, holdouts=some_holdouts(), max_rank=6)
    np.testing.assert_allclose(result.holdout_error, literal_errors(X, frame, some_holdouts(), range(7)), rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_every_container_matches_it_and_gives_the_residuals_factors(kind, tmp_path, small_blocks):
    X, frame = study("4 batches", (240, 30))
    X[np.abs(X) < 2] = 0
    adata = contained(X, kind, tmp_path, frame)
    bcv.tl.rank(adata, covariates="batch", holdouts=some_holdouts(), max_rank=6, rule="knee")
    np.testing.assert_allclose(
        adata.uns["bcv"]["holdout_error"], literal_errors(X, frame, some_holdouts(), range(7)), 1e-9
    )
    bcv.tl.factorize(adata, rank=3)
    residual = X - dummies(frame) @ np.linalg.lstsq(dummies(frame), X, rcond=None)[0]
    np.testing.assert_allclose(adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T, truncated(residual, 3), atol=1e-8)
    np.testing.assert_allclose(adata.var["bcv_mean"], X.mean(axis=0), atol=1e-10)


def test_collinear_covariates_change_nothing():
    X, frame = study("12 batches", (120, 80))
    more = frame.assign(
        site=(frame["batch"].astype(int) % 3).astype(str), same=1.5, dose=frame["batch"].astype(int) * 0.5
    )
    plain, result = (bcv.cross_validate(X, covariates=each, n_repeats=4) for each in (frame, more))
    np.testing.assert_allclose(result.error, plain.error)
    assert [each.concerns for each in result.notices if each.kind == "covariates"] == [("site", "same", "dose")]


@pytest.mark.parametrize("seed", range(5))
def test_the_anchors_determine_every_effect(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(40, size=3000).astype(str), "b": rng.geometric(0.6, 3000).astype(str)})
    design = encode(frame.assign(rare=np.arange(3000) == 2999, age=rng.normal(size=3000))).design
    rows = effects.spanning_rows(design, rng)
    assert len(rows) == np.linalg.matrix_rank(design[rows].toarray()) == np.linalg.matrix_rank(design.toarray())


def test_an_array_of_dummies_is_as_good_as_the_labels():
    X, frame = study("12 batches", (48, 300))
    assert bcv.cross_validate(X, covariates=dummies(frame), n_repeats=8).rank == 3


@pytest.mark.parametrize(
    ("covariates", "options", "message"),
    [
        (["gap"], {}, "'gap' is missing or infinite in 1 row.*'s3'.*mask_obs"),
        (["name"], {}, "leaves nothing to fit"),
        (["bach"], {}, "not a column of .obs.*'batch'"),
        (["batch"], {"model": "nmf"}, "negative values"),
        (["batch"], {"folds": "speckled"}, 'folds="auto"'),
    ],
)
def test_refusals(covariates, options, message):
    X, frame = study("4 batches", (24, 50))
    adata = ad.AnnData(np.abs(X), obs=frame.assign(name=frame.index, gap=frame["batch"].mask(frame.index == "s3")))
    with pytest.raises(ValueError, match=message):
        bcv.tl.rank(adata, covariates=covariates, **options)
    assert not adata.uns


@pytest.mark.parametrize("name", ["mixology_3cl_2protocols", "kang_muscat"])
def test_no_component_of_real_cells_is_left_to_the_batch(data_dir, name):
    adata = ad.read_h5ad(data_dir / "labelled" / "cells" / f"{name}.h5ad")
    bcv.pp.recipe_counts(adata)
    bcv.tl.rank(adata, key_added="plain")
    bcv.tl.rank(adata, covariates=["batch"])
    assert bcv.tl.components(adata, "batch", key="plain")["r2_batch"].max() > 0.5
    assert bcv.tl.components(adata, "batch")["r2_batch"].max() < 0.01
