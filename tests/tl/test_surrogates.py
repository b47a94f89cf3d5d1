"""Surrogates recover a planted confounder, and a test beside them keeps its level."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import bcvomics as bcv
from bcvomics.cli import main

PAGE = (Path(__file__).parents[2] / "docs" / "bulk.md").read_text("utf-8")
N_RESPONDING = 100


def study(n=40, n_genes=1000, tie=1.5, n_responding=N_RESPONDING, seed=0):
    """Two hidden factors, of which the first goes with the group. The first genes respond."""
    rng = np.random.default_rng(seed)
    treated = np.arange(n) % 2
    hidden = rng.normal(size=(n, 2)) + np.outer(treated, [tie, 0])
    X = hidden @ rng.normal(size=(2, n_genes)) + rng.normal(size=(n, n_genes))
    X[:, :n_responding] += np.outer(treated, rng.choice([-2.5, 2.5], n_responding))
    adata = ad.AnnData(8 + X * rng.uniform(0.2, 0.5, n_genes))
    adata.obs["group"] = np.where(treated, "treated", "control")
    return adata, hidden


def discoveries(X, design, tested=("group_treated",)):
    """The numbers of false and of true ones, by an F test at a false discovery rate of 5%."""
    full, less = (np.linalg.lstsq(each, X)[1] for each in (design, design.drop(columns=list(tested))))
    n_free = len(design) - design.shape[1]
    p_values = stats.f.sf((less - full) / len(tested) / (full / n_free), len(tested), n_free)
    found = stats.false_discovery_control(p_values) <= 0.05
    return int(found[N_RESPONDING:].sum()), int(found[:N_RESPONDING].sum())


def explained(hidden, adata):
    """The share of each planted factor that the surrogates alone explain."""
    columns = adata.obsm["sv_design"].filter(regex="intercept|^sv_")
    return 1 - np.linalg.lstsq(columns, hidden)[1] / (len(hidden) * hidden.var(axis=0))


def test_a_confounder_is_recovered_with_its_tie_to_the_group():
    adata, hidden = study()
    before = adata.X.copy()
    bcv.tl.surrogates(adata, "group")
    design, result = adata.obsm["sv_design"], bcv.tl.result(adata, "sv")
    assert list(design) == ["intercept", "group_treated", "sv_1", "sv_2"]
    assert result.rank == 2
    assert explained(hidden, adata).min() > 0.99
    false, true = discoveries(adata.X, design)
    assert false <= 10 < 300 < discoveries(adata.X, design.iloc[:, :2])[0]
    assert true >= 90
    np.testing.assert_array_equal(adata.X, before)
    np.testing.assert_array_equal(adata.obs[["sv_1", "sv_2"]], design.iloc[:, 2:])
    shared = design.corr().loc["group_treated", ["sv_1", "sv_2"]] ** 2
    np.testing.assert_allclose(result.params["surrogates"]["shared"], shared)
    assert f"'group' explains {shared.iloc[0]:.0%} of no. 1" in repr(result)
    assert "n_resamples" not in repr(result)


def test_an_idle_treatment_finds_nothing_where_the_scores_of_factorize_do():
    ours, theirs = [], []
    for seed in range(5):
        adata, _ = study(24, tie=0, n_responding=0, seed=seed)
        bcv.tl.surrogates(adata, "group")
        bcv.tl.factorize(adata, key="sv")
        design = adata.obsm["sv_design"]
        ours.append(sum(discoveries(adata.X, design)))
        theirs.append(sum(discoveries(adata.X, design.iloc[:, :2].join(adata.obsm.to_df().filter(like="X_sv")))))
    assert sum(ours) <= 2
    assert sum(theirs) > 100


def test_factors_too_faint_to_count_get_one_more_surrogate():
    adata, _ = study(60, 2000)
    rng, treated = np.random.default_rng(1), np.arange(60) % 2
    faint = rng.normal(size=(60, 40)) + np.outer(treated, rng.normal(0, 1, 40))
    adata.X += faint @ rng.normal(0, 0.04, (40, 2000))
    # So wide a bias cannot be told from real effects, and the further surrogate must not hide that.
    with pytest.warns(bcv.BCVWarning, match="differ with .* pass n="):
        bcv.tl.surrogates(adata, "group")
    record = adata.uns["sv"]["params"]["surrogates"]
    assert adata.uns["sv"]["rank"] == record["n_detected"] + 1
    assert "1 more for the bias" in repr(bcv.tl.result(adata, "sv"))
    with pytest.warns(bcv.BCVWarning, match="differ with"):
        without = bcv.tl.surrogates(adata, "group", **bcv.tl.result(adata, "sv").notices[0].remedies[0], copy=True)
    false, true = discoveries(adata.X, adata.obsm["sv_design"])
    assert false <= 10 < 30 < discoveries(adata.X, without.obsm["sv_design"])[0]
    assert true >= 70


def test_noise_gets_no_surrogate():
    adata, _ = study()
    adata.X = np.random.default_rng(0).normal(size=adata.shape)
    bcv.tl.surrogates(adata, "group")
    assert list(adata.obsm["sv_design"]) == ["intercept", "group_treated"]
    assert repr(bcv.tl.result(adata, "sv")).startswith("Rank 0 (surrogate variables")


@pytest.mark.parametrize(
    ("primary", "tested"),
    [("dose", ["dose"]), ("arm", ["arm_b", "arm_c"]), (["group", "dose"], ["group_treated", "dose"])],
)
def test_any_primary_variable_beside_known_covariates(primary, tested):
    adata, hidden = study(60, n_responding=0)
    rng = np.random.default_rng(1)
    adata.obs["dose"] = hidden[:, 1] + rng.normal(size=60)
    adata.obs["arm"] = pd.qcut(adata.obs["dose"], 3, labels=list("abc"))
    adata.obs["batch"], adata.obs["site"] = np.repeat(list("wxyz"), 15), np.repeat(list("pq"), 30)
    adata.obs["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(30, size=60), "D")
    adata.X += rng.normal(size=(4, 1000)).repeat(15, axis=0)
    adata.X[:, :N_RESPONDING] += pd.get_dummies(adata.obs)[tested].to_numpy(float) @ rng.choice(
        [-1, 1], (len(tested), 100)
    )
    bcv.tl.surrogates(adata, primary, covariates=["batch", "site", "day"])
    design = adata.obsm["sv_design"]
    assert list(design) == ["intercept", *tested, "batch_x", "batch_y", "batch_z", "day", "sv_1", "sv_2"]
    design = design.assign(day=stats.zscore(design["day"]))
    false, true = discoveries(adata.X, design, tested)
    assert false <= 10 < 300 < discoveries(adata.X, design.iloc[:, :-2], tested)[0]
    assert true >= 90


@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize("form", ["scattered", "block", "dead genes"])
def test_gaps(form):
    adata, hidden = study()
    if form == "scattered":
        adata.X[np.random.default_rng(0).random(adata.shape) < 0.2] = np.nan
    elif form == "block":
        adata.X[:10, 700:] = np.nan
    else:
        adata.X[:, 200:210], adata.X[::2, 210:220], adata.X[:, 220:400] = np.nan, np.nan, 0
    bcv.tl.surrogates(adata, "group")
    assert explained(hidden, adata).min() > 0.98


def test_every_container_and_selection_gives_the_same(tmp_path):
    adata, _ = study()
    adata.X = np.maximum(adata.X - 7.5, 0)
    expected = bcv.tl.surrogates(adata[:30, :800].copy(), "group", n=2, copy=True).obsm["sv_design"]
    adata.var["highly_variable"] = np.arange(1000) < 100
    adata.write_h5ad(tmp_path / "study.h5ad")
    layered = ad.AnnData(np.zeros(adata.shape), adata.obs, layers={"logs": sparse.csr_matrix(adata.X)})
    for each, layer in ((layered, "logs"), (ad.read_h5ad(tmp_path / "study.h5ad", backed="r"), None)):
        bcv.tl.surrogates(each, "group", n=2, layer=layer, mask_obs=np.arange(40) < 30, mask_var=np.arange(1000) < 800)
        np.testing.assert_allclose(each.obsm["sv_design"][:30], expected, atol=1e-6)
        assert each.obs["sv_1"].iloc[30:].isna().all()
    bcv.tl.surrogates(adata, "group")
    assert adata.uns["sv"]["params"]["shape"] == [40, 1000]


def test_a_stored_run_is_shown_repeated_and_replaced(tmp_path):
    adata, _ = study()
    bcv.tl.surrogates(adata, "group", n=30)
    adata.write_h5ad(tmp_path / "study.h5ad")
    back = ad.read_h5ad(tmp_path / "study.h5ad")
    assert repr(bcv.tl.result(back, "sv")) == repr(bcv.tl.result(adata, "sv"))
    bcv.report(back, tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text("utf-8")
    assert "need 30 surrogate variables" in page
    assert "bcv.tl.surrogates(adata, primary=" in page
    assert "Confounder adjustment" in page
    assert "factorize" not in page
    for plot in (bcv.pl.rank, bcv.pl.spectrum):
        assert plot(back, key="sv", show=False).get_title().startswith("2 components")
    bcv.tl.surrogates(back, "group")
    assert list(back.obs) == ["group", "sv_1", "sv_2"]


@pytest.mark.parametrize(
    ("options", "words"), [({"tie": 10}, "hardly be told apart"), ({"n_responding": 700}, "assumes that most do not")]
)
def test_a_failed_assumption_gets_a_warning(options, words):
    with pytest.warns(bcv.BCVWarning, match=words):
        bcv.tl.surrogates(study(**options)[0], "group")


def test_raw_counts_get_a_warning_and_a_recipe_mends_them():
    adata, hidden = study()
    adata.X = np.random.default_rng(0).poisson(np.exp(adata.X - 3))
    with pytest.warns(bcv.BCVWarning, match="bcv.pp.recipe_counts"):
        bcv.tl.surrogates(adata, "group")
    bcv.pp.recipe_counts(adata)
    bcv.tl.surrogates(adata, "group")
    assert explained(hidden, adata).min() > 0.98


@pytest.mark.parametrize(
    ("n", "primary", "options", "words"),
    [
        (5, "group", {}, "5 samples are too few .* at least 6"),
        (8, "group", {"covariates": "pair"}, "8 samples are too few .* at least 9"),
        (12, "group", {"n": 8}, "room for 7 surrogates .* Pass n=7"),
        (12, "group", {"mask_var": np.arange(1000) < 9}, "9 usable variables"),
        (12, "group", {"covariates": "cage"}, "'cage' determine 'group'"),
        (12, "group", {"covariates": "group"}, "both primary and a covariate"),
        (12, "group", {"key_added": "visit"}, "already has 'visit_1'"),
        (12, "visit_1", {}, "the same in every sample"),
        (12, "weight", {}, "'weight' is missing"),
        (12, "grup", {}, "not a column"),
        (12, [], {}, "names nothing"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(n, primary, options, words):
    adata, _ = study(n)
    adata.obs["pair"], adata.obs["cage"] = (np.arange(n) // 2).astype(str), (np.arange(n) % 4).astype(str)
    adata.obs["visit_1"], adata.obs["weight"] = 1, np.append(np.nan, np.arange(n - 1))
    before = adata.obs.copy()
    with pytest.raises(ValueError, match=words):
        bcv.tl.surrogates(adata, primary, **options)
    assert adata.obs.equals(before)
    assert not adata.uns
    assert not adata.obsm


@pytest.fixture
def counts(tmp_path, monkeypatch):
    """The files of the manual's example, with the design from the shell."""
    monkeypatch.chdir(tmp_path)
    adata, _ = study(24, 500)
    table = pd.DataFrame(np.random.default_rng(0).poisson(np.exp(adata.X - 3)).T).add_prefix("s").rename("g{}".format)
    known = pd.DataFrame({"group": adata.obs["group"].to_numpy(), "batch": np.repeat(["a", "b"], 12)}, table.columns)
    table.to_csv("counts.csv")
    known.to_csv("samples.csv")
    known.join(table.T).to_csv("study.csv")
    return re.search(r"^bcvomics (.*--surrogates.*)", PAGE, re.MULTILINE)[1].split()


