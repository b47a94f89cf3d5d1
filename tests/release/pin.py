"""Pin what the bcvomics on the path does: `python tests/release/pin.py answers`, or `formats`, or `cases`.

Run it only for a change that is meant, and read the diff. It uses only public names, so any release can run it.
"""

import contextlib
import io
import json
import os
import re
import sys
import tempfile
import warnings
import zlib
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import bcvomics as bcv
from bcvomics.cli import main

PINNED = Path(__file__).with_name("pinned")
# The data, and the options of `tl.rank`.
RUNS = {
    "pca": ("normal", {}),
    "pca whiten": ("counts", {"whiten": True}),
    "pca raw counts": ("counts", {}),
    "pca rotate": ("normal", {"rotate": True}),
    "pca gaps": ("gaps", {}),
    "pca speckled": ("gaps", {"folds": "speckled", "max_rank": 4}),
    "pca design": ("normal", {"covariates": ["half"], "groups": "pair"}),
    "svd": ("normal", {"model": "svd", "folds": (2, 2), "residual": "II", "rule": "min"}),
    "nmf": ("counts", {"model": "nmf", "max_rank": 4}),
    "nmf kl": ("counts", {"model": "nmf", "loss": "kl", "max_rank": 4}),
    "nmf kl sparse": ("words", {"model": "nmf", "loss": "kl", "max_rank": 5}),
    "kmeans": ("clusters", {"model": "kmeans", "max_rank": 5}),
    "sdd": ("clusters", {"model": "sdd", "max_rank": 6}),
    "detect": ("normal", {"aim": "detect"}),
    "detect svd": ("counts", {"aim": "detect", "model": "svd"}),
    "scales": ("ratings", {"aim": "themes"}),
    "subscales": ("facets", {"aim": "themes"}),
    "topics": ("words", {"aim": "themes", "model": "nmf"}),
    "sources": ("counts", {"aim": "sources"}),
    "sources kl": ("counts", {"aim": "sources", "loss": "kl"}),
}
# Each flag in brackets gets a CSV file to write.
COMMANDS = {
    "rank": "rank counts.csv --compare --obs half -o pca.h5ad [curve components scores loadings sorted-loadings]",
    "by": "rank normal.csv --by half [curve]",
    "detect": "rank normal.csv --aim detect [components scores]",
    "kmeans": "rank clusters.csv --model kmeans --max-rank 5 -o kmeans.h5ad [scores loadings]",
    "scales": "rank ratings.csv --aim themes --compare [curve components scales scores loadings sorted-loadings]",
    "subscales": "rank facets.csv --aim themes --level fine [scales scores loadings]",
    "sources": "rank counts.csv --aim sources --shares-by half --reference known.csv -o sources.h5ad"
    " [curve components shares counts profiles scores]",
    "topics": "topics documents.csv --column text --shares-by half -o topics.h5ad [curve topics shares]",
    "apply pca": "apply pca.h5ad counts.csv [scores]",
    "apply kmeans": "apply kmeans.h5ad clusters.csv [scores]",
    "apply sources": "apply sources.h5ad counts.csv [scores shares counts]",
    "apply topics": "apply topics.h5ad documents.csv --column text [scores shares]",
    "report matrix": "report normal.csv --kind matrix -o page.html []",
    "report ratings": "report ratings.csv -o page.html []",
    "report sources": "report counts.csv --kind counts --aim sources -o page.html []",
    "report documents": "report documents.csv --column text -o page.html []",
}
# The run, and a function from its fitted AnnData to a table.
TABLES = {
    "to_frame": ("pca", lambda adata: bcv.tl.result(adata).to_frame()),
    "compare": ("pca", lambda adata: bcv.compare(adata.X)),
    "rank_by": ("pca", lambda adata: bcv.tl.rank_by(adata, "half")),
    "scales": ("scales", bcv.tl.scales),
    "top_documents": ("topics", bcv.tl.top_documents),
    **{f"shares_by {run}": (run, lambda adata: bcv.tl.shares_by(adata, "half")) for run in ("topics", "sources")},
    **{
        f"{name} {run}": (run, table)
        for run in ("pca", "nmf", "scales", "topics", "sources")
        for name, table in {
            "components": lambda adata: bcv.tl.components(adata, "half"),
            "top_features": bcv.tl.top_features,
            "loadings": bcv.tl.loadings,
            "obs": lambda adata: adata.obs,
            "var": lambda adata: adata.var,
        }.items()
    },
}
# The case files that hold documents, and the options without which others are refused.
DOCUMENTS = {"corpus_comment_lines", "duplicates", "footers", "html_pages.tar", "new_docs", "ok_corpus", "old_docs"}
DOCUMENTS |= {"pdf_docx", "queries", "tiny_corpus", "two_languages"}
READING = {
    "forms_words": {"levels": ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]},
    "label_row": {"header": 2},
}


