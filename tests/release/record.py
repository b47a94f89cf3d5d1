"""Record what the installed release promises: `python tests/release/record.py`, once, when it is released."""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

import bcvomics as bcv
from bcvomics.cli import main
from bcvomics.cli._flags import parser

HERE = Path(__file__).parent
WORDS = ("wing lift drag nozzle", "blood tumour kidney liver", "book index shelf loan")


def functions():
    """Every public function, by its dotted name."""
    found = {name: getattr(bcv, name) for name in ("cross_validate", "compare", "read", "report", "Factorizer")}
    for module in ("tl", "pl", "pp", "text", "datasets"):
        found |= {f"{module}.{name}": getattr(getattr(bcv, module), name) for name in getattr(bcv, module).__all__}
    return found


def parameters(function):
    return [[each.name, each.kind.name, repr(each.default)] for each in inspect.signature(function).parameters.values()]


def flags():
    """Each command's flags, with whether each is a switch, and its choices."""
    commands = parser()._subparsers._group_actions[0].choices
    return {
        name: {
            flag: {"switch": action.nargs == 0, "choices": list(action.choices or ())}
            for action in command._actions
            for flag in action.option_strings
        }
        for name, command in commands.items()
    }


def write_inputs(folder):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.dirichlet(np.full(3, 0.3), 48) @ rng.gamma(0.5, 12, (3, 20)))
    pd.DataFrame(counts).rename(index="cell{}".format, columns="gene{}".format).to_csv(folder / "counts.csv")
    documents = (" ".join(rng.choice(WORDS[number % 3].split(), 12)) for number in range(60))
    (folder / "documents.txt").write_text("\n".join(documents))


def json_types(folder):
    """The type under each key of each command's JSON."""
    types = {}
    counts, fit = str(folder / "counts.csv"), str(folder / "fit.h5ad")
    commands = {
        "rank": ["rank", counts],
        "topics": ["topics", str(folder / "documents.txt")],
        "scales": ["rank", counts, "--aim", "themes", "--compare"],
        "sources": ["rank", counts, "--aim", "sources", "--output", fit],
        "apply": ["apply", fit, counts],
        "resampled": ["rank", counts, "--n-resamples", "10", "--n-repeats", "2"],
    }
    for command, words in commands.items():
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
            main([*words, "--json"])
        answer = json.loads(out.getvalue())
        flat = answer | {f"params.{key}": value for key, value in answer.get("params", {}).items()}
        flat |= {f"stability.{key}": value for key, value in (answer.get("stability") or {}).items()}
        types[command] = {key: type(value).__name__ for key, value in flat.items()}
    return types


def every_record(folder):
    adata = bcv.read(folder / "counts.csv")
    bcv.pp.recipe_counts(adata, n_top_genes=16)
    adata.layers["whitened"] = adata.X.copy()
    bcv.pp.whiten(adata, layer="whitened")
    adata.layers["gaps"] = np.where(np.random.default_rng(1).random(adata.shape) < 0.3, np.nan, adata.X)
    runs = {
        "bcv": {},
        "svd": {"model": "svd", "folds": (2, 2), "rule": "min", "mask_var": None},
        "nmf": {"model": "nmf", "loss": "kl", "layer": "counts", "max_rank": 4, "n_repeats": 3},
        "kmeans": {"model": "kmeans", "obsm": "X_bcv", "max_rank": 5},
        "sdd": {"model": "sdd", "max_rank": 10, "n_repeats": 3, "rule": "knee", "mask_var": None},
        "whitened": {"layer": "whitened", "rotate": True, "n_repeats": 3},
        "gaps": {"layer": "gaps", "max_rank": 3},
        "explicit": {"holdouts": [([0, 1, 2], [0, 1, 2])], "max_rank": 4},
        "detected": {"aim": "detect", "covariates": ["half"], "mask_obs": np.arange(adata.n_obs) > 3},
        "scales": {"aim": "themes"},
        "topics": {"model": "nmf", "aim": "themes", "layer": "counts"},
        "sources": {"aim": "sources", "layer": "counts"},
        "grouped": {"groups": "pair"},
        "resampled": {"model": "kmeans", "max_rank": 4, "n_resamples": 10},
    }
    adata.obs["half"] = pd.Categorical(np.resize(["first", "second"], adata.n_obs))
    adata.obs["pair"] = pd.Categorical(np.arange(adata.n_obs) // 2)
    for key, options in runs.items():
        bcv.tl.rank(adata, key_added=key, **options)
        bcv.tl.factorize(adata, key=key, rank=max(adata.uns[key]["rank"], 2), n_resamples=options.get("n_resamples", 0))
    bcv.tl.surrogates(adata, "half", n=2)
    bcv.tl.compare(adata)
    bcv.tl.components(adata, "half")
    bcv.tl.rank_by(adata, "half")
    bcv.tl.project(adata, adata.copy(), key_added="projected")
    return adata


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(scratch))
        promised = {
            "names": bcv.__all__,
            "functions": {name: parameters(function) for name, function in functions().items()},
            "result": [field.name for field in fields(bcv.Result)],
            "flags": flags(),
            "json": json_types(Path(scratch)),
        }
        every_record(Path(scratch)).write_h5ad(HERE / f"{bcv.__version__}.h5ad")
    (HERE / f"{bcv.__version__}.json").write_text(json.dumps(promised) + "\n")
