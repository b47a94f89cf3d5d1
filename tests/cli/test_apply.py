import json

import anndata as ad
import numpy as np
import pandas as pd
import pytest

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
