"""Raw new data is prepared as the reference was, with the reference's constants."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from containers import contained
from planted_themes import corpus
from scipy import sparse

import bcvomics as bcv

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
WORDS = [line.split() for line in ("wings flowing drag lift jets air", "blood cells veins lung bones skin")]


def counts(n=160, p=80):
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(rng.normal(size=(n, 3)) @ rng.normal(0, 0.4, (3, p)) + rng.normal(2, 0.4, (n, 1)))) * 1.0


def answers():
    rng = np.random.default_rng(0)
    right = rng.normal(size=(160, 1)) + rng.normal(size=(160, 12)) > 0
    return np.where(rng.random(right.shape) < 0.03, "", np.where(right, list("ABC" * 4), "D")).astype(object)


RECIPES = {
    "counts": (counts, bcv.pp.recipe_counts),
    "sparse counts": (lambda: sparse.csr_matrix(counts()), lambda adata: bcv.pp.recipe_counts(adata, n_top_genes=40)),
    "counts then whiten": (counts, lambda adata: (bcv.pp.recipe_counts(adata), bcv.pp.whiten(adata))),
    "microarray": (lambda: (counts() + np.random.default_rng(1).random((160, 80))) * 50, bcv.pp.recipe_microarray),
    "interaction": (counts, bcv.pp.recipe_interaction),
    "letters": (answers, lambda adata: bcv.pp.recipe_responses(adata, key=list("ABC" * 4))),
    "letters with gaps": (answers, lambda adata: bcv.pp.recipe_responses(adata, key=list("ABC" * 4), unanswered="nan")),
    "tfidf": (lambda: corpus(3, n=160)[0], lambda adata: bcv.text.tfidf(adata, sublinear=True)),
}


def prepared(name, **options):
    make, recipe = RECIPES[name]
    recipe(reference := ad.AnnData(make()))
    bcv.tl.rank(reference, max_rank=4, n_repeats=2, **options)
    bcv.tl.factorize(reference, rank=2)
    return reference


def assert_same(scores, expected, tolerance=1e-5):
    np.testing.assert_allclose(scores, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("name", RECIPES)
def test_a_few_raw_rows_get_the_scores_that_they_had(name, tmp_path):
    with ad.settings.override(allow_write_nullable_strings=True):
        prepared(name).write_h5ad(tmp_path / "fit.h5ad")
    reference, new = ad.read_h5ad(tmp_path / "fit.h5ad"), ad.AnnData(RECIPES[name][0]())[5:8, ::-1].copy()
    before = new.X.copy()
    bcv.tl.project(new, reference)
    assert_same(new.obsm["X_bcv"], reference.obsm["X_bcv"][5:8])
    assert not (before != new.X).sum()
    assert "bcv_recipe" not in new.uns
    assert_same(bcv.tl.project(reference[5:8], reference, copy=True).obsm["X_bcv"], new.obsm["X_bcv"])


@pytest.mark.parametrize("kind", ["backed csr", "backed csc", "dask"])
def test_raw_counts_on_disk_get_the_recipe(kind, tmp_path, small_blocks):
    reference, new = prepared("sparse counts", aim="detect"), contained(counts(), kind, tmp_path)
    bcv.tl.project(new, reference)
    assert_same(new.obsm["X_bcv"], reference.obsm["X_bcv"])


def test_genes_that_are_absent_do_not_inflate_the_others():
    reference, new = prepared("counts"), ad.AnnData(counts())[:, 30:].copy()
    bcv.tl.project(new, reference)
    assert np.linalg.norm(new.obsm["X_bcv"] - reference.obsm["X_bcv"]) < 0.25 * np.linalg.norm(reference.obsm["X_bcv"])


def test_logged_values_are_not_logged_again():
    with pytest.raises(ValueError, match="must be raw counts"):
        bcv.tl.project(ad.AnnData(np.log1p(counts())), prepared("counts"))


def test_data_that_took_the_recipe_on_its_own_is_told_what_to_do():
    reference, new = prepared("counts"), ad.AnnData(counts()[:20])
    bcv.pp.recipe_counts(new)
    with pytest.warns(bcv.BCVWarning, match="on its own") as caught:
        bcv.tl.project(new, reference)
    exec(str(caught[0].message).split("as in ")[1].rstrip("."))
    bcv.tl.project(new, reference)
    assert_same(new.obsm["X_bcv"], reference.obsm["X_bcv"][:20])


def documents(n=60, seed=0):
    rng = np.random.default_rng(seed)
    return [" ".join([*rng.choice(WORDS[row % 2], 12), "the", "plain"]) for row in range(n)]


@pytest.mark.parametrize("options", [{}, {"tfidf": True}, {"stemmer": None, "stop_words": ["air"], "min_df": 5}])
def test_documents_are_counted_like_the_reference(options, tmp_path):
    with ad.settings.override(allow_write_nullable_strings=True):
        bcv.text.vectorize(documents(), **options).write_h5ad(tmp_path / "fit.h5ad")
    reference = ad.read_h5ad(tmp_path / "fit.h5ad")
    new = bcv.text.vectorize([documents()[3] + " zebra", "zebra"], like=reference)
    assert new.var_names.equals(reference.var_names)
    assert set(new.layers) == set(reference.layers)
    np.testing.assert_allclose(new.X.toarray(), [reference.X[3].toarray()[0], np.zeros(new.n_vars)], rtol=1e-6)


def test_new_documents_get_their_topics_and_one_without_known_words_gets_none():
    reference = bcv.text.vectorize(documents())
    bcv.tl.rank(reference, model="nmf", aim="themes")
    bcv.tl.factorize(reference)
    new = bcv.text.vectorize(["a wing flows", "one cell in a vein", "zebra"], like=reference)
    bcv.tl.project(new, reference)
    assert new.obs["bcv_theme"][:2].tolist() == reference.obs["bcv_theme"][:2].tolist()
    assert pd.isna(new.obs["bcv_theme"].iloc[2])


def test_settings_that_contradict_the_reference_or_that_it_could_not_keep_are_named():
    reference = bcv.text.vectorize(documents(), tokenizer=str.split)
    with pytest.raises(ValueError, match="Pass it again"):
        bcv.text.vectorize(["air"], like=reference)
    assert bcv.text.vectorize(["air"], like=reference, tokenizer=str.split).X.sum() == 1
    with pytest.raises(ValueError, match="stemmer differs"):
        bcv.text.vectorize(["air"], like=reference, tokenizer=str.split, stemmer=None)
    with pytest.raises(ValueError, match="from_counts"):
        bcv.text.vectorize(["air"], like=ad.AnnData(counts()))
