import warnings
from dataclasses import replace
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_themes import BINARY, LIKERT, corpus, questionnaire
from scipy import sparse

import bcvomics as bcv
from bcvomics.core import curves
from bcvomics.core.aims.grouping import information, inside_and_chance, separation
from bcvomics.core.aims.topics import fit as weighting


def themes(X, model="pca", **options):
    return bcv.cross_validate(X, model, aim="themes", **{"n_jobs": 1} | options)


def quietly(X, model="pca", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bcv.BCVWarning)
        return themes(X, model, **options)


def kinds(result):
    return {notice.kind for notice in result.notices}


def test_the_score_is_modularity_on_the_arcsine_scale():
    links = np.array([[4.0, 1.0], [1.0, 2.0]])
    assert inside_and_chance(links) == pytest.approx((6 / 8, (5 / 8) ** 2 + (3 / 8) ** 2))
    assert separation(np.eye(4)) == pytest.approx(2 / 3)
    assert separation(np.outer([1.0, 3.0], [2.0, 5.0])) == pytest.approx(0, abs=1e-12)


def test_the_information_is_the_gain_of_a_planted_partition_model():
    links = np.array([[9.0, 1.0, 2.0], [1.0, 6.0, 1.0], [3.0, 2.0, 5.0]]) / 30
    chance, on_diagonal = np.outer(links.sum(axis=1), links.sum(axis=0)), np.eye(3, dtype=bool)
    model = np.where(on_diagonal, links, chance * links[~on_diagonal].sum() / chance[~on_diagonal].sum())
    assert information(7 * links) == pytest.approx(np.sqrt(2 * np.sum(links * np.log(model / chance))) / np.pi)
    faint = np.ones((4, 4)) + 1e-3 * np.eye(4)
    assert information(faint) == pytest.approx(separation(faint), rel=1e-3)


@pytest.mark.parametrize("links", [np.outer([1.0, 3.0], [2.0, 5.0]), 1 - np.eye(3), np.ones((1, 1)), np.zeros((2, 2))])
def test_links_at_or_below_chance_hold_no_information(links):
    assert information(links) == pytest.approx(0, abs=1e-6)


def test_a_flat_top_is_read_at_its_middle_unless_the_holdouts_agree_on_the_peak():
    ranks = np.arange(2, 9)
    score, wobble = np.array([0.5, 1.001, 1, 1, 1, 1, 0.5]), np.outer([1, -1], np.arange(7))
    assert curves.middle(ranks, score + 1e-2 * wobble) == 5
    assert curves.middle(ranks, score + 1e-5 * wobble) == 3


@pytest.mark.parametrize("cuts", [LIKERT, BINARY])
@pytest.mark.parametrize("k", [1, 2, 5, 14])
def test_planted_scales(k, cuts):
    result = themes(questionnaire(k, cuts=cuts)[0])
    assert result.rank == k
    assert result.params["measure"].startswith("tetrachoric") == (cuts == BINARY)


@pytest.mark.parametrize("k", [2, 5, 10, 12, 15])
def test_planted_topics(k):
    result = themes(corpus(k, n=50 * k)[0], "nmf")
    assert result.rank == result.ranks[result.error.argmin()] == k
    assert result.ranks[-1] >= k + k // 2


@pytest.mark.parametrize("k", [1, 3])
def test_items_that_go_with_nothing_are_no_scale(k):
    noise = np.random.default_rng(k).normal(size=(300, 6))
    assert quietly(np.hstack([questionnaire(k, n=300, cuts=None)[0], noise])).rank == k


def test_easy_and_hard_items_are_one_scale():
    assert themes(questionnaire(1, n=3000, per=24, loading=0.9, cuts=BINARY, spread=1.5)[0]).rank == 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("model", ["pca", "nmf"])
def test_shuffled_data_has_no_themes(model, seed):
    X = questionnaire(4)[0] if model == "pca" else corpus(4)[0].toarray()
    with pytest.warns(bcv.BCVWarning, match="no themes"):
        assert themes(np.random.default_rng(seed).permuted(X, axis=0), model).rank == 0


@pytest.mark.parametrize("cuts", [LIKERT, BINARY])
def test_keys_and_units_change_nothing(cuts):
    X = questionnaire(3, cuts=cuts, spread=1)[0]
    recoded = X * np.resize([-2.0, 10.0, 0.1, 1.0], X.shape[1]) + np.resize([1e6, 0, 3], X.shape[1])
    np.testing.assert_allclose(quietly(recoded).error[:4], themes(X).error[:4], atol=1e-5)


@pytest.mark.parametrize(("model", "X"), [("pca", questionnaire(4, per=10)[0]), ("nmf", corpus(4)[0])])
def test_the_range_and_the_threads_change_nothing(model, X):
    run = partial(themes, X, model, n_repeats=2)
    short, long = run(max_rank=6), run(max_rank=18, n_jobs=2)
    assert short.rank == long.rank == run(ranks=[2, 4, 7]).rank == 4
    np.testing.assert_allclose(short.error, long.error[:7])
    with pytest.warns(bcv.BCVWarning, match="Raise max_rank"):
        assert run(max_rank=3).rank == 3


def test_a_range_beyond_the_matrix():
    X = questionnaire(2)[0]
    result = themes(X, max_rank=40)
    assert (result.rank, result.ranks[-1], kinds(result)) == (2, 6, {"end_of_range"})
    with pytest.raises(ValueError, match="at most 6 themes"):
        themes(X, ranks=[2, 40])


