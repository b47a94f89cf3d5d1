import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from sklearn.feature_extraction.text import CountVectorizer

import bcvomics as bcv

COUNTS = np.array([[2, 0, 1], [0, 3, 1], [1, 1, 4]])
TERMS = ["wing", "cell", "flow"]
BAGS = [[(term, count) for term, count in enumerate(row) if count] for row in COUNTS.tolist()]


@pytest.mark.parametrize(
    "container", [np.array, sparse.csr_matrix, sparse.csc_array, sparse.coo_array, sparse.lil_array]
)
def test_matrices(container):
    adata = bcv.text.from_counts(container(COUNTS), TERMS)
    assert list(adata.var_names) == TERMS
    np.testing.assert_array_equal(adata.layers["counts"].toarray(), COUNTS)


@pytest.mark.parametrize("vocabulary", [TERMS, dict(enumerate(TERMS)), {"flow": 2, "wing": 0, "cell": 1}])
def test_bags_of_words(vocabulary):
    adata = bcv.text.from_counts(iter(BAGS), vocabulary)
    assert list(adata.var_names) == TERMS
    np.testing.assert_array_equal(adata.X.toarray(), COUNTS)


def test_unused_terms_stay_unless_limited():
    assert bcv.text.from_counts(BAGS, [*TERMS, "unused"]).n_vars == 4
    assert list(bcv.text.from_counts(BAGS, [*TERMS, "unused"], min_df=3).var_names) == ["flow"]


def test_vectorizer_and_frame():
    vectorizer = CountVectorizer()
    adata = bcv.text.from_counts(vectorizer.fit_transform(["wing flow flow", "cell flow"]), vectorizer)
    assert adata.to_df()["flow"].tolist() == [2, 1]
    frame = pd.DataFrame(COUNTS, index=list("abc"), columns=TERMS)
    pd.testing.assert_frame_equal(bcv.text.from_counts(frame).to_df(), frame, check_dtype=False)


@pytest.mark.parametrize(
    ("counts", "vocabulary", "error", "message"),
    [
        (COUNTS / 3, None, ValueError, "not whole numbers"),
        (-COUNTS, None, ValueError, "negative"),
        (COUNTS[:, :2], TERMS, ValueError, "Transpose"),
        (BAGS, TERMS[:2], ValueError, "2 terms"),
        (BAGS, {0: "wing", 5: "cell"}, ValueError, "gaps"),
        ([[("wing", 1)]], None, ValueError, "integers"),
        (["raw text"], None, TypeError, "vectorize"),
        ([], None, ValueError, "at least one"),
    ],
)
def test_bad_counts(counts, vocabulary, error, message):
    with pytest.raises(error, match=message):
        bcv.text.from_counts(counts, vocabulary)


def test_tfidf_follows_its_formula_and_replaces_earlier_weights():
    counts = sparse.csr_matrix(np.where(COUNTS, COUNTS, 9).astype(np.float32))
    counts.data[counts.data == 9] = 0
    adata = AnnData(counts)
    idf = 1 + np.log(4 / (1 + (COUNTS > 0).sum(axis=0)))
    for sublinear, tf in ((True, (1 + np.log(np.maximum(COUNTS, 1))) * (COUNTS > 0)), (False, COUNTS)):
        bcv.text.tfidf(adata, sublinear=sublinear)
        np.testing.assert_allclose(adata.X.toarray(), tf * idf / np.linalg.norm(tf * idf, axis=1)[:, None], atol=1e-6)
    assert adata.uns["bcv_recipe"]["summary"].count("tf-idf") == 1
    assert counts.nnz == COUNTS.size
    np.testing.assert_array_equal(adata.layers["counts"].toarray(), COUNTS)


def test_tfidf_copies_and_refuses_weights():
    adata = AnnData(COUNTS)
    weighted = bcv.text.tfidf(adata, copy=True)
    assert "counts" not in adata.layers
    with pytest.raises(ValueError, match="needs term counts"):
        bcv.text.tfidf(AnnData(weighted.X))
