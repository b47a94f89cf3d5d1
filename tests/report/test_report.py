"""What the report takes a file for, and what its page says."""

import html
import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import troubles
from planted_themes import faceted

import bcvomics as bcv
from bcvomics.cli import _loading
from bcvomics.cli._flags import KINDS, parser
from bcvomics.core.aims import AIMS
from bcvomics.io import _read
from bcvomics.io._assemble import LOGS

ORDER = ["The answer", "What needs your attention", "What was assumed", "The evidence", "What was found"]
ORDER += ["What other methods say", "Methods", "To repeat it"]
# Resamples take most of the time of a report, so only the tests that look at them have any.
NO_RANGE = "--n-resamples 0"
unrendered = pytest.mark.usefixtures("unrendered")


def source(path="page.html"):
    return Path(path).read_text(encoding="utf-8")


def words(path="page.html"):
    return " ".join(html.unescape(re.sub(r"<(style|script)>.*?</\1>|<[^>]*>", " ", source(path), flags=re.S)).split())


def code():
    return [html.unescape(each) for each in re.findall(r"<code>(.*?)</code>", source(), re.S)]


@pytest.mark.usefixtures("sketched")
def test_each_kind_is_told_and_answered_and_can_be_repeated(written, shell, kind, capsys):
    found = written(kind, "--n-jobs 1")
    assert (found["kind"], found["answers"][-1]["rank"]) == (kind, found["planted"])
    absent = {"What needs your attention": "Before you rely" not in found["printed"], ORDER[5]: kind != "ratings"}
    assert re.findall("<h2>(.*?)</h2>", source()) == [heading for heading in ORDER if not absent.get(heading)]
    assert all(len(each["stability"]["counts"]) == 20 for each in found["answers"])
    ranks, (*_, commands, python) = [each["rank"] for each in found["answers"]], code()
    repeated = [shell(f"{line.removeprefix('bcvomics ')} {NO_RANGE}") for line in commands.splitlines()[1:]]
    assert [each["rank"] for each in repeated] == ranks
    with pytest.warns() if "What needs your attention" in words() else np.errstate():
        exec(python.replace("n_resamples=20", "n_resamples=0"), {})
    assert list(map(int, re.findall(r"^Rank (\d+)", capsys.readouterr().out, re.M))) == ranks


def test_the_flag_lists_every_kind():
    assert parser().parse_args(["report", "data.csv"]).flags["--kind"].choices == tuple(KINDS)


def test_the_flags_list_every_aim_and_log():
    """The parser spells them out, so that it need not import numpy."""
    flags = parser().parse_args(["report", "data.csv", "-o", "page.html"]).flags
    assert (set(flags["--aim"].choices), set(flags["--unlog"].choices)) == (set(AIMS), set(LOGS))


@unrendered
def test_counts_of_unknown_things_get_a_question(shell):
    pd.DataFrame(np.random.default_rng(0).poisson(40, (30, 80))).add_prefix("v").to_csv("data.csv", index=False)
    found = shell(f"report data.csv -o page.html {NO_RANGE}")
    assert (found["status"], Path("page.html").exists()) == (1, False)
    assert "--kind cells" in found["printed"]
    assert shell(f"report data.csv -o page.html --kind counts {NO_RANGE}")["kind"] == "counts"
    assert "as --kind says" in words()


@unrendered
def test_flags_overrule_and_the_methods_follow(written):
    assert written("mutations", f"--no-transpose --kind matrix {NO_RANGE}")["answers"][0]["aim"] == "predict"
    assert "These 96 observations" in words()
    found = written("counts", f"--aim predict --folds 2x2 --rule min --seed 5 {NO_RANGE}")
    assert [each["aim"] for each in found["answers"]] == ["predict"]
    for phrase in (
        "2 x 2 folds",
        "the least held-out error",
        "random seed 5",
        "Owen and Perry (2009)",
        "Wolf et al. (2018)",
    ):
        assert phrase in words()
    assert "Johnstone" not in words()


