"""Ratings get the correlations of the traits behind them."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from containers import KINDS, contained
from planted_themes import BINARY, LIKERT, inventory, questionnaire

import bcvomics as bcv
from bcvomics.core.aims.scales.correlations import Answers, among_all
from bcvomics.core.engine import open_matrix
from bcvomics.core.options import check_options
from bcvomics.core.prepare.survey import Surveyed


def latent(X):
    options = check_options(aim="themes")
    data = Surveyed.of(*open_matrix(X), options.settings, options.workers, whiten=False)
    return among_all(Answers.of(data, options.workers, scored=True), options.workers).latent


def skewed(gaps=0.0):
    """Two items at the floor and two at the ceiling. Every pair's table has empty cells."""
    traits = questionnaire(1, n=600, per=4, cuts=None, spread=0)[0] + [-1.3, -0.9, 0.9, 1.3]
    X = np.digitize(traits, LIKERT).astype(float)
    X[np.random.default_rng(0).random(X.shape) < gaps] = np.nan
    return X


@pytest.mark.parametrize(
    ("gaps", "by_psych"),
    [
        (0.0, [0.465189, -0.486889, 0.481131, -0.488410, 0.514942, -0.521257]),
        (0.2, [0.469750, -0.463136, 0.427482, -0.439682, 0.536574, -0.478395]),
    ],
)
def test_they_are_those_of_psych_with_empty_cells_and_gaps(gaps, by_psych):
    """From psych 2.2.9: polychoric(correct=0), which is by maximum likelihood."""
    X = skewed(gaps)
    assert (pd.crosstab(X[:, 0], X[:, 3]) == 0).any(axis=None)
    np.testing.assert_allclose(latent(X)[np.triu_indices(4, 1)], by_psych, atol=0.01)


@pytest.mark.parametrize("rho", [-0.9, -0.4, 0.0, 0.3, 0.7, 0.95])
def test_every_kind_of_item_gives_the_correlation_of_its_trait(rho):
    traits = np.random.default_rng(0).multivariate_normal([0, 0], [[1, rho], [rho, 1]], 50_000)
    cuts = [BINARY, (0.7,), LIKERT, (0.3, 0.8, 1.5), np.linspace(-2, 1, 10)]
    X = np.column_stack([each for trait in traits.T for each in (trait, *(np.digitize(trait, at) for at in cuts))])
    found = latent(X)[:6, 6:]
    # Near 1, a table with an all but empty cell says little.
    np.testing.assert_allclose(found, rho, atol=0.03 if abs(rho) < 0.8 else 0.06)


def test_only_the_order_of_the_answers_matters():
    X = skewed(0.1)
    np.testing.assert_allclose(latent(np.exp(X) / 7), latent(X), atol=1e-9)
    signs = np.array([1, -1, 1, -1])
    np.testing.assert_allclose(latent(X * signs), latent(X) * np.outer(signs, signs), atol=1e-9)


def test_an_item_with_many_values_is_taken_as_it_is():
    X = np.round(4 * questionnaire(1, cuts=None)[0])
    np.testing.assert_allclose(latent(X), np.corrcoef(X.T), atol=1e-10)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("kind", KINDS)
def test_every_container_gives_the_same_curve(kind, tmp_path):
    X = inventory(2, seed=0, skew=1.2)[:300]
    bcv.tl.rank(adata := contained(X, kind, tmp_path), aim="themes", n_repeats=2)
    expected = bcv.cross_validate(X, aim="themes", n_repeats=2).error
    np.testing.assert_allclose(bcv.tl.result(adata).error, expected, atol=1e-5)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_floors_and_ceilings_are_no_scales(k):
    traits = questionnaire(k, per=16 // min(k, 2), cuts=None, seed=k)[0]
    X = np.digitize(traits + np.where(np.arange(traits.shape[1]) % 2, 1.8, -1.8), LIKERT).astype(float)
    result = bcv.cross_validate(X, aim="themes")
    assert (result.levels, result.params["measure"]) == ([k], "polychoric correlations")


def test_the_fit_of_ratings_is_that_of_psych():
    """From psych 2.2.9: fa(fm="pa", cor="poly", correct=0), and alpha, which is of the answers as they are."""
    bcv.tl.rank(adata := ad.AnnData(questionnaire(3, n=400, per=5)[0]), aim="themes")
    bcv.tl.factorize(adata)
    table = bcv.tl.scales(adata)
    whole = [table.attrs[name] for name in ("rmsr", "rmsea", "tli", "variance_explained")]
    assert whole == pytest.approx([0.0243975, 0.0385693, 0.9700186, 0.5041530], abs=0.002)
    assert sorted(table["alpha"]) == pytest.approx([0.789524, 0.8112717, 0.819201], rel=1e-6)
    assert table.attrs["correlations"] == "polychoric correlations"


def test_under_skip_logic_a_pair_has_the_thresholds_of_those_who_answered_both():
    X = questionnaire(2, n=3000, cuts=BINARY)[0]
    X[X[:, 0] + X[:, 1] <= np.median(X[:, 0] + X[:, 1]) - 0.1, 3:6] = np.nan
    X[::7, 8] = np.nan
    assert latent(X)[2, 3] == pytest.approx(latent(X[~np.isnan(X[:, 3])][:, [2, 3]])[0, 1], abs=1e-4)
