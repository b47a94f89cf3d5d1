"""How sure a count is, and what stays in its group."""

import html
import json
import re

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from planted_sources import tissues
from planted_themes import corpus, questionnaire
from scipy import sparse, stats

import bcvomics as bcv
from bcvomics.cli import main
from bcvomics.core import resampling

pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")


def planted(m=200, n=40, sizes=(3, 3, 3), seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, len(sizes))) * sizes @ rng.normal(size=(len(sizes), n)) + rng.normal(size=(m, n))


def parts():
    """No two share a row or a column, so that NMF has only one way to fit them."""
    rng = np.random.default_rng(0)
    return np.kron(np.eye(3), np.outer(rng.uniform(5, 10, 70), rng.uniform(1, 2, 15))) + rng.random((210, 45))


def clusters(m=120):
    rng = np.random.default_rng(0)
    return np.eye(3)[np.arange(m) % 3] @ rng.normal(0, 3, (3, 20)) + rng.normal(size=(m, 20))


CLEAR = {
    "prediction": (planted, {}),
    "detection": (planted, {"aim": "detect"}),
    "nmf": (parts, {"model": "nmf"}),
    "kmeans": (clusters, {"model": "kmeans"}),
    "scales": (lambda: questionnaire(3, n=500)[0], {"aim": "themes"}),
    "topics": (lambda: corpus(3, n=300)[0], {"model": "nmf", "aim": "themes"}),
    "sources": (lambda: tissues(3, 0, 60, 300)[0], {"aim": "sources"}),
}


@pytest.mark.parametrize("case", CLEAR)
def test_clear_structure_is_firm_and_the_count_is_left_as_it_is(case):
    make, options = CLEAR[case]
    plain, result = (bcv.cross_validate(make(), **options, n_resamples=n, n_jobs=1) for n in (0, 10))
    assert plain.stability is None
    np.testing.assert_array_equal(result.holdout_error, plain.holdout_error)
    assert (result.rank, result.levels, result.notes) == (3, plain.levels, plain.notes)
    found = result.stability
    assert (len(found.counts), found.agreement, found.is_firm) == (10, np.mean(found.counts == 3), True)
    assert re.match(r"The.* 3 .*; that count is firm, and a new sample of this size should give", repr(result))


def test_the_ranges_hold_the_counts_of_new_samples():
    X = planted(20 * 100, 30, np.geomspace(0.8, 0.12, 6))
    found = [bcv.cross_validate(rows, aim="detect", n_resamples=20, n_jobs=1).stability for rows in np.split(X, 20)]
    ranks = np.array([each.rank for each in found])
    assert np.ptp(ranks) >= 2
    assert np.mean([(low <= ranks) & (ranks <= high) for low, high in (each.interval for each in found)]) >= 0.85
    assert np.mean([each.is_firm for each in found]) < 0.5


@pytest.mark.parametrize(
    ("rank", "counts", "interval", "is_firm"),
    [
        (5, [5] * 17 + [4] * 3, (4, 5), True),
        (5, [5] * 15 + [4] * 5, (4, 5), False),
        (3, [3] * 19 + [5], (3, 5), False),
        (3, [5] * 20, (3, 5), False),
        (12, [8] * 20, (11, 13), False),
        (12, [6] * 2 + [8] * 16 + [11] * 2, (10, 15), False),
        (0, [0] * 20, (0, 0), True),
        (4, [4] * 198 + [0, 9], (4, 4), True),
    ],
)
def test_the_range_allows_for_halves_that_show_less(rank, counts, interval, is_firm):
    found = bcv.Stability.of(rank, np.array(counts))
    assert (found.interval, found.is_firm) == (interval, is_firm)


def test_a_stability_prints_in_one_line():
    assert repr(bcv.Stability.of(5, np.array([5] * 17 + [4] * 3))) == "5 in 85% of resamples; 4 to 5"


