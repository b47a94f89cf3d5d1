import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_themes import corpus
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import bcvomics as bcv
from bcvomics.core.aims import AIMS
from bcvomics.core.models import MODELS

quietly = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
MODELS_OF = {"predict": MODELS, "detect": ("pca", "svd"), "themes": ("pca", "nmf"), "sources": ("pca", "nmf")}
EVERY_PAIR = [{"model": model, "aim": aim} for model in MODELS for aim in AIMS]


def planted():
    return np.asarray(bcv.datasets.simulate("binary", shape=(200, 60), rank=4).X, float)


@quietly
@pytest.mark.parametrize(
    "options",
    [{"n_components": 1}, *(each for each in EVERY_PAIR if each["model"] in MODELS_OF[each["aim"]])],
    ids=str,
)
def test_it_passes_the_checks_of_scikit_learn(options, monkeypatch):
    with monkeypatch.context() as importing:
        # Without this, scikit-learn 1.6.0 cannot import its checks beside anndata's array-api-compat.
        importing.setenv("SCIPY_ARRAY_API", "1")
        from sklearn.utils.estimator_checks import check_estimator
    # The checks fit about a hundred times, and are of the interface. So all but the default get few hold-outs.
    few = {} if options == {"model": "pca", "aim": "predict"} else {"n_repeats": 1}
    few |= {"folds": (2, 2)} if options.get("model") == "kmeans" else {}
    results = check_estimator(bcv.Factorizer(n_jobs=1, **options, **few), on_skip=None, on_fail=None)
    assert len(results) > 40
    assert {each["check_name"]: str(each["exception"]) for each in results if each["status"] == "failed"} == {}


@pytest.mark.parametrize(
    "options", [each for each in EVERY_PAIR if each["model"] not in MODELS_OF[each["aim"]]], ids=str
)
def test_every_other_pair_of_model_and_aim_is_refused(options):
    with pytest.raises(ValueError, match=f'aim="{options["aim"]}" cannot apply'):
        bcv.Factorizer(**options).fit(np.abs(planted()))


@pytest.mark.parametrize("convert", [np.asarray, sparse.csc_matrix])
def test_it_finds_the_planted_rank_and_scores_as_pca_does(convert):
    X = planted()
    ours, peer = bcv.Factorizer().fit(convert(X[:150])), PCA(4, svd_solver="full").fit(X[:150])
    assert (ours.n_components_, ours.result_.rank, ours.components_.shape) == (4, 4, (4, 60))
    np.testing.assert_allclose(np.abs(ours.transform(convert(X[150:]))), np.abs(peer.transform(X[150:])), atol=1e-6)


@quietly
def test_it_agrees_with_the_scanpy_interface_under_gaps_and_covariates():
    X, obs = planted(), pd.DataFrame({"batch": list("ab") * 100}).rename(index=str)
    X[::7, ::5] = np.nan
    reference, new = ad.AnnData(X[:150], obs[:150]), ad.AnnData(X[150:], obs[150:])
    bcv.tl.rank(reference, aim="detect", covariates="batch")
    bcv.tl.factorize(reference)
    bcv.tl.project(new, reference)
    ours = bcv.Factorizer(aim="detect")
    np.testing.assert_allclose(ours.fit_transform(reference.X, covariates=obs[:150]), reference.obsm["X_bcv"])
    np.testing.assert_allclose(ours.transform(new.X, covariates=obs[150:]), new.obsm["X_bcv"])
    with pytest.raises(ValueError, match="same covariates"):
        ours.transform(new.X)


def test_it_gives_named_columns():
    frame = pd.DataFrame(planted()).add_prefix("g").rename(index="s{}".format)
    scores = bcv.Factorizer(n_components=2).set_output(transform="pandas").fit(frame).transform(frame[5:7])
    assert (list(scores.columns), list(scores.index)) == (["factorizer0", "factorizer1"], ["s5", "s6"])


def test_noise_gives_one_column_and_a_warning():
    with pytest.warns(bcv.BCVWarning) as caught:
        ours = bcv.Factorizer().fit(np.random.default_rng(0).normal(size=(100, 40)))
    assert (ours.result_.rank, ours.n_components_) == (0, 1)
    assert any("One component is fitted" in str(each.message) for each in caught)


def test_it_is_tuned_in_a_pipeline_after_counting():
    counts, topics = corpus(3, n=240)
    terms = np.array([f"term{j}" for j in range(counts.shape[1])])
    texts = [" ".join(np.repeat(terms, row)) for row in counts.toarray().astype(int)]
    steps = make_pipeline(CountVectorizer(), bcv.Factorizer("nmf", aim="themes"), LogisticRegression())
    search = GridSearchCV(steps, {"factorizer__n_components": [1, None]}, cv=2, error_score="raise").fit(texts, topics)
    assert search.best_estimator_[1].n_components_ == 3
    assert search.best_score_ > 0.95


def test_importing_the_package_does_not_load_it():
    code = "import sys, bcvomics; assert not {'sklearn', 'numba', 'scanpy'} & set(sys.modules); bcvomics.Factorizer"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
