import json
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_sources import catalogue, tissues
from planted_themes import faceted, nested_corpus, questionnaire

from bcvomics.cli import main
from bcvomics.core.mutations import TYPES

TOPICS = ["wing flow drag lift jet air", "blood cell vein lung bone skin", "book index shelf loan card page"]


@pytest.fixture
def answer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    topics = [0] * 60 + [1] * 40 + [2] * 20
    lines = (" ".join([*rng.choice(TOPICS[topic].split(), 12), *["filler"] * 5]) for topic in topics)
    (tmp_path / "lines.txt").write_text("\n".join(lines))
    items = ["=1+1", *(f"q{number}" for number in range(1, 12))]
    pd.DataFrame(questionnaire(2)[0], columns=items).to_csv("answers.csv", index=False)

    def run(line):
        assert main([*line.split(), "--json", "--n-jobs", "1"]) == 0
        out, err = capsys.readouterr()
        return json.loads(out) | {"printed": err}

    return run


def test_topics_are_themes_and_are_saved(answer):
    found = answer("topics lines.txt --n-terms 6 --topics topics.csv --shares shares.csv -o out.h5ad --plot p.png")
    assert (found["rank"], found["params"]["aim"], found["topic_sizes"]) == (3, "themes", [60, 40, 20])
    assert list(map(sorted, found["topics"])) == [sorted(topic.split()) for topic in TOPICS]
    topics, shares = pd.read_csv("topics.csv", index_col=0), pd.read_csv("shares.csv", index_col=0)
    assert topics["n_documents"].tolist() == [60, 40, 20]
    assert topics["terms"].str.split(", ").tolist() == found["topics"]
    assert shares.pop("topic").tolist() == [0] * 60 + [1] * 40 + [2] * 20
    np.testing.assert_allclose(shares, ad.read_h5ad("out.h5ad").obsm["X_bcv"])


@pytest.mark.parametrize("flags", ["--aim predict", "--folds 2x2", "--loss kl", "--rule min", "--tfidf", "--model svd"])
def test_flags_for_prediction_give_prediction(answer, flags):
    found = answer(f"topics lines.txt --max-rank 4 --n-topics 2 --topics topics.csv {flags}")
    assert (found["params"]["aim"], len(found["topics"]), len(pd.read_csv("topics.csv"))) == ("predict", 2, 2)


def test_scales_are_listed_and_saved(answer):
    found = answer("rank answers.csv --aim themes --loadings loadings.csv")
    table = pd.read_csv("loadings.csv", index_col=0)
    assert list(table.columns) == ["theme", "loading_0", "loading_1", "communality"]
    assert table.index[0] == "'=1+1"
    assert {f"q{number}" for number in range(6, 12)} in list(map(set, found["scales"]))
    assert found["printed"].count("(R)") == 1 + 4
    assert found["factor_correlations"][0][1] == pytest.approx(0.3, abs=0.1)
    rank = answer("rank answers.csv --loadings loadings.csv")["rank"]
    assert pd.read_csv("loadings.csv", index_col=0).shape == (12, rank)


def test_no_themes_give_empty_tables(answer, tmp_path):
    (tmp_path / "same.txt").write_text(f"{TOPICS[0]}\n" * 20)
    found = answer("topics same.txt --topics topics.csv --shares shares.csv")
    assert (found["rank"], found["topics"], len(pd.read_csv("topics.csv"))) == (0, [], 0)
    assert pd.read_csv("shares.csv")["topic"].isna().tolist() == [True] * 20


def test_a_chosen_number_of_scales_is_listed(answer, capsys):
    found = answer("rank answers.csv --aim themes --n-scales 1")
    assert (found["rank"], [len(scale) for scale in found["scales"]]) == (2, [12])
    assert main(["rank", "answers.csv", "--n-scales", "1"]) == 1
    assert "needs --aim themes" in capsys.readouterr().err


def test_a_first_column_of_groups_gets_advice_that_works(answer, capsys):
    table = pd.read_csv("answers.csv")
    table.set_axis(pd.Index(np.resize(["a", "b"], len(table)), name="site")).to_csv("sites.csv")
    assert main(["rank", "sites.csv", "--by", "site"]) == 1
    message = capsys.readouterr().err
    assert "--by names 'site'" in message
    assert message.endswith("--row-names no.\n")
    groups = answer("rank sites.csv --by site --aim themes --row-names no")["groups"]
    assert [(group["group"], group["rank"]) for group in groups] == [("a", 2), ("b", 2)]


def test_the_headline_begins_with_the_number_that_was_asked_for(answer):
    assert answer("rank answers.csv --aim themes --n-scales 3")["printed"].startswith("3 scales, as --n-scales asks.")
    assert answer("topics lines.txt --n-topics 2")["printed"].startswith("2 topics, as --n-topics asks.")
    assert answer("topics lines.txt --n-topics 3")["printed"].startswith("Rank 3")


