import json
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
import troubles
from planted_sources import catalogue, programs, spectra, tissues

from bcvomics.cli import main
from bcvomics.core.mutations import TYPES

MARKUP = '<img src="x" onerror="window.ran=1"></script><script>window.ran=1</script>$x$ {{ 7 * 7 }}'


def genes(n):
    return [f"ENSG{at:011}" for at in range(n)]


def samples(n):
    return [f"patient_{at}" for at in range(n)]


def answers():
    table = pd.DataFrame(troubles.ratings(3, 0)[0].astype(int), samples(400)).add_prefix("Q")
    return table.rename(columns={"Q0": MARKUP, "Q1": "=1+1"})


def documents():
    texts = [
        f"{MARKUP.replace('<', '< ') if at % 3 == 0 else ''} {text}"
        for at, text in enumerate(troubles.documents(90, 0))
    ]
    return pd.DataFrame({"text": texts}, pd.Index([f"<b>doc{at}</b>" for at in range(90)], name="id"))


# Each kind's table as its users would have it, and its planted answer.
FILES = {
    "cells": (lambda: pd.DataFrame(programs(5, 0, 600, 300)[0].toarray().T.astype(int), genes(300)).add_prefix("c"), 5),
    "counts": (
        lambda: pd.DataFrame(tissues(3, 3, 24, 400, True)[0].T.astype(int) // 9 * 81, genes(400), samples(24)),
        3,
    ),
    "intensities": (
        lambda: pd.DataFrame(tissues(3, 3, 24, 400)[0].T, [f"{at}_at" for at in range(400)], samples(24)),
        3,
    ),
    "spectra": (lambda: pd.DataFrame(spectra(3, 0)[0], pd.Index(samples(60), name="name"), np.arange(400) + 900), 3),
    "composition": (lambda: troubles.taxa(0).filter(like="s__", axis=0), 3),
    "ratings": (answers, 3),
    "mutations": (lambda: pd.DataFrame(catalogue(4, 0, 60)[0].T.astype(int), TYPES, [MARKUP, *samples(59)]), 4),
    "documents": (documents, 3),
    "matrix": (
        lambda: pd.DataFrame(troubles.anchored(0, 100, 40, 50)[:100]).add_prefix("measure ").rename(index="r{}".format),
        4,
    ),
}


@pytest.fixture(params=FILES)
def kind(request):
    return request.param


@pytest.fixture
def markup():
    return MARKUP


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main([*shlex.split(line), "--json"])
        out, err = capsys.readouterr()
        return (json.loads(out) if status == 0 else {}) | {"status": status, "printed": err}

    return run


@pytest.fixture
def written(shell, tmp_path):
    """Save the table of a kind, and report on it."""

    def write(kind, flags=""):
        make, planted = FILES[kind]
        make().to_csv("data.csv")
        return shell(f"report data.csv -o page.html {flags}") | {"path": tmp_path / "page.html", "planted": planted}

    return write


@pytest.fixture(scope="session")
def browser():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("install Chromium to open the report in a browser")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=quiet)
