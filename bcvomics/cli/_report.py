"""`bcvomics report`: read the file, tell what the data is, ask the questions that suit it, and write the page."""

import os
import re
import shlex
import sys
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._anndata import RECIPE_KEY, layer_matrix, layer_names
from .._kinds import Values, guess, why_transposed
from .._report import View, write
from ..core.aims import DEFAULT_AIM, aim_of
from ..core.notices import Notice, announce, collected, remedies_in, use
from ..core.option_table import options_in
from ..core.options import aim_and_model, check_options
from ..core.result import verdict
from ..io import holds_a_matrix, read, read_corpus
from ..io._documents import report_title
from ..tl._select import SELECTION, obs_column
from . import _loading
from ._commands import NOT_FOR_RIVALS, THREADS, n_refits
from ._flags import KINDS, METHOD
from ._outputs import Output, checked_paths
from ._shell import Given, first_remedy

# Whoever sets one of these has chosen the analysis.
_OF_A_METHOD = ("aim", "folds", "residual", "loss", "whiten", "rotate", "rule", "tfidf", "obsm")
_FEWEST_FOR_SOURCES, _FLOOR = 8, 1
# Text with so many words is a document, and a table with so many columns of numbers is a matrix.
_PROSE, _FEWEST_COLUMNS = 2, 5


def report(given: Given, words: list[str]) -> None:
    """Write the page, and print its answers. `words` are the command as it was typed."""
    check_options(**({"model": "nmf"} if "loss" in given else {}) | given.among(*METHOD.split()))
    if "output" not in given:
        given["output"] = _default_path(given)
    path, command = checked_paths(given)["output"], shlex.join(["bcvomics", *words])
    reference = read(given["reference"]) if "reference" in given else None
    with collected() as warned:
        data, assumed = _read(given)
        kind, questions = _plan(data, given, assumed)
        is_text, is_corpus = not isinstance(data, AnnData), kind == "documents"
        python = _loading.in_python(given, is_text=is_text, is_counted=is_corpus)
        reading = given.among(*_loading.READING, *_loading.FOR_TEXT, *_loading.OF_RECIPES, "layer", "use_raw")
        name = "topics" if is_text or (is_corpus and _loading.holds_counts(given)) else "rank"
        adata, texts = _ready(data, kind, given)
        del data
        view = View(adata, texts=texts, assumed=assumed, **given.among("color", "gene_symbols", "anonymous"))
        calls = _answered(view, questions, given, reference, assumed)
    view = replace(
        view,
        title=_title(given["path"]),
        spell=given.spelled,
        mend=partial(_mended, command, given),
        commands=[command, *(_one_analysis(name, given, reading, call) for call in calls.values())],
        python=python,
        warnings=warned,
    )
    with collected():
        write(view, list(calls), path)
        _in_short(view, list(calls), kind).show(as_json="json" in given)
    print(f"Saved {path}", file=sys.stderr)


def of_the_demo(adata: AnnData, path: Path, given: Given) -> None:
    """Write the page of the demo's result."""
    view = View(
        adata.copy(),
        title="Report on 700 blood cells",
        assumed=[
            "These are the blood cells (10x Genomics) that ship with scanpy, log-normalised on 765 variable genes."
        ],
        python=["import bcvomics as bcv", "", "adata = bcv.datasets.pbmc()"],
        commands=["bcvomics demo"],
        is_public=True,
    )
    _describe(view, given["key_added"], given)
    write(view, [given["key_added"]], path)


def _title(path: Path) -> str:
    return f"Report on {path.expanduser().resolve().name}"


def _default_path(given: Given) -> Path:
    """The page in the current folder. Nobody named it, so it replaces only an earlier report on the same file."""
    name = Path(os.path.abspath(given["path"].expanduser())).name
    page = Path(f"{Path(name.removesuffix('.gz')).stem}.html")
    if page.is_file() and "overwrite" not in given and report_title(page.read_bytes()) != _title(given["path"]):
        raise ValueError(f"{page} is there already, and is no report on {name}. Pass -o PAGE.html, or --overwrite.")
    return page


def _read(given: Given) -> tuple[AnnData | pd.DataFrame, list[str]]:
    """The matrix or the documents, and what was assumed of its orientation. A transposition joins the options."""
    path, assumed = given["path"].expanduser(), []

    def is_turned(adata: AnnData) -> bool:
        if why := why_transposed(adata, given.get("kind")):
            assumed.append(f"{why}, so it was transposed. If that is wrong, pass --no-transpose.")
        return bool(why)

    may_be_text = not given.among("kind", "pivot") and not holds_a_matrix(path)
    if given.get("kind") == "documents" or (may_be_text and ("column" in given or path.is_dir())):
        return _loading.read_documents(given), []
    if may_be_text and not given.among(*_loading.READING) and _is_headed_text(path):
        # If that fails, it may be a small matrix after all.
        with suppress(ValueError):
            if isinstance(texts := _loading.read_documents(given), pd.DataFrame) and _is_prose(texts["text"]):
                return texts, []
    try:
        # The warnings of a table count only if it turns out to be one.
        with collected() as warned:
            adata = _loading.read_matrix(given, given.get("key"), transpose=is_turned)
    except ValueError as error:
        if may_be_text and (corpus := _as_prose(given, error)) is not None:
            return corpus, []
        raise
    if may_be_text and adata.n_vars < _FEWEST_COLUMNS:
        columns = [adata.obs_names.to_series(), *(adata.obs[name] for name in adata.obs.columns)]
        if any(map(_is_prose, columns)):
            return _loading.read_documents(given), []
    announce(warned)
    if assumed:
        given["transpose"] = True
    return adata, assumed


