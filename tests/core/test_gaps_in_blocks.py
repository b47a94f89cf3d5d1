import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from reference import GAP_PATTERNS, gaps_in_blocks, planted

import bcvomics as bcv

pytestmark = pytest.mark.filterwarnings("ignore:The matrix has .* missing values")


def blanked(pattern, shape, strength):
    rng = np.random.default_rng(1)
    X = strength * planted(shape, 3, noise=0) + rng.normal(size=shape) + rng.normal(0, 3, shape[1])
    return np.where(gaps_in_blocks(pattern, shape, rng), np.nan, X)


@pytest.mark.parametrize("pattern", GAP_PATTERNS)
@pytest.mark.parametrize("strength", [0.6, 10])
@pytest.mark.parametrize("aim", ["predict", "detect"])
@pytest.mark.parametrize("has_covariate", [False, True])
def test_the_planted_rank_is_kept(pattern, strength, aim, has_covariate):
    X, batch = blanked(pattern, (500, 45), strength), np.arange(500) % 2
    X = (X + has_covariate * np.outer(batch, np.arange(45) % 5)) * (np.geomspace(0.2, 5, 45) if aim == "detect" else 1)
    options = {"n_repeats": 8} if aim == "predict" and has_covariate else {}
    with pytest.warns(bcv.BCVWarning, match="gaps come in blocks"):
        assert (
            bcv.cross_validate(X, aim=aim, covariates=batch if has_covariate else None, n_jobs=1, **options).rank == 3
        )


@pytest.mark.parametrize("shape", [(40, 600), (150, 120)])
@pytest.mark.parametrize("aim", ["predict", "detect"])
def test_wide_and_square_matrices(shape, aim):
    assert bcv.cross_validate(blanked("panel", shape, 10), aim=aim).rank == 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("aim", ["predict", "detect"])
def test_a_booklet_design_in_every_container(kind, aim, tmp_path):
    X = blanked("booklets", (300, 36), 3)
    obs = pd.DataFrame({"booklet": pd.Categorical(np.isnan(X).argmax(axis=1))}).rename(index=str)
    adata = contained(X, kind, tmp_path, obs)
    for covariates in (None, "booklet"):
        # The dense matrix gets the default range and hold-outs. The others only have to be read correctly.
        few = {"n_repeats": 8} if covariates and aim == "predict" else {}
        if kind != "dense":
            few = {"max_rank": 6} | ({"n_repeats": 4} if aim == "predict" else {})
        bcv.tl.rank(adata, aim=aim, covariates=covariates, **few)
        assert adata.uns["bcv"]["rank"] == 3


def test_the_fit_recovers_what_was_not_measured(tmp_path):
    signal = 10 * planted((300, 36), 3, noise=0)
    gaps = gaps_in_blocks("booklets", signal.shape, rng := np.random.default_rng(2))
    adata = contained(np.where(gaps, np.nan, signal + rng.normal(size=signal.shape)), "dask", tmp_path)
    bcv.tl.rank(adata, aim="detect")
    bcv.tl.factorize(adata)
    fit = adata.obsm["X_bcv"] @ adata.varm["bcv_loadings"].T + adata.var["bcv_mean"].to_numpy()
    assert np.mean((fit - signal)[gaps] ** 2) < 0.4


def test_scattered_gaps_are_not_said_to_come_in_blocks():
    rng = np.random.default_rng(0)
    X = np.where(rng.random((400, 30)) < rng.uniform(0, 0.15, 30), np.nan, planted((400, 30), 3))
    assert "blocks" not in " ".join(bcv.cross_validate(X).notes)
