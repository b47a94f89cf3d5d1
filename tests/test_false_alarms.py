"""No aim finds structure where there is none. benchmarks/false_alarms.py measures the rates."""

import anndata as ad
import numpy as np
import pytest
from planted_sources import catalogue
from planted_themes import corpus, nested_corpus
from scipy import sparse
from structureless import FORMS, documents, gaussian, shuffled

import bcvomics as bcv

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
TOPICS = {"model": "nmf", "aim": "themes"}


def answers(draw, n_seeds=3, **options):
    return [bcv.cross_validate(draw(np.random.default_rng(seed)), **options).rank for seed in range(n_seeds)]


def shares(X):
    return X / X.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{"aim": "detect"}, {"aim": "themes"}, TOPICS, {"aim": "sources"}], ids=str)
def test_a_narrow_table_with_unequal_columns(form, options):
    assert answers(lambda rng: FORMS[form](rng, 2000, 12), **options) == [int(options["aim"] == "sources")] * 3


def test_shares_of_one_source_are_one_source():
    assert answers(lambda rng: shares(gaussian(rng, 2000, 12)), aim="sources") == [1, 1, 1]


def test_shares_with_unequal_means_have_no_component():
    assert answers(lambda rng: shares(gaussian(rng, 2000, 30)), aim="detect") == [0, 0, 0]


def test_skewed_noise_in_a_tall_table_is_no_component():
    assert answers(lambda rng: rng.lognormal(0, 1, (5000, 30)), aim="detect") == [0, 0, 0]


@pytest.mark.parametrize("length", [4, 300])
def test_documents_that_differ_only_in_length_have_no_topics(length):
    assert answers(lambda rng: documents(rng, 1000, 100, length), 2, **TOPICS) == [0, 0]


def test_topics_that_differ_in_length_are_still_found():
    counts, topics = corpus(2, length=600)
    thinned = np.random.default_rng(0).binomial(counts.toarray().astype(int), np.where(topics, 1, 0.03)[:, None])
    assert bcv.cross_validate(thinned, **TOPICS).rank == 2


def test_the_commonest_words_of_a_shuffled_corpus_have_no_topics(data_dir):
    X = ad.read_h5ad(data_dir / "labelled/corpora/bbcsport.h5ad").X
    commonest = X[:, np.argsort(-np.ravel(X.sum(axis=0)))[:100]]
    assert answers(lambda rng: shuffled(rng, commonest), 2, **TOPICS) == [0, 0]


def test_shuffled_cells_are_one_source(data_dir):
    X = ad.read_h5ad(data_dir / "labelled/cells/kang_muscat.h5ad").X[:200]
    highest = X[:, np.argsort(-np.ravel(X.sum(axis=0)))[:100]]
    assert answers(lambda rng: shuffled(rng, highest), aim="sources") == [1, 1, 1]


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (nested_corpus(n=400)[0], TOPICS),
        (sparse.csr_array(FORMS["ratings"](np.random.default_rng(0), 200, 40)), {"aim": "themes"}),
        (sparse.csr_array(shares(catalogue(3, 0)[0])), {"aim": "sources"}),
    ],
    ids=["topics", "scales", "sources"],
)
def test_copies_of_rows_are_named_and_change_no_count(X, options):
    once, twice = (bcv.cross_validate(each, **options) for each in (X, sparse.vstack([X, X])))
    assert twice.levels == once.levels
    assert "repeated_rows" in [notice.kind for notice in twice.notices]