def _is_headed_text(path: Path) -> bool:
    """Whether this is a table with a column "text", and too few others for a matrix. It need not be tried as one."""
    if path.suffix.lower() not in (".csv", ".tsv") or not path.is_file():
        return False
    with path.open("rb") as file:
        names = [name.strip(b'"\r\n') for name in re.split(rb"[,;\t]", file.readline(2**16))]
    return b"text" in names and len(names) <= _FEWEST_COLUMNS


def _as_prose(given: Given, as_a_table: ValueError) -> pd.DataFrame | None:
    """The documents of a file that is no table, if they look like such."""
    try:
        corpus = read_corpus(given["path"], **given.among("encoding"))
    except ValueError as as_text:
        is_long = any("pivot" in each for each in remedies_in(str(as_a_table)))
        if "--column" in (advice := given.spelled(str(as_text))) and not is_long:
            raise ValueError(f"{as_a_table} If it holds documents: {advice}") from as_a_table
        return None
    return corpus if _is_prose(corpus["text"]) else None


def _is_prose(texts: pd.Series) -> bool:
    """Whether these are mostly words, with spaces between them or in a script that has none."""
    sample = [str(each)[:500] for each in texts.iloc[:: -(-len(texts) // 200)]]
    letters = np.median([np.mean([each.isalpha() or each == " " for each in text] or [False]) for text in sample])
    lengths = np.median([len(text.split()) if text.isascii() else len(text) / 5 for text in sample])
    return bool(letters > 0.7 and lengths >= _PROSE and len(set(sample)) > len(sample) / 2)


def _plan(data: AnnData | pd.DataFrame, given: Given, assumed: list[str]) -> tuple[str, dict[str, dict[str, Any]]]:
    """The kind, and the options of each question by its key. Any preparation joins the options, under the user's."""
    kind, reason, linear = given.get("kind", "documents"), "it holds text", None
    if isinstance(data, AnnData):
        raw: Any = data.raw
        values = Values.of(raw.X if "use_raw" in given and raw is not None else layer_matrix(data, given.get("layer")))
        if "kind" not in given:
            kind, reason = _guessed(data, values)
        preparation, linear, why = _preparation(kind, data, values, given)
        # Sources are counted on the values as they are.
        if given.get("aim") != "sources":
            given |= preparation | given
            assumed += why
    grounds = "as --kind says." if "kind" in given else f"because {reason}. If that is wrong, pass --kind."
    assumed.insert(0, f"The data was taken to be {KINDS[kind].description}, {grounds}")
    stray = _loading.FOR_MATRICES if kind == "documents" else _loading.FOR_TEXT
    given.refuse(stray, f"does not apply to {KINDS[kind].description}. Leave it out, or pass --kind.")
    _loading.require_recipe(given)

    main, aim = {"model": "nmf"} if kind == "documents" else {}, KINDS[kind].aim
    usual_model = aim_and_model(aim, main.get("model", "pca"))[1]
    if given.get("model", usual_model) != usual_model or given.among(*_OF_A_METHOD):
        return kind, {"bcv": main}
    questions = {"bcv": main if aim == DEFAULT_AIM else main | {"aim": aim}}
    if linear and len(data) >= _FEWEST_FOR_SOURCES and not given.among("covariates", "model"):
        questions["sources"] = {"aim": "sources", **linear}
    return kind, questions


def _guessed(adata: AnnData, values: Values) -> tuple[str, str]:
    kinds, reason = guess(adata, values)
    if len(kinds) > 1:
        choices = ", ".join(f"--kind {kind} ({KINDS[kind].description})" for kind in kinds)
        raise ValueError(
            f"What kind of data is this? It has {adata.n_obs:,} rows and {adata.n_vars:,} columns; {reason}. Say "
            f"which with {choices}. If the samples are the file's columns, pass --transpose too."
        )
    return kinds[0], reason


def _preparation(
    kind: str, adata: AnnData, values: Values, given: Given
) -> tuple[dict[str, Any], dict[str, Any] | None, list[str]]:
    """The recipe; where the values on a linear scale are after it, if sources are worth counting; and why."""
    if kind not in ("cells", "counts", "intensities", "composition") or given.among("recipe", "obsm"):
        return {}, None, []
    # Sources weight the genes themselves, and do better with all of them.
    genes, low = {"mask_var": None}, values.observed.min(initial=np.inf)
    is_x = not given.among("layer", "use_raw")
    is_logged = low < 0 if kind == "composition" else values.are_logs and not given.get("log")
    if is_logged or (is_x and RECIPE_KEY in adata.uns):
        layer = next((name for name in ("counts", "intensities") if name in layer_names(adata)), None)
        assumed = "The values were taken as logged or scaled already, and left as they are."
        return {}, {"layer": layer, **genes} if layer and is_x else None, [assumed]
    if kind == "composition":
        return {"recipe": "clr"}, None, []
    if kind != "intensities":
        return {"recipe": "counts"}, {"layer": "counts", **genes}, []
    linear = None if low < 0 else {"layer": "intensities", **genes}
    if low > 0 or "floor" in given:
        return {"recipe": "microarray"}, linear, []
    assumed = f"Values of 0 or less have no log, so all below {_FLOOR} were raised to it."
    return {"recipe": "microarray", "floor": _FLOOR}, linear, [f"{assumed} If 0 means not measured, pass --missing 0."]


def _ready(data: AnnData | pd.DataFrame, kind: str, given: Given) -> tuple[AnnData, pd.Series | None]:
    """The matrix to analyse, and the text of each row if it was read from documents."""
    adata = _loading.prepared(data, given) if isinstance(data, AnnData) else data
    if kind == "documents" or not isinstance(adata, AnnData):
        adata = _loading.counted(adata, given)
    if rows := KINDS[kind].rows:
        adata.uns.setdefault("bcv_read", {})["rows"] = rows
    if "color" in given:
        obs_column(adata, given["color"], "color")
    if isinstance(data, AnnData):
        return adata, None
    return adata, data["text"] if adata.n_obs == len(data) else data["text"].loc[adata.obs_names]


def _answered(
    view: View, questions: dict[str, dict[str, Any]], given: Given, reference: AnnData | None, assumed: list[str]
) -> dict[str, dict[str, Any]]:
    """Ask each question, and return the options of those that had an answer. Only the first must."""
    adata, calls = view.adata, {}
    for key, question in questions.items():
        call = question | given.among(*METHOD.split(), *SELECTION)
        try:
            tl.rank(adata, **call, key_added=key)
            _describe(view, key, given, reference)
            calls[key] = call
        except ValueError as error:
            if not calls:
                raise
            assumed.append(f"Sources were not counted. {given.spelled(str(error))}")
            adata.uns.pop(key, None)
    return calls


def _describe(view: View, key: str, given: Given, reference: AnnData | None = None) -> None:
    """Add the fit, the table of components and the rivals' answers to a stored result."""
    adata, result, threads = view.adata, tl.result(view.adata, key), given.among(*THREADS)
    aim, model = aim_of(result.params), result.params["model"]
    if result.rank:
        tl.factorize(adata, key=key, **given.among("level"), n_resamples=n_refits(result, is_saved=False), **threads)
        # Scales and topics have tables of their own.
        if aim.curve != "scores" and model in ("pca", "svd", "nmf"):
            tl.components(adata, view.grouping(), reference=reference, key=key, **given.among("gene_symbols", *THREADS))
    if key == given.get("key_added", "bcv") and aim.rivals and not given.among(*NOT_FOR_RIVALS):
        shared = given.among("random_state", *options_in("selection"), *THREADS)
        # What there is to say about the values has been said.
        with collected():
            tl.compare(adata, methods=aim.rivals, **shared)


def _mended(command: str, given: Given, notices: Sequence[Notice]) -> str:
    """The command with each notice's first remedy, if any has one."""
    remedies = dict.fromkeys(filter(None, (first_remedy(each.text, given.flags) for each in notices)))
    return " ".join([command, *remedies]) if remedies else ""


def _one_analysis(command: str, given: Given, reading: dict[str, Any], call: dict[str, Any]) -> str:
    """The command of `rank` or `topics` that does the same."""
    options = reading | call
    if "recipe" in reading and "layer" in call:
        # The layer is the recipe's copy of the values that it was given.
        options = {name: value for name, value in options.items() if name not in ("layer", *_loading.OF_RECIPES)}
        options |= {name: reading[name] for name in reading.keys() & {"layer"}}
    flags = (given.spelled(use(**{name: value})) for name, value in options.items() if value is not False)
    return " ".join(["bcvomics", command, shlex.quote(str(given["path"])), *flags])


def _in_short(view: View, keys: list[str], kind: str) -> Output:
    """The answers, and what needs action."""
    results = [tl.result(view.adata, key) for key in keys]
    urgent = {notice.text: notice for result in results for notice in result.notices if notice.urgent}
    lines = [view.assumed[0], *map(verdict, results)]
    lines += ["\nBefore you rely on that:"] * bool(urgent)
    lines += [textwrap.fill(view.spell(text), 100, initial_indent="  * ", subsequent_indent="    ") for text in urgent]
    if mended := view.mend(list(urgent.values())):
        lines.append(f"To act on this, run: {mended}")
    answers = [
        {"aim": each.params["aim"], "rank": each.rank, "levels": each.levels, "stability": each.stability}
        for each in results
    ]
    return Output(lines, {"kind": kind, "answers": answers})