@pytest.mark.parametrize("options", [{}, {"aim": "detect"}, {"aim": "themes"}])
def test_threads_and_containers_do_not_matter(options, tmp_path):
    options = options | {"max_rank": 7}
    X = questionnaire(4, n=120, per=5, rho=0.4, loading=0.6, cuts=None)[0]
    ad.AnnData(sparse.csr_matrix(X)).write_h5ad(tmp_path / "x.h5ad")
    objects = [ad.AnnData(X), ad.AnnData(da.from_array(X, (37, -1))), ad.read_h5ad(tmp_path / "x.h5ad", backed="r")]
    expected = bcv.cross_validate(X, **options, n_resamples=10, n_jobs=1).stability.counts
    assert np.ptp(expected)
    for adata in objects:
        bcv.tl.rank(adata, **options, n_resamples=10, n_jobs=2)
        np.testing.assert_array_equal(bcv.tl.result(adata).stability.counts, expected)


def test_groups_stay_whole(monkeypatch):
    drawn, halves = [], resampling.halves
    monkeypatch.setattr(resampling, "halves", lambda *given: drawn.append(halves(*given)) or drawn[-1])
    groups = np.arange(200) % 40
    result = bcv.cross_validate(planted(), groups=groups, n_resamples=10)
    assert len(drawn) == 10
    assert not any(set(groups[first]) & set(groups[second]) for first, second in drawn)
    assert "10 random halves of the groups" in result.params["methods"]


@pytest.mark.parametrize("aim", ["predict", "detect"])
@pytest.mark.parametrize("n_levels", [4, 100])
def test_covariates_and_gaps_are_allowed_for_in_each_half(aim, n_levels):
    rng, batch = np.random.default_rng(1), np.arange(200) % n_levels
    X = planted() + rng.normal(0, 4, (n_levels, 40))[batch]
    X[rng.random(X.shape) < 0.02] = np.nan
    few = {"max_rank": 8, "n_jobs": 1} | ({"n_repeats": 4} if aim == "predict" else {})
    found = bcv.cross_validate(X, aim=aim, covariates=batch.astype(str), n_resamples=10, **few).stability
    assert (found.rank, found.is_firm) == (3, True)


@pytest.mark.parametrize("options", [{"max_rank": 15}, {"ranks": [1, 3, 15]}, {"folds": (30, 2)}])
def test_options_that_only_the_whole_has_room_for_are_cut_to_the_half(options):
    found = bcv.cross_validate(planted(30, 60), **{"folds": (4, 4)} | options, n_resamples=10).stability
    assert np.median(found.counts) == 3