@unrendered
def test_a_trouble_comes_with_the_command_that_mends_it(shell):
    troubles.diary(0, 2).to_csv("my diary.csv")
    shell(f"report 'my diary.csv' -o page.html {NO_RANGE}")
    assert code()[0] == f"bcvomics report 'my diary.csv' -o page.html {NO_RANGE} --json --groups participant"
    assert shell(code()[0].removeprefix("bcvomics "))["answers"][0]["rank"] == 2
    assert "held out in 40 whole groups, by participant" in words()


@unrendered
@pytest.mark.parametrize("name", ["documents", "mutations", "counts"])
def test_an_anonymous_page_has_no_names_or_quotations(written, name):
    written(name, f"--n-repeats 1 {NO_RANGE}")
    assert re.search(r"doc\d|patient_", words())
    assert ("quotes and names documents" in words()) == (name == "documents")
    written(name, f"--anonymous --n-repeats 1 {NO_RANGE}")
    assert not re.search(r"doc\d|patient_|<blockquote|download=.(shares|scores|counts)\.", source())


@unrendered
def test_an_anonymous_page_keeps_names_out_of_its_warnings(shell):
    X = troubles.ratings(3, 0)[0]
    X[:50] = 3
    pd.DataFrame(X, [f"O'Person {at}" if at % 2 else f"Person {at}" for at in range(400)]).add_prefix("Q").to_csv(
        "data.csv"
    )
    shell(f"report data.csv -o page.html --anonymous {NO_RANGE}")
    assert "one answer throughout" in words()
    assert "Person" not in source()


@unrendered
@pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning")
@pytest.mark.parametrize(
    "release", sorted((Path(__file__).parents[1] / "release").glob("*.h5ad")), ids=lambda path: path.stem
)
def test_whatever_a_release_stored_gets_a_page(release, tmp_path):
    adata = ad.read_h5ad(release)
    before = list(adata.uns)
    bcv.report(adata, tmp_path / "page.html")
    assert source(tmp_path / "page.html").count('class="lead"') == sum(
        "holdout_error" in each for each in adata.uns.values()
    )
    assert list(adata.uns) == before


@unrendered
def test_a_result_alone_says_what_would_add_to_it(tmp_path):
    adata = bcv.datasets.simulate("binary", shape=(300, 100), rank=5)
    with pytest.raises(ValueError, match="rank"):
        bcv.report(adata, tmp_path / "page.html")
    bcv.tl.rank(adata, max_rank=12, mask_obs=np.arange(300) > 9)
    with pytest.raises(ValueError, match=r"must end in \.html"):
        bcv.report(adata, tmp_path / "page.pdf")
    bcv.report(adata, tmp_path / "page.html")
    assert "first run bcv.tl.factorize" in words(tmp_path / "page.html")
    assert "bcv.tl.rank(adata, max_rank=12, mask_obs=...)" in words(tmp_path / "page.html")


def test_the_size_of_a_page_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for n in (600, 12_000):
        adata = bcv.text.vectorize(troubles.documents(n, 0))
        bcv.tl.rank(adata, "nmf", aim="themes", max_rank=4, n_repeats=1)
        bcv.tl.factorize(adata)
        bcv.report(adata, tmp_path / "page.html")
        sizes.append((tmp_path / "page.html").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]


@unrendered
def test_an_export_with_codes_and_an_age_gets_one_command_that_mends_both(shell):
    answers = pd.DataFrame(troubles.ratings(3, 0)[0]).add_prefix("Q")
    answers = answers.mask(np.random.default_rng(0).random(answers.shape) < 0.02, -99)
    answers.assign(age=np.resize(np.arange(18, 70), len(answers))).to_csv("data.csv", index=False)
    found = shell(f"report data.csv -o page.html {NO_RANGE}")
    assert found["kind"] == "ratings"
    assert code()[2] == f"bcvomics report data.csv -o page.html {NO_RANGE} --json --missing -99 --annotations age"
    assert shell(code()[2].removeprefix("bcvomics "))["answers"][0]["rank"] == 3
    assert "What needs your attention" not in words()