def test_facets_and_the_figures_for_a_paper_are_listed_and_saved(answer):
    pd.DataFrame(faceted()[0]).add_prefix("$q").to_csv("facets.csv", index=False)
    broad = answer("rank facets.csv --aim themes --compare")
    assert (broad["levels"], len(broad["scales"]), broad["compare"]["velicer_map"]) == ([3, 9], 3, 3)
    assert "pass --level fine" in broad["printed"]
    saved = "--scales scales.csv --sorted-loadings sorted.csv --scores scores.csv --tree t.png --loadings-plot l.png"
    fine = answer(f"rank facets.csv --aim themes --level fine {saved}")
    assert sorted(map(sorted, fine["scales"])) == sorted(sorted(f"$q{4 * i + j}" for j in range(4)) for i in range(9))
    assert pd.read_csv("scales.csv")["alpha"].tolist() == pytest.approx(fine["statistics"]["alpha"])
    assert pd.read_csv("sorted.csv")["subtheme"].tolist() == np.repeat(range(9), 4).tolist()
    assert pd.read_csv("scores.csv", index_col=0).shape == (1200, 9)
    assert all(Path(name).stat().st_size for name in ("t.png", "l.png"))


def test_subtopics_are_saved_with_the_documents_metadata(answer):
    counts, topics, subtopics = nested_corpus(n=400)
    terms = np.array([f"w{term}" for term in range(counts.shape[1])])
    texts = [" ".join(np.repeat(terms, row)) for row in counts.toarray().astype(int)]
    pd.DataFrame({"text": texts, "topic": topics, "desk": subtopics}).to_csv("news.csv", index=False)
    found = answer("topics news.csv --level fine --shares shares.csv --shares-by desk --topics t.csv -o fit.h5ad")
    shares = pd.read_csv("shares.csv", index_col=0)
    assert (found["levels"], len(found["topic_documents"]), len(found["shares_by"])) == ([3, 6], 6, 6)
    assert list(shares.columns[-3:]) == ["topic", "topic (metadata)", "desk"]
    assert pd.crosstab(shares["subtopic"], shares["desk"]).max(axis=1).sum() > 390
    assert answer("apply fit.h5ad news.csv")["sizes"] == found["topic_sizes"]


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("rank answers.csv --level fine", "--aim themes"),
        ("rank answers.csv --aim themes --level fine --n-scales 2", "Give one"),
        ("rank answers.csv --model nmf --compare", "--model pca"),
        ("rank answers.csv --compare horn", "parallel_correlations"),
        ("topics lines.txt --shares-by year", "year"),
    ],
)
def test_flags_that_cannot_apply_are_refused(answer, capsys, line, remedy):
    assert main(line.split()) == 1
    assert remedy in capsys.readouterr().err


def test_sources_are_listed_matched_saved_and_applied(answer):
    X, _, profiles = catalogue(3, seed=0)
    table = pd.DataFrame(X, [f"t{at}" for at in range(len(X))], TYPES)
    table.assign(site=["lung", "skin"] * 75).to_csv("tumours.csv")
    pd.DataFrame(profiles.T, pd.Index(TYPES, name="Type"), ["SBS1", "SBS2", "SBS3"]).to_csv("known.tsv", sep="\t")
    found = answer(
        "rank tumours.csv --aim sources --reference known.tsv --shares s.csv --counts c.csv --profiles p.csv "
        "--shares-by site --shares-plot s.png --profiles-plot p.png --plot r.png -o fit.h5ad"
    )
    assert (found["rank"], found["params"]["model"], len(found["sources"])) == (3, "nmf", 3)
    assert sorted(row["match"] for row in found["components"]) == ["SBS1", "SBS2", "SBS3"]
    assert list(pd.read_csv("s.csv")) == ["name", "source", "source_0", "source_1", "source_2", "site"]
    np.testing.assert_allclose(pd.read_csv("p.csv", index_col=0).sum(), 1)
    np.testing.assert_allclose(pd.read_csv("c.csv", index_col=0).sum(axis=1), X.sum(axis=1))
    answer("apply fit.h5ad tumours.csv --counts again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), pd.read_csv("c.csv"))
    assert len(answer("rank tumours.csv --aim sources --n-sources 2")["sources"]) == 2


def test_the_shell_is_told_how_to_undo_logs(answer):
    X = tissues(3, seed=3, n_genes=400)[0]
    pd.DataFrame(np.log2(2e5 * X / X.sum(axis=1, keepdims=True))).add_prefix("g").to_csv("logs.csv", index=False)
    assert "--unlog log2" in " ".join(answer("rank logs.csv --aim sources")["printed"].split())
    found = answer("rank logs.csv --aim sources --unlog log2")
    assert (found["rank"], [each for each in found["notices"] if each["urgent"]]) == (3, [])
