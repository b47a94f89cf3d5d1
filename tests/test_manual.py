"""The code of the pages that users start from works as typed, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from planted_sources import catalogue, programs, tissues
from planted_themes import corpus, faceted

from bcvomics.cli import main

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::bcvomics.BCVWarning", "ignore:FigureCanvasAgg is non-interactive")


def genes(n):
    return [f"ENSG{at:011}" for at in range(n)]


def write_cells():
    adata = ad.AnnData(programs(4, 0, 600, 2500)[0], var=pd.DataFrame(index=genes(2500)))
    adata.obs["donor"] = pd.Categorical(np.resize(["a", "b"], 600))
    adata.write_h5ad("cells.h5ad")


def write_bulk():
    samples = [f"sample {at}" for at in range(24)]
    table = pd.DataFrame(tissues(3, 0, 24, 2500, counted=True)[0].T.astype(int), genes(2500), samples)
    known = pd.DataFrame({"batch": np.resize(["a", "b"], 24), "group": np.repeat(["control", "treated"], 12)}, samples)
    table.to_csv("counts.csv")
    known.to_csv("samples.csv")
    known.join(table.T).to_csv("study.csv")
    changes = ("C>A", "C>G", "C>T", "T>A", "T>C", "T>G")
    types = [f"{before}[{change}]{after}" for change in changes for before in "ACGT" for after in "ACGT"]
    counts, _, profiles = catalogue(3, 0, 60)
    pd.DataFrame(counts.T.astype(int), types).add_prefix("tumour ").to_csv("catalogue.tsv", sep="\t")
    pd.DataFrame(profiles.T, types).add_prefix("SBS").to_csv("cosmic.txt", sep="\t")


def write_answers():
    answers = pd.DataFrame(faceted()[0]).add_prefix("Q").astype(int)
    answers.iloc[::50, 3] = -99
    answers.assign(age=np.resize(np.arange(18, 70), len(answers))).to_csv("answers.csv", index=False)


def write_abstracts():
    counts, rng = corpus(3)[0].toarray().astype(int), np.random.default_rng(0)
    words = np.array([f"word{at}" for at in range(counts.shape[1])])
    texts = [" ".join(rng.permutation(words.repeat(row))) for row in counts]
    pd.DataFrame({"abstract": texts, "year": np.resize([2020, 2021], len(texts))}).to_csv("abstracts.csv", index=False)


@pytest.mark.usefixtures("sketched")
@pytest.mark.parametrize(
    ("page", "write", "name", "key", "planted"),
    [
        ("docs/cells.md", write_cells, "adata", "programs", 4),
        ("docs/bulk.md", write_bulk, "adata", "sources", 3),
        ("docs/questionnaires.md", write_answers, "answers", "bcv", 3),
        ("docs/text.md", write_abstracts, "adata", "bcv", 3),
    ],
)
def test_a_page_works_as_typed(page, write, name, key, planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write()
    session = {}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL):
        if language == "sh":
            for command in block.replace("\\\n", "").splitlines():
                assert main(shlex.split(command)[1:]) == 0, command
        elif "pydeseq2" not in block:  # tests/tl/test_surrogates.py runs that one, where it can
            exec(block, session)
    assert session[name].uns[key]["rank"] == planted
    assert len(list(tmp_path.glob("*.html"))) == 1


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], file
