"""How often each aim finds structure where there is none.

Run ``python benchmarks/false_alarms.py [PART ...]``. The parts are simulated, documents and shuffled; the last needs
BCVOMICS_DATA. Every draw has its own seed, and the draws of one row of a table go through its shapes in turn.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
from measuring import print_table

import bcvomics as bcv

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from structureless import FORMS, documents, shuffled

N_DRAWS, FIRST_SEED = 48, 1000
# Each aim's call, and its answer when there is nothing to find.
CALLS: dict[str, tuple[dict[str, str], int]] = {
    "prediction": ({}, 0),
    "detection": ({"aim": "detect"}, 0),
    "scales": ({"aim": "themes"}, 0),
    "topics": ({"model": "nmf", "aim": "themes"}, 0),
    "sources": ({"aim": "sources"}, 1),
}
SHAPES = [(2000, 10), (100, 10), (500, 30), (200, 100), (100, 1000), (40, 5000)]
# Scales take minutes for thousands of items, so they get only the first of the columns.
MOST_ITEMS = 1000


def alarms(draws: list[Callable[[np.random.Generator], Any]], aims: list[str]) -> Iterator[str]:
    """For each aim, in how many draws its answer is above that for nothing."""
    for aim, (options, nothing) in CALLS.items():
        found = []
        for at in range(N_DRAWS if aim in aims else 0):
            X = draws[at % len(draws)](np.random.default_rng(FIRST_SEED + at))
            found.append(bcv.cross_validate(X[:, :MOST_ITEMS] if aim == "scales" else X, **options).rank > nothing)
        yield f"{sum(found)} of {len(found)}" if found else ""


def simulated() -> Iterator[list[str]]:
    """Five kinds of values, with unequal columns."""
    for name, form in FORMS.items():
        yield [name, *alarms([partial(form, m=m, n=n) for m, n in SHAPES], list(CALLS))]


def of_documents() -> Iterator[list[str]]:
    """Their lengths vary, which is a component to prediction, detection and scales."""
    for length in (4, 30, 300):
        draws = [partial(documents, m=600, n=n, length=length) for n in (10, 100, 1000, 5000)]
        yield [f"documents of {length} words", *alarms(draws, ["topics", "sources"])]


def real() -> Iterator[list[str]]:
    """Real values, with each column shuffled."""

    def read(*names: str) -> list[Any]:
        return [ad.read_h5ad(Path(os.environ["BCVOMICS_DATA"], "labelled", f"{name}.h5ad")).X for name in names]

    (sport,), (cells,) = read("corpora/bbcsport"), read("cells/kang_muscat")
    commonest = sport[:, np.argsort(-np.ravel(sport.sum(axis=0)))[:100]]
    kinds = {
        "questionnaires": (
            read(*(f"questionnaires/{name}" for name in ("bfi", "fractions", "hitop_br", "kims", "rse"))),
            ["prediction", "detection", "scales"],
        ),
        "corpora": ([commonest, *read("corpora/banking77", "corpora/tweet89")], ["topics"]),
        "cells": (
            [cells[:200, :100], cells[:500], *read("cells/osmfish", "cells/starmap")],
            ["prediction", "detection", "sources"],
        ),
        "mixtures": (
            read("mixtures/GSE11058", "mixtures/spots10", "signatures/breast119", "signatures/synsig5"),
            ["prediction", "detection", "sources"],
        ),
    }
    for name, (matrices, aims) in kinds.items():
        yield [f"shuffled {name}", *alarms([partial(shuffled, X=X) for X in matrices], aims)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"simulated": simulated, "documents": of_documents, "shuffled": real}
    for part in sys.argv[1:] or parts:
        print_table(part, ["false alarms", *CALLS], parts[part]())
