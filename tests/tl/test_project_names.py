"""New variables find the reference's under other names, and nothing doubtful is matched in silence."""

from functools import cache

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import bcvomics as bcv
from bcvomics.core.mutations import TYPES
from bcvomics.core.notices import collected

pytestmark = pytest.mark.filterwarnings("ignore:Variable names are not unique")
SYMBOLS = np.array([f"Gene{at}" for at in range(96)], dtype=object)
IDS = np.array([f"ENSG{at:011}" for at in range(96)], dtype=object)


def counts(names, **columns):
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(0, 1, (3, 96)) * np.where(np.arange(96) < 9, 400, 10)
    X = rng.poisson(rng.dirichlet([1] * 3, 60) @ profiles).astype(float)
    return ad.AnnData(X, var=pd.DataFrame(columns, pd.Index(names, dtype=object)))


@cache
def _fitted(aim):
    adata = counts(SYMBOLS)
    if aim == "detect":
        bcv.pp.recipe_counts(adata)
    with collected():
        bcv.tl.rank(adata, aim=aim, max_rank=3, n_jobs=1)
    bcv.tl.factorize(adata, rank=3)
    return adata


def reference(names=SYMBOLS, aim="sources", **columns):
    adata = _fitted(aim).copy()
    adata.var_names = pd.Index(names, dtype=object)
    adata.var = adata.var.assign(**columns)
    return adata


@pytest.mark.parametrize("aim", ["sources", "detect"])
@pytest.mark.parametrize(
    ("theirs", "their_columns", "names", "columns", "how"),
    [
        (SYMBOLS, {}, SYMBOLS, {"other": SYMBOLS[::-1]}, "name"),
        (SYMBOLS, {}, list(map(str.upper, SYMBOLS)), {}, "name, ignoring letter case"),
        (IDS + ".7", {}, IDS + ".12", {}, "name, ignoring letter case and Ensembl versions"),
        (TYPES, {}, [f"{each[2]}{each[4]}_{each[0]}.{each[6]}" for each in TYPES], {}, "name, across spellings"),
        (SYMBOLS, {}, IDS, {"symbol": pd.Categorical(SYMBOLS)}, "the new data's column 'symbol'"),
        (SYMBOLS, {"id": IDS}, IDS + ".2", {}, "the reference's column 'id', ignoring"),
    ],
)
def test_other_names_give_the_same_scores(theirs, their_columns, names, columns, how, aim):
    new, fit = counts(names, **columns)[:, np.roll(np.arange(96), 5)].copy(), reference(theirs, aim, **their_columns)
    bcv.tl.project(new, fit)
    np.testing.assert_allclose(new.obsm["X_bcv"], fit.obsm["X_bcv"], atol=1e-5)
    assert new.uns["bcv_projection"]["matched_by"].startswith(how)
    assert new.uns["bcv_projection"]["notices"] == "[]"


def test_names_that_differ_only_in_case_stay_apart_where_both_sides_have_them():
    names = np.r_[["cat", "Cat"], SYMBOLS[2:]]
    bcv.tl.project(new := counts(names)[:, ::-1].copy(), fit := reference(names))
    np.testing.assert_allclose(new.obsm["X_bcv"], fit.obsm["X_bcv"], atol=1e-6)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (counts(IDS, one=SYMBOLS, two=SYMBOLS[::-1]), "column 'one', or by .* 'two', and the two disagree"),
        (counts(["GENE0", "gene0", *SYMBOLS[2:]]), "'GENE0', 'gene0' would then be the same"),
    ],
)
def test_an_ambiguous_matching_is_refused(new, message):
    with pytest.raises(ValueError, match=message):
        bcv.tl.project(new, reference())


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
def test_a_repeated_name_is_named():
    with pytest.warns(bcv.BCVWarning, match=r"share a name \('Gene50'\)"):
        bcv.tl.project(counts([*SYMBOLS[:-1], "Gene50"]), reference())


def test_unnamed_columns_of_another_number_are_named():
    fit, X = reference(np.arange(96).astype(str)), counts(SYMBOLS).X
    bcv.tl.project(ad.AnnData(X), fit)
    with pytest.warns(bcv.BCVWarning, match="has 97 where the reference has 96"):
        bcv.tl.project(ad.AnnData(np.c_[X, X[:, 0]]), fit)


def test_a_panel_is_judged_by_its_share_of_the_counts():
    new, fit = counts(SYMBOLS), reference()
    with pytest.warns(bcv.BCVWarning, match=r"9 of the fit's 96 variables .* with [78]\d% of its weight"):
        panel = bcv.tl.project(new[:, :9].copy(), fit, copy=True)
    assert np.abs(panel.obsm["X_bcv"] - fit.obsm["X_bcv"]).mean() < 0.03
    with pytest.raises(ValueError, match="Only 40 of"):
        bcv.tl.project(new[:, 9:49].copy(), fit)


def test_a_panel_of_large_variables_is_not_taken_for_another_scale():
    fit = counts(SYMBOLS)
    with collected():
        bcv.tl.rank(fit, max_rank=3)
    bcv.tl.factorize(fit, rank=2)
    with collected() as said:
        bcv.tl.project(fit[:, :9].copy(), fit)
    assert [each.kind for each in said] == ["missing_variables"]