def from_the_page(*marks):
    session = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        if any(mark in block for mark in ('read("counts.csv"', "recipe_counts", "tl.surrogates", *marks)):
            exec(block, session)
    return session


def are_mostly_right(genes):
    responds = np.array([int(name[1:]) < N_RESPONDING for name in genes])
    return responds.sum() >= 60 and responds.mean() >= 0.85


def test_the_shell_writes_the_design_that_python_does(counts, capsys):
    assert main([*counts, "--json", "--plot", "curve.png", "--output", "study.h5ad"]) == 0
    printed, design = json.loads(capsys.readouterr().out), pd.read_csv("design.csv", index_col=0)
    assert printed["params"]["surrogates"]["primary"] == ["group"]
    assert printed["rank"] == design.shape[1] - 3
    pd.testing.assert_frame_equal(design, from_the_page()["design"], check_names=False, check_index_type=False)
    assert "X_sv" not in ad.read_h5ad("study.h5ad").obsm


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--design d.csv", "--design needs --surrogates"),
        ("--surrogates group --scores s.csv", "--scores does not go with --surrogates"),
        ("--surrogates group --aim themes", "--aim does not go with --surrogates"),
        ("--surrogates grup", "--surrogates names 'grup'"),
    ],
)
def test_the_shell_refuses_in_its_own_flags(counts, flags, words, capsys):
    assert main(["rank", "study.csv", *flags.split()]) != 0
    assert words in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_the_example_for_pydeseq2_finds_the_planted_genes(counts):
    pytest.importorskip("pydeseq2")
    assert are_mostly_right(from_the_page("pydeseq2")["genes"].index)


def test_the_example_for_r_finds_the_planted_genes(counts):
    has = ["Rscript", "-e", 'quit(status = !all(c("limma", "DESeq2") %in% .packages(TRUE)))']
    if not shutil.which("Rscript") or subprocess.run(has, check=False).returncode:
        pytest.skip("needs R, with limma and DESeq2")
    assert main(counts) == 0
    saving = """
    writeLines(rownames(by_limma)[by_limma$adj.P.Val < 0.05], "limma.txt")
    writeLines(rownames(by_deseq)[which(by_deseq$padj < 0.05)], "deseq.txt")
    """
    Path("test.R").write_text(re.search(r"```r\n(.*?)```", PAGE, re.DOTALL)[1] + saving)
    subprocess.run(["Rscript", "test.R"], check=True, capture_output=True)
    assert are_mostly_right(Path("limma.txt").read_text().split())
    assert are_mostly_right(Path("deseq.txt").read_text().split())