@pytest.mark.parametrize("share", [0.001, 0.03])
@pytest.mark.parametrize("model", ["pca", "nmf"])
def test_a_few_gaps_leave_the_answer(model, share):
    X = questionnaire(4)[0] if model == "pca" else corpus(4)[0].toarray()
    X[np.random.default_rng(1).random(X.shape) < share] = np.nan
    result = quietly(X, model)
    assert (result.rank, kinds(result)) == (4, {"missing_values"})


def test_booklets_are_not_scales():
    X = questionnaire(1, n=3000, per=18)[0]
    booklet, cluster = np.arange(3000) % 2, np.arange(18) // 6
    X[2 * booklet[:, None] == cluster] = np.nan
    with pytest.warns(bcv.BCVWarning, match="36 pairs"):
        assert themes(X).rank == 1


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("case", ["topics", "scales", "gaps", "covariates", "gaps and covariates"])
def test_every_container_gives_the_same(case, tmp_path):
    rng, model = np.random.default_rng(0), "nmf" if case == "topics" else "pca"
    X = corpus(3)[0].toarray() if case == "topics" else questionnaire(3)[0]
    if "gaps" in case:
        X[rng.random(X.shape) < 0.05] = np.nan
    obs = pd.DataFrame({"age": rng.normal(size=len(X)), "site": rng.choice(list("abc"), len(X))}).rename(index=str)
    objects = [ad.AnnData(matrix, obs=obs.copy()) for matrix in (X, sparse.csr_matrix(X), sparse.csc_matrix(X))]
    for position in (0, 1):
        objects[position].write_h5ad(tmp_path / f"{position}.h5ad")
        objects.append(ad.read_h5ad(tmp_path / f"{position}.h5ad", backed="r"))
    for adata in objects:
        covariates = list(obs) if "covariates" in case else None
        bcv.tl.rank(adata, model, aim="themes", max_rank=4, n_repeats=2, covariates=covariates)
        bcv.tl.factorize(adata)
        np.testing.assert_allclose(adata.uns["bcv"]["error"], objects[0].uns["bcv"]["error"], atol=1e-6)
        np.testing.assert_allclose(adata.obsm["X_bcv"], objects[0].obsm["X_bcv"], atol=1e-5)


def test_a_covariate_that_makes_a_scale_is_removed():
    X = questionnaire(3, cuts=None)[0]
    age = np.random.default_rng(1).normal(size=len(X))
    X = np.hstack([X, age[:, None] + np.random.default_rng(2).normal(size=(len(X), 6))])
    assert (themes(X).rank, themes(X, covariates=age).rank) == (4, 3)


def test_pairs_share_no_noise_between_the_halves():
    noise = np.random.default_rng(0).normal(size=(200, 40))
    assert quietly(noise, covariates=pd.DataFrame({"pair": pd.Categorical(np.arange(200) // 2)})).rank == 0


def test_the_weights_are_scikit_learns_and_are_not_applied_twice():
    counts = corpus(3)[0]
    weighted = themes(bcv.text.tfidf(ad.AnnData(counts), sublinear=True, copy=True).X, "nmf", max_rank=4)
    assert kinds(weighted) == {"not_counts"}
    np.testing.assert_allclose(weighted.error[3], themes(counts, "nmf", max_rank=4).error[3], atol=1e-4)


def test_a_large_corpus_is_fitted_on_a_sample_and_every_document_gets_its_topic(monkeypatch):
    monkeypatch.setattr(weighting, "MOST_DOCUMENTS", 150)
    counts, topics = corpus(3)
    adata = ad.AnnData(counts)
    bcv.tl.rank(adata, "nmf", aim="themes")
    bcv.tl.factorize(adata)
    assert np.count_nonzero(pd.crosstab(topics, adata.obs["bcv_theme"].to_numpy())) == 3


@pytest.mark.parametrize("model", ["pca", "nmf"])
@pytest.mark.parametrize("X", [np.eye(2), np.ones((30, 5)), np.zeros((6, 6)), np.arange(9.0).reshape(3, 3)])
def test_degenerate_matrices_have_no_themes(model, X):
    result = quietly(X, model)
    assert (result.rank, np.isfinite(result.error).all()) == (0, True)


@pytest.mark.parametrize(
    "option",
    [{"folds": (2, 2)}, {"whiten": True}, {"rotate": True}, {"rule": "knee"}, {"residual": "II"}, {"model": "svd"}],
)
def test_options_for_prediction_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.*aim=|aim=.*model"):
        themes(questionnaire(2)[0], **option)


def test_the_summary_gives_one_count_and_the_plot_its_ties():
    result = themes(questionnaire(3)[0])
    lines = repr(result).splitlines()
    assert lines[0] == "Rank 3 (pca, by themes): 3 scales"
    assert [line.split()[0] for line in lines[1:]] == ["data", "hold-outs", "ranks", "separation", "stability"]
    level = replace(result, error=np.where(result.ranks >= 3, result.error.min(), result.error))
    labels = bcv.pl.rank(level, show=False).get_legend_handles_labels()[1]
    assert f"about as good: 3 to {result.ranks[-1]}, the last number tried" in labels


def test_classic3_has_three_topics(data_dir):
    assert themes(bcv.datasets.classic3().X, "nmf").rank == 3


def test_a_corpus_that_is_taken_for_a_questionnaire_is_named():
    counts = corpus(4, n=200, per=80, length=25)[0]
    with pytest.warns(bcv.BCVWarning, match='For topics, pass model="nmf"'):
        themes(counts, max_rank=6)
    assert themes(counts, model="nmf").rank == 4