def dataset(name):
    """Small data with three clear components, groups or sources."""
    rng, group = np.random.default_rng(0), np.eye(3)
    if name in ("normal", "gaps"):
        X = rng.normal(size=(80, 3)) * [4, 3, 2] @ rng.normal(size=(3, 18)) + rng.normal(size=(80, 18))
        X[rng.random(X.shape) < 0.05 * (name == "gaps")] = np.nan
    elif name == "counts":
        X = rng.poisson(rng.dirichlet(np.full(3, 0.3), 80) @ rng.gamma(1, 60, (3, 30)))
    elif name == "clusters":
        X = np.repeat(group, 30, axis=0) @ rng.normal(0, 4, (3, 12)) + rng.normal(size=(90, 12))
    elif name == "words":
        shares = 0.9 * np.repeat(group, (70, 50, 30), axis=0) + 0.1 * rng.dirichlet(np.ones(3), 150)
        X = sparse.csr_matrix(rng.poisson(shares @ np.repeat(group, 15, axis=1) * rng.uniform(0.5, 2, 45)))
    else:
        traits = np.repeat(rng.normal(size=(600, 3)) * [1.2, 1, 0.9], 8, axis=1)
        traits += np.repeat(rng.normal(0, 0.7 * (name == "facets"), (600, 6)), 4, axis=1)
        X = np.clip(np.rint(3 + 0.7 * traits + rng.normal(0, 0.7, traits.shape)), 1, 5)
    rows = np.arange(X.shape[0])
    obs = pd.DataFrame({"half": np.where(rows % 2, "odd", "even"), "pair": rows // 2}, [f"row{i}" for i in rows])
    var = pd.DataFrame(index=[f"v{j}" for j in range(X.shape[1])])
    return ad.AnnData(X.astype(float), obs.astype("category"), var)


def fitted(run):
    adata = dataset(RUNS[run][0])
    bcv.tl.rank(adata, n_jobs=1, **RUNS[run][1])
    bcv.tl.factorize(adata, n_jobs=1)
    return adata


def answer(run):
    adata = fitted(run)
    result = bcv.tl.result(adata)
    exact = ("rank", "rank_min", "rank_1se", "rank_knee", "levels", "ranks")
    numbers = {name: getattr(result, name) for name in ("error", "se", "train_error")}
    numbers |= {"loadings": adata.varm["bcv_loadings"], "scores": adata.obsm["X_bcv"][:: adata.n_obs // 6]}
    return {
        **{name: np.asarray(getattr(result, name)).tolist() for name in exact},
        "notices": sorted(notice.kind for notice in result.notices),
        **{name: np.vectorize(lambda x: float(f"{x:.7g}"))(each).tolist() for name, each in numbers.items()},
    }


def shell(*words):
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
        contextlib.suppress(SystemExit),
    ):
        assert main(list(words)) == 0, err.getvalue()
    return out.getvalue()


def write_inputs():
    for name in ("normal", "counts", "clusters", "ratings", "facets"):
        adata = dataset(name)
        adata.to_df().assign(half=adata.obs["half"]).to_csv(f"{name}.csv")
    dataset("counts").to_df()[:4].T.to_csv("known.csv")
    adata, words = dataset("words"), [f"{a}{b}nk" for a in "bdfghjklm" for b in "aeiou"]
    # With "the", "banks" and "walrus", the number of terms shows the defaults for stop words, stems and rare words.
    texts = [" ".join(np.repeat(words, row)) + " the" for row in adata.X.toarray().astype(int)]
    texts[:2] = texts[0] + " banks", texts[1] + " banks walrus"
    adata.obs[["half"]].assign(text=texts).to_csv("documents.csv", index=False)


def types(value, path="", found=None):
    """The types under each path of some JSON. The keys of a remedy are options, which belong to the answer."""
    found = {} if found is None else found
    found[path] = sorted({*found.get(path, ()), type(value).__name__})
    if isinstance(value, list):
        for each in value:
            types(each, f"{path}[]", found)
    elif isinstance(value, dict) and not path.endswith("remedies[]"):
        for key, each in value.items():
            types(each, f"{path}.{key}", found)
    return found


def command(line):
    """What a command prints and writes, and the values that its flags took."""
    words, tables = (part.split() for part in line.rstrip("]").split("["))
    saving = [word for name in tables for word in (f"--{name}", f"saved-{name}.csv")]
    printed = json.loads(shell(*words, *saving, "--json", "--n-jobs", "1"))
    settings = ("model", "aim", "folds", "rule", "residual", "loss", "whiten", "rotate", "random_state", "shape")
    found = {
        "json": {path: " ".join(names) for path, names in types(printed).items()},
        "csv": {name: Path(f"saved-{name}.csv").read_text("utf-8").splitlines()[0] for name in tables},
        "defaults": {name: value for name, value in printed.get("params", {}).items() if name in settings},
        "terms": [len(terms) for terms in printed.get("topics", ())],
        "kind": printed.get("kind"),
        "aims": [each["aim"] for each in printed.get("answers", ())],
    }
    return {name: value for name, value in found.items() if value}


def stated_defaults(name):
    """By flag, where the help gives a value and not a description."""
    with mock.patch.dict(os.environ, COLUMNS="1000", NO_COLOR="1"):
        entries = re.split(r"\n  (?=-)", shell(name, "--help"))[1:]
    stated = {
        re.search(r"--[\w-]+", entry)[0]: re.search(r"default: ([^\s),]+)(?:[),]|$)|  (\w+) \(default\)", entry)
        for entry in entries
    }
    return {flag: match[1] or match[2] for flag, match in stated.items() if match}


def columns(table):
    """The index's name, then each column with whether it holds numbers."""
    kinds = (f"{name}:{'number' if pd.api.types.is_numeric_dtype(table[name]) else 'other'}" for name in table)
    return " ".join([str(table.index.name), *kinds])


def factorizer(run, **options):
    adata = dataset(RUNS[run][0])
    model = bcv.Factorizer(n_jobs=1, **RUNS[run][1], **options).fit(adata.to_df())
    public = {name: getattr(model, name) for name in vars(model) if re.fullmatch(r"[a-z]\w*_", name)}
    return {name: f"{type(value).__name__}{getattr(value, 'shape', '')}" for name, value in public.items()} | {
        "get_feature_names_out": list(model.get_feature_names_out()),
        "transform": list(model.transform(adata.to_df()).shape),
    }


def formats():
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_inputs()
        found = {f"command {name}": command(line) for name, line in COMMANDS.items()}
    fits = {run: fitted(run) for run in {run for run, _ in TABLES.values()}}
    return found | {
        "stated defaults": {name: stated_defaults(name) for name in ("demo", "report", "rank", "topics", "apply")},
        "tables": {name: columns(table(fits[run].copy())) for name, (run, table) in TABLES.items()},
        **{f"Factorizer {run}": factorizer(run) for run in ("pca", "kmeans", "scales", "sources")},
        "Factorizer with a number": factorizer("nmf", n_components=2),
    }


def case(path):
    """Checksums, so that no content is kept. float32 hides the last digit, in which parsers differ."""
    if path.stem in DOCUMENTS:
        adata = bcv.text.vectorize(bcv.text.read_corpus(path))
    else:
        adata = bcv.read(path, **READING.get(path.stem, {}))
    values = np.nan_to_num(adata.to_df().to_numpy("<f4"), nan=-np.pi) + 0
    names = {"rows": adata.obs_names, "columns": adata.var_names, "obs": adata.obs.columns, "var": adata.var.columns}
    sums = {name: zlib.crc32("\n".join(map(str, each)).encode()) for name, each in names.items()}
    return {"shape": list(adata.shape), "values": zlib.crc32(values.tobytes()), **sums}


def cases():
    folder = Path(os.environ["BCVOMICS_CASES"])
    several = folder / "geo_shared_features"
    paths = {*folder.iterdir(), *several.glob("*.mtx")} - {several, folder / "README.md"}
    return {path.relative_to(folder).as_posix(): case(path) for path in sorted(paths)}


def answers():
    return {run: answer(run) for run in RUNS}


def as_lines(value, depth):
    """JSON with a line for each entry down to `depth`, so that a diff shows what moved."""
    if not (depth and isinstance(value, dict) and value):
        return json.dumps(value)
    return "{\n" + ",\n".join(f"{json.dumps(key)}: {as_lines(each, depth - 1)}" for key, each in value.items()) + "\n}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or sys.exit(__doc__):
        record, depth = {"answers": (answers, 2), "formats": (formats, 2), "cases": (cases, 1)}[part]
        (PINNED / f"{part}.json").write_text(as_lines(record(), depth) + "\n")
        print(f"Pinned the {part} of {Path(bcv.__file__).parent}")
