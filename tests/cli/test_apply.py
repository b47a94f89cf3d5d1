import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_themes import questionnaire

from bcvomics.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert (
            main([*(part for word in words for part in (word.split() if isinstance(word, str) else [str(word)]))])
            == status
        )
        return capsys.readouterr()

    return run


@pytest.fixture
def counts(run):
    rng = np.random.default_rng(0)
    rates = np.exp(2 + rng.normal(size=(60, 2)) @ rng.normal(0, 0.5, (2, 40)))
    table = pd.DataFrame(rng.poisson(rates)).add_prefix("gene").rename(index="s{}".format)
    table.T.to_csv("old.csv")
    table.iloc[:5, ::-1].T.to_csv("new.csv")
    return table


@pytest.mark.parametrize("aim", ["predict", "detect"])
def test_raw_counts_get_the_scores_that_they_had(run, counts, aim):
    run(f"rank old.csv --transpose --recipe counts --aim {aim} -o fit.h5ad")
    run("apply fit.h5ad old.csv --transpose -o all.h5ad")
    found = json.loads(run("apply fit.h5ad new.csv --transpose --scores s.csv --plot p.png --json").out)
    assert (found["n_obs"], found["n_matched"], found["rank"]) == (5, 40, ad.read_h5ad("fit.h5ad").uns["bcv"]["rank"])
    scores, whole = pd.read_csv("s.csv", index_col=0), ad.read_h5ad("all.h5ad")
    assert list(scores.index) == list(counts.index[:5])
    np.testing.assert_allclose(scores, whole.obsm["X_bcv"][:5])
    np.testing.assert_array_equal(whole.X, counts)
    if aim == "detect":
        np.testing.assert_allclose(scores, ad.read_h5ad("fit.h5ad").obsm["X_bcv"][:5], atol=1e-4)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("apply fit.h5ad new.csv", "--transpose"),
        ("apply fit.h5ad new.csv --transpose --key other", "holds no fit under 'other'"),
        ("apply fit.h5ad new.csv --transpose --shares s.csv", "--scores"),
        ("apply fit.h5ad new.csv --transpose -o fit.h5ad", "--overwrite"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(run, counts, line, message):
    run("rank old.csv --transpose --recipe counts -o fit.h5ad")
    assert message in run(line, status=1).err


def test_new_documents_get_their_subjects(run, cases_dir):
    run("topics", cases_dir / "old_docs.csv", "-o fit.h5ad")
    assert "Scored 12 documents on 3 topics" in run("apply fit.h5ad", cases_dir / "new_docs.csv", "--shares s.csv").out
    topics = pd.read_csv("s.csv")["topic"].tolist()
    assert (sorted(topics[:3]), topics) == ([0, 1, 2], topics[:3] * 4)


def test_advice_on_shares_names_the_other_fit_and_passes_over_the_users_entries(run, counts):
    adata = ad.AnnData(counts.astype(float), uns={"size_factors": np.ones(60), "mofa_factors": {"n": 3}})
    adata.write_h5ad("old.h5ad")
    run("rank old.h5ad -o one.h5ad")
    run("rank one.h5ad --aim sources --key-added parts -o fit.h5ad")
    assert "pass --key parts." in run("apply fit.h5ad old.h5ad --shares s.csv", status=1).err
    run("apply fit.h5ad old.h5ad --shares s.csv --key parts")
    np.testing.assert_allclose(pd.read_csv("s.csv").filter(like="source_").sum(axis=1), 1, atol=1e-4)


def test_the_fit_of_each_row_is_saved_and_an_empty_one_is_named_once(run, counts):
    counts.loc["s7"] = 0
    counts.to_csv("old.csv")
    for line in ("rank old.csv --recipe counts -o fit.h5ad", "apply fit.h5ad old.csv"):
        assert "".join(run(line, "--row-fit rows.csv")).count("'s7'") == 1
        table = pd.read_csv("rows.csv", index_col="name")
        assert (list(table), list(table.index)) == (["explained", "fit_pvalue"], list(counts.index))
        assert list(table.index[table["explained"].isna()]) == ["s7"]


def test_a_fit_remembers_the_order_of_the_answers_and_the_missing_codes(run):
    words, answers = np.array(["Cold", "Tepid", "Mild", "Warm", "Hot"], dtype=object), questionnaire(3, n=300)[0]
    table = pd.DataFrame(words[answers.astype(int)]).add_prefix("Q")
    table.iloc[::20, 2], table.iloc[5::20, 4] = "-99", "Unsure"
    table.to_csv("old.csv", index=False)
    run(f"rank old.csv --aim themes --levels {','.join(words)} --missing -99,Unsure -o first.h5ad --scores old_s.csv")
    run("rank first.h5ad --aim themes -o fit.h5ad")
    printed = run("apply fit.h5ad old.csv --scores s.csv")
    assert "--levels cold=1,tepid=2,mild=3,warm=4,hot=5 --missing -99,Unsure" in printed.out
    assert "warning" not in printed.err
    pd.testing.assert_frame_equal(pd.read_csv("s.csv"), pd.read_csv("old_s.csv"))
    run("apply fit.h5ad first.h5ad")
    wrong = f"apply fit.h5ad old.csv --levels {','.join(words[::-1])}"
    run(wrong, run(wrong, status=1).err.partition("Read it with ")[2].strip().rstrip("."), "--scores s.csv")
    pd.testing.assert_frame_equal(pd.read_csv("s.csv"), pd.read_csv("old_s.csv"))


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [
        ("logged.csv", "--transpose --aim sources", "look like logs"),
        ("zero_filled.h5ad", "--recipe counts --aim detect", "only zeros"),
        ("unreversed.csv", "--aim themes", "turned round"),
        ("ids.h5ad", "--recipe counts --aim detect", None),
        ("case.csv", "--transpose --aim sources", None),
        ("spelling.tsv", "--transpose --aim sources", None),
    ],
)
def test_new_files_that_go_wrong_are_named_or_matched(run, cases_dir, name, flags, cause):
    reference, clean, new = (cases_dir / f"apply_{name.replace('.', part)}" for part in (".reference.", ".clean.", "."))
    run("rank", reference, flags, "-o fit.h5ad")
    turned = "--transpose" * ("--transpose" in flags)
    assert "warning" not in run("apply fit.h5ad", clean, turned, "--scores clean.csv").err
    printed = run("apply fit.h5ad", new, turned, "--scores new.csv")
    assert printed.err.count("warning") == bool(cause)
    if cause:
        assert cause in printed.err
    else:
        assert "variables, by " in printed.out
        pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("clean.csv"))
