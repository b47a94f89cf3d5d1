import anndata as ad
import numpy as np
import pytest
from planted_themes import questionnaire
from scipy import sparse

import bcvomics as bcv

METHODS = ["parallel_correlations", "empirical_kaiser", "velicer_map"]


def ranks(X, **options):
    return bcv.compare(X, methods=METHODS, n_jobs=1, **options)["rank"].tolist()


def test_planted_factors_whatever_the_units_container_or_gaps():
    X = questionnaire(4)[0]
    assert ranks(X * np.geomspace(1, 1e4, 24)) == ranks(sparse.csr_array(X)) == [4, 4, 4]
    assert ranks(X, max_rank=2) == [2, 2, 2]
    X[np.random.default_rng(0).random(X.shape) < 0.05] = np.nan
    assert ranks(np.column_stack([X, np.ones(len(X))])) == [4, 4, 4]


def test_noise_has_no_factors():
    assert ranks(np.random.default_rng(0).normal(size=(500, 20))) == [0, 0, 0]


@pytest.mark.parametrize("seed", range(6))
def test_the_literal_definitions(seed):
    rng = np.random.default_rng(seed)
    n, p = 120, 14
    X = rng.normal(size=(n, 6)) * np.geomspace(1, 0.2, 6) @ rng.normal(size=(6, p)) + rng.normal(size=(n, p))
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    u, d, vt = np.linalg.svd(Z, full_matrices=False)
    values, kaiser = d**2 / n, 0
    while values[kaiser] > max((p - values[:kaiser].sum()) / (p - kaiser) * (1 + np.sqrt(p / n)) ** 2, 1):
        kaiser += 1
    partials = [np.corrcoef((Z - u[:, :k] * d[:k] @ vt[:k]).T)[np.triu_indices(p, 1)] for k in range(p - 1)]
    assert ranks(X)[1:] == [kaiser, np.argmin(np.mean(np.square(partials), axis=1))]


def test_they_run_only_when_asked_and_say_when_they_cannot():
    X = questionnaire(2)[0]
    assert not set(METHODS) & set(bcv.compare(X).index)
    table = bcv.compare(X, "nmf", methods=METHODS)
    assert table["rank"].isna().all()
    assert table["note"].str.contains('model="pca"').all()


def test_a_stored_comparison_is_marked_once_it_is_stale(tmp_path):
    adata = ad.AnnData(questionnaire(2)[0])
    bcv.tl.compare(adata, "nmf", methods=METHODS)
    adata.write_h5ad(tmp_path / "saved.h5ad")
    adata = ad.read_h5ad(tmp_path / "saved.h5ad")
    for each, stale in ((adata, False), (adata[:100], True)):
        assert any("Stale" in text.get_text() for text in bcv.pl.compare(each, show=False).texts) == stale