def test_too_few_rows_to_halve_get_their_count_and_a_warning():
    with pytest.warns(bcv.BCVWarning, match="Stability was not measured"):
        result = bcv.cross_validate(planted(3, 50, [5]), n_resamples=10)
    assert result.stability is None
    assert "n_resamples" not in repr(result)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_resamples": 3}, "at least 10"),
        ({"n_resamples": -1}, "n_resamples"),
        ({"holdouts": [([0], [0])]}, "holdouts"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        bcv.cross_validate(planted(), **{"n_resamples": 10} | options)


def test_without_resamples_the_summary_says_how_to_ask_and_promises_nothing():
    for options in ({}, {"aim": "themes"}):
        summary = repr(bcv.cross_validate(questionnaire(3)[0], **options))
        assert "stability   not measured; for a range, pass n_resamples=20" in summary
        assert not re.search("spread|knee|firm|nearly so", summary)


@pytest.mark.filterwarnings("ignore:Writing zarr v2")
@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_it_is_stored(store, tmp_path):
    adata = ad.AnnData(planted(sizes=(3, 0.25)), pd.DataFrame({"half": ["a", "b"] * 100}, map(str, range(200))))
    bcv.tl.rank(adata, n_resamples=10, n_repeats=2, n_jobs=1)
    bcv.tl.rank_by(adata, "half", n_resamples=10, n_repeats=2, n_jobs=1)
    getattr(adata, f"write_{store}")(path := tmp_path / f"x.{store}")
    assert bcv.tl.result(bcv.read(path)).stability.tolist() == bcv.tl.result(adata).stability.tolist()
    assert len(bcv.read(path).uns["bcv_by"]["results"]["0"]["stability"]["counts"]) == 10


def test_the_transformer_takes_it():
    assert bcv.Factorizer(n_resamples=10).fit(planted()).result_.stability.interval == (3, 3)


def with_a_torn_item():
    """The last item belongs to the first two scales alike."""
    X = questionnaire(3, n=400, cuts=None)[0]
    torn = X[:, [0, 1, 3, 6, 7, 9]].mean(axis=1) + np.random.default_rng(0).normal(0, 0.7, 400)
    return ad.AnnData(pd.DataFrame(np.column_stack((X, torn)), map(str, range(400))).add_prefix("Q"))


def test_an_item_between_two_scales_wanders(tmp_path):
    bcv.tl.rank(adata := with_a_torn_item(), aim="themes")
    bcv.tl.factorize(adata, n_resamples=20)
    stability = adata.var["bcv_stability"]
    assert stability["Q18"] < stability.drop("Q18").min() == 1
    assert bcv.tl.loadings(adata).loc["Q18", "stability"] == stability["Q18"]
    bcv.tl.factorize(adata)
    assert "bcv_stability" not in adata.var


def test_a_sample_between_two_clusters_wanders(tmp_path):
    X = clusters()
    X[0] = (X[3::3].mean(axis=0) + X[1::3].mean(axis=0)) / 2
    bcv.tl.rank(adata := ad.AnnData(X), "kmeans")
    bcv.tl.factorize(adata, rank=3, n_resamples=40)
    assert adata.obs["bcv_stability"].iloc[0] < 0.8 < adata.obs["bcv_stability"].iloc[1:].min()
    bcv.report(adata, tmp_path / "page.html")
    assert "1 of the observations changed cluster more than 20%" in (tmp_path / "page.html").read_text("utf-8")


def test_too_few_rows_to_refit_still_get_their_fit():
    bcv.tl.rank(adata := ad.AnnData(clusters(8)), "kmeans")
    with pytest.warns(bcv.BCVWarning, match="Stability was not measured.*too few for 4"):
        bcv.tl.factorize(adata, rank=4, n_resamples=10)
    assert (adata.obs["bcv_cluster"].nunique(), "bcv_stability" in adata.obs) == (4, False)


@pytest.mark.parametrize(
    ("case", "axes"), [("topics", {"obs", "var"}), ("sources", {"obs"}), ("nmf", {"obs"}), ("detection", {"var"})]
)
def test_every_fit_says_what_stays(case, axes):
    make, options = CLEAR[case]
    bcv.tl.rank(adata := ad.AnnData(make()), **options, mask_obs=np.arange(adata.n_obs) > 0)
    bcv.tl.factorize(adata, n_resamples=10)
    assert {axis for axis in ("obs", "var") if "bcv_stability" in getattr(adata, axis)} == axes
    assert all(getattr(adata, axis)["bcv_stability"].median() >= 0.8 for axis in axes)
    assert "obs" not in axes or np.isnan(adata.obs["bcv_stability"].iloc[0])


def test_the_plot_shows_how_often_each_count_won():
    result = bcv.cross_validate(planted(120, 20, (1, 0.4, 0.3)), n_resamples=20)
    bars = bcv.pl.stability(result, show=False).containers[0]
    wins = {round(bar.get_center()[0]): bar.get_height() for bar in bars}
    assert wins == pd.Series(result.stability.counts).value_counts().to_dict()
    with pytest.raises(ValueError, match="n_resamples=20"):
        bcv.pl.stability(bcv.cross_validate(planted()))


def test_the_shell_prints_and_saves_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with_a_torn_item().write_h5ad("answers.h5ad")
    line = "rank answers.h5ad --aim themes"
    assert main(line.split()) == 0
    assert "for a range, pass --n-resamples 20" in capsys.readouterr().out
    assert main(f"{line} --n-resamples 20 --stability-plot wins.png --json -o out.h5ad".split()) == 0
    out, err = capsys.readouterr()
    assert err.startswith("The 19 items form 3 scales; that count is firm")
    assert json.loads(out)["stability"] == bcv.tl.result(saved := bcv.read("out.h5ad")).stability.tolist()
    assert set(json.loads(out)["wandering"]) == set(saved.var_names[saved.var["bcv_stability"] < 0.8])
    assert (tmp_path / "wins.png").exists()


def page_of(path, folder, capsys):
    assert main(["report", str(path), "-o", str(folder / "page.html"), "--json", "--n-jobs", "1"]) == 0
    page = re.sub(r"<(style|script|title)>.*?</\1>|<[^>]*>", " ", (folder / "page.html").read_text("utf-8"), flags=re.S)
    return json.loads(capsys.readouterr().out)["answers"][0], " ".join(html.unescape(page).split())


@pytest.mark.usefixtures("unrendered")
def test_300_people_of_bfi_are_not_sure_of_three_scales(cases_dir, tmp_path, capsys):
    answer, page = page_of(cases_dir / "bfi_300.csv", tmp_path, capsys)
    low, high = answer["stability"]["interval"]
    assert answer["rank"] == 5 or (not answer["stability"]["is_firm"] and low <= 5 <= high)
    assert re.match(r"Report on bfi_300.csv The answer The 25 items form \d scales; that count", page)
    assert re.search(r"Methods The 25 items form \d scales; that count", page)
    assert not re.search("does as well|no trouble|seldom agree|needs your attention", page)


@pytest.mark.usefixtures("unrendered")
def test_500_people_of_dass_get_one_statement(cases_dir, tmp_path, capsys):
    answer, page = page_of(cases_dir / "dass_500.csv", tmp_path, capsys)
    low, high = answer["stability"]["interval"]
    assert low == 1 <= answer["rank"] <= 3 <= high
    assert not answer["stability"]["is_firm"]
    assert not re.search("divides into|No division", page)


def shares_object(shares, **obs):
    """An object whose scores are these shares."""
    adata = ad.AnnData(corpus(3, n=len(shares))[0], pd.DataFrame(obs, map(str, range(len(shares)))))
    bcv.tl.rank(adata, "nmf", aim="themes", n_repeats=1, groups="author" if "author" in obs else None)
    bcv.tl.factorize(adata, rank=3)
    adata.obsm["X_bcv"] = shares
    return adata


@pytest.mark.parametrize("per_author", [1, 5])
def test_the_intervals_of_mean_shares_hold_the_true_ones(per_author):
    rng, truth = np.random.default_rng(0), np.array([0.6, 0.35, 0.05])
    shares = np.repeat(rng.dirichlet(truth, 2000 // per_author), per_author, axis=0)
    adata = shares_object(shares, year=np.arange(2000) // 50, author=np.arange(2000) // per_author)
    table = bcv.tl.shares_by(adata, "year", intervals=True)
    np.testing.assert_allclose(table["share"].unstack(), bcv.tl.shares_by(adata, "year"))
    true = np.tile(truth, 40)
    assert 0.9 <= np.mean((table["low"] <= true) & (true <= table["high"])) < 1


def test_the_interval_of_whole_documents_is_the_binomial_one():
    shares = np.eye(3)[np.arange(402) % 4 // 3]
    shares[-1] = 0
    table = bcv.tl.shares_by(shares_object(shares, year=["a"] * 400 + [None, "empty"]), "year", intervals=True)
    for topic, hits in enumerate((300, 100, 0)):
        exact = stats.binomtest(hits, 400).proportion_ci()
        np.testing.assert_allclose(table.iloc[topic][["low", "high"]], exact, atol=1e-9)
    assert table.loc["empty"][["low", "high", "n"]].to_numpy().tolist() == [[0, 1, 0]] * 3
    assert table["n"].iloc[6:].tolist() == [1] * 3