@unrendered
def test_the_page_says_when_another_number_was_fitted(tmp_path):
    adata, page = ad.AnnData(faceted()[0]), tmp_path / "page.html"
    bcv.tl.rank(adata, aim="themes")
    for fit, phrase in (
        ({"rank": 4}, "We chose to fit 4 scales instead."),
        ({"level": "fine"}, "We fitted the finer level, which has 9."),
    ):
        bcv.tl.factorize(adata, **fit)
        bcv.report(adata, page)
        assert "kept 3 scales" in words(page)
        assert phrase in words(page)
        assert ("chosen by hand" in words(page)) == ("rank" in fit)


@unrendered
def test_the_shell_shows_the_fine_level(shell):
    pd.DataFrame(faceted()[0]).add_prefix("Q").to_csv("data.csv", index=False)
    shell(f"report data.csv -o page.html --level fine {NO_RANGE}")
    assert "The subscales and their reliability" in words()


@unrendered
def test_another_tools_singular_values_are_no_comparison(tmp_path):
    adata = bcv.datasets.simulate("binary", shape=(100, 40), rank=3)
    adata.uns["lsi"] = {"singular_values": np.ones(3)}
    bcv.tl.rank(adata)
    bcv.report(adata, tmp_path / "page.html")
    assert "What other methods say" not in words(tmp_path / "page.html")


@unrendered
@pytest.mark.parametrize("name", ["a&b.v2.csv", "a&b.v2.csv.gz"])
def test_the_page_is_named_after_the_file_and_replaces_only_itself(shell, tmp_path, name):
    (tmp_path / "data").mkdir()
    pd.DataFrame(troubles.ratings(3, 0)[0]).add_prefix("Q").to_csv(f"data/{name}", index=False)
    (page := tmp_path / "a&b.v2.html").write_text("<html>my own</html>")
    assert "--overwrite" in shell(f"report data/{name}")["printed"]
    assert page.read_text() == "<html>my own</html>"
    assert [shell(f"report data/{name} {flags} {NO_RANGE}")["status"] for flags in ("--overwrite", "")] == [0, 0]
    assert "3 scales" in page.read_text(encoding="utf-8")
    assert sorted(each.name for each in tmp_path.rglob("*")) == sorted([page.name, "data", name])
    (tmp_path / "data" / name).rename("data/a&b.v2.txt")
    assert "--overwrite" in shell(f"report data/a&b.v2.txt {NO_RANGE}")["printed"]


@unrendered
def test_the_page_on_a_folder_is_no_document_of_it(shell, tmp_path):
    for at, text in enumerate(troubles.documents(24, 0, length=80)):
        (tmp_path / f"{at}.txt").write_text(text)
    assert shell(f"report . {NO_RANGE}")["status"] == 0
    assert (tmp_path / f"{tmp_path.name}.html").is_file()
    assert len(corpus := bcv.text.read_corpus(tmp_path)) == 24
    assert f"{tmp_path.name}.html" in corpus.attrs["notes"]


@unrendered
@pytest.mark.parametrize("kind", ["intensities", "ratings"])
def test_the_file_is_read_once_even_if_it_is_transposed(written, monkeypatch, kind):
    reads, load = [], _read.load
    monkeypatch.setattr(_read, "load", lambda *arguments: reads.append(arguments) or load(*arguments))
    assert (written(kind, NO_RANGE)["status"], len(reads)) == (0, 1)
    assert ("so it was transposed" in words()) == (kind == "intensities")


@unrendered
def test_a_table_of_texts_is_read_once_and_only_as_documents(written, monkeypatch):
    reads, read_corpus = [], _loading.read_corpus
    monkeypatch.setattr(_loading, "read", None)
    monkeypatch.setattr(_loading, "read_corpus", lambda path: reads.append(path) or read_corpus(path))
    assert (written("documents", NO_RANGE)["kind"], len(reads)) == ("documents", 1)


@unrendered
def test_labels_in_a_column_named_text_are_no_documents(shell):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)), columns=list("abcd"))
    table.assign(text=["one", "other"] * 30).to_csv("data.csv", index=False)
    assert shell(f"report data.csv -o page.html {NO_RANGE}")["kind"] == "matrix"
