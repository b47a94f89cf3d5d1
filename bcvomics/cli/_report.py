"""`bcvomics report`: tell what the data is, ask the questions that suit it, and write the page."""

import os
import shlex
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._anndata import layer_matrix
from .._report import Origin, write
from .._report._findings import usual_colour
from .._report._page import in_sentences
from ..baselines._compare import QUICK_METHODS
from ..core.notices import BCVWarning, Notice, use
from ..io import holds_a_matrix, read_corpus
from ..io._documents import report_title
from ..tl._select import obs_column
from . import _components, _kinds, _loading, _plans
from ._findings import Findings
from ._rivals import FOR_SCALES, NOT_SHARED
from ._shell import first_remedy, for_the_shell
from ._values import flag, given

_OF_RANK = tuple(name for name in signature(tl.rank).parameters if name not in ("adata", "key_added"))
_ROWS = {"cells": "cells", **dict.fromkeys(("counts", "intensities", "composition", "mutations"), "samples")}
_THREADS = ("n_jobs", "progress")
# Text with so many words is a document, and a table with so many columns of numbers is a matrix.
_PROSE, _FEWEST_COLUMNS = 2, 5


def findings(arguments: Namespace, words: list[str]) -> Findings:
    """Write the page. `words` are the command as it was typed."""
    kind, assumed, options, seen = _kind(arguments)
    plan = _plans.plan(kind, seen, arguments)
    # It is read again as the plan says, and need not be in memory twice.
    del seen
    prepared = Namespace(**{"recipe": None, **plan.preparation, **vars(arguments), **options, "output": None})
    prepared.command = "topics" if kind == "documents" else "rank"
    stray = _loading.FOR_TEXT if kind != "documents" else _loading.FOR_MATRICES
    if unused := given(arguments, stray):
        raise ValueError(f"{flag(min(unused))} does not apply to {_kinds.KINDS[kind]}. Leave it out, or pass --kind.")
    python, flags, reference = (
        _loading.in_python(prepared),
        _loading.as_options(prepared),
        _components.reference(arguments),
    )
    with _caught() as caught:
        adata, texts = _loading.load_with_texts(prepared)
        if "color" in arguments:
            obs_column(adata, arguments.color, "color")
        calls = {key: question | given(prepared, _OF_RANK) for key, question in plan.questions.items()}
        for key, call in list(calls.items()):
            try:
                tl.rank(adata, **call, key_added=key)
                adata.uns[key]["params"]["rows"] = _ROWS.get(kind, adata.uns[key]["params"]["rows"])
                describe(adata, key, prepared, reference)
            except ValueError as error:
                if key == "bcv":
                    raise
                assumed.append(f"Sources were not counted. {for_the_shell(str(error), arguments.flags)}")
                adata.uns.pop(key, None)
                del calls[key]
    spell, command = partial(for_the_shell, flags=arguments.flags), shlex.join(["bcvomics", *words])
    origin = Origin(
        title=_title(arguments.path),
        assumed=[*assumed, *plan.assumed],
        spell=spell,
        mend=partial(_mended, command, arguments),
        commands=[command, *(_one_analysis(prepared, flags, call, spell) for call in calls.values())],
        python=python,
        warnings=caught,
        texts=texts,
    )
    write(adata, arguments.output, list(calls), origin, **given(arguments, ("color", "gene_symbols", "anonymous")))
    results = [tl.result(adata, key) for key in calls]
    urgent = {notice.text: notice for result in results for notice in result.notices if notice.urgent}
    lines = [assumed[0], *(" ".join(in_sentences(result)) for result in results)]
    lines += ["\nBefore you rely on that:"] * bool(urgent)
    lines += [textwrap.fill(spell(text), 100, initial_indent="  * ", subsequent_indent="    ") for text in urgent]
    if mended := origin.mend(list(urgent.values())):
        lines.append(f"To act on this, run: {mended}")
    answers = [{"aim": each.params["aim"], "rank": each.rank, "levels": each.levels} for each in results]
    return Findings(lines, {"kind": kind, "answers": answers}, {})


def _title(path: Path) -> str:
    return f"Report on {path.expanduser().resolve().name}"


def default_path(arguments: Namespace) -> Path:
    """The page in the current folder. Nobody named it, so it replaces only an earlier report on the same file."""
    name = Path(os.path.abspath(arguments.path.expanduser())).name
    page = Path(f"{Path(name.removesuffix('.gz')).stem}.html")
    if page.is_file() and not arguments.overwrite and report_title(page.read_bytes()) != _title(arguments.path):
        raise ValueError(f"{page} is there already, and is no report on {name}. Pass -o PAGE.html, or --overwrite.")
    return page


def _mended(command: str, arguments: Namespace, notices: Sequence[Notice]) -> str:
    """The command with each notice's first remedy, if any has one."""
    remedies = dict.fromkeys(filter(None, (first_remedy(each.text, arguments.flags) for each in notices)))
    return " ".join([command, *remedies]) if remedies else ""


def of_the_demo(adata: AnnData, path: Path, arguments: Namespace) -> None:
    """Write the page of the demo's result."""
    describe(adata := adata.copy(), arguments.key_added, arguments)
    origin = Origin(
        title="Report on 700 blood cells",
        assumed=[
            "These are the blood cells (10x Genomics) that ship with scanpy, log-normalised on 765 variable genes."
        ],
        python=["import bcvomics as bcv", "", "adata = bcv.datasets.pbmc()"],
        commands=["bcvomics demo"],
        is_public=True,
    )
    write(adata, path, [arguments.key_added], origin)


def describe(adata: AnnData, key: str, arguments: Namespace, reference: Any = None) -> None:
    """Add the fit, the table of components and the rivals' answers to a stored result."""
    params, threads = tl.result(adata, key).params, given(arguments, _THREADS)
    if adata.uns[key]["rank"]:
        tl.factorize(adata, key=key, **given(arguments, ["level"]), **threads)
        if params["aim"] != "themes" and params["model"] in ("pca", "svd", "nmf"):
            against = getattr(arguments, "color", None if "anonymous" in arguments else usual_colour(adata))
            tl.components(adata, against, reference=reference, key=key, **given(arguments, ["gene_symbols"]), **threads)
    if (
        key == getattr(arguments, "key_added", "bcv")
        and not given(arguments, NOT_SHARED)
        and (params["model"], params["aim"]) != ("nmf", "themes")
    ):
        methods = FOR_SCALES if params["aim"] == "themes" else QUICK_METHODS[params["aim"] != "detect" :]
        shared = given(arguments, ("layer", "obsm", "mask_var", "random_state", *_THREADS))
        with warnings.catch_warnings():
            # What there is to say about the values has been said.
            warnings.simplefilter("ignore", BCVWarning)
            tl.compare(adata, "pca" if params["model"] == "pca" else "svd", methods=methods, **shared)


@contextmanager
def _caught() -> Iterator[list[Notice]]:
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BCVWarning)
        yield notices
    notices += [each.message.notice for each in caught if isinstance(each.message, BCVWarning) and each.message.notice]


def _one_analysis(prepared: Namespace, flags: dict[str, Any], call: dict[str, Any], spell: Callable[[str], str]) -> str:
    """The command of `rank` or `topics` that does the same."""
    if call.get("aim") == "sources" and "recipe" in flags:
        # The layer is the recipe's copy of the file's own values.
        flags = {name: value for name, value in flags.items() if name not in ("recipe", *_loading.OF_RECIPES)}
        call = {name: value for name, value in call.items() if name != "layer"}
    options = " ".join(spell(use(**{name: value})) for name, value in (flags | call).items() if value is not False)
    return f"bcvomics {prepared.command} {shlex.quote(str(prepared.path))} {options}".strip()


def _kind(arguments: Namespace) -> tuple[str, list[str], dict[str, Any], _kinds.Seen | None]:
    """The kind, what was assumed for it, the options that read the file accordingly, and any matrix."""
    chosen, path = getattr(arguments, "kind", None), arguments.path.expanduser()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BCVWarning)
        adata = None if chosen == "documents" else _matrix(arguments, path, is_known=chosen is not None)
        if adata is None:
            return (
                "documents",
                [_sentence("documents", "it holds text" if chosen is None else None)],
                {},
                None,
            )
        options: dict[str, Any] = {}
        assumed = []
        if "transpose" not in arguments and (why := _kinds.why_transposed(adata)):
            options["transpose"] = True
            adata = _loading.read_matrix(Namespace(**vars(arguments), **options), None)
            assumed.append(f"{why}, so it was transposed. If that is wrong, pass --no-transpose.")
    raw: Any = adata.raw
    matrix = (
        raw.X if "use_raw" in arguments and raw is not None else layer_matrix(adata, getattr(arguments, "layer", None))
    )
    values = _kinds.Values.of(matrix)
    guess = _kinds.Guess((chosen,), "") if chosen else _kinds.guess(adata, values)
    if len(guess.kinds) > 1:
        choices = ", ".join(f"--kind {kind} ({_kinds.KINDS[kind]})" for kind in guess.kinds)
        raise ValueError(
            f"What kind of data is this? It has {adata.n_obs:,} rows and {adata.n_vars:,} columns; {guess.reason}. Say "
            f"which with {choices}. If the samples are the file's columns, pass --transpose too."
        )
    return (
        guess.kinds[0],
        [_sentence(guess.kinds[0], guess.reason or None), *assumed],
        options,
        _kinds.Seen(adata, values),
    )


def _sentence(kind: str, reason: str | None) -> str:
    why = "as --kind says." if reason is None else f"because {reason}. If that is wrong, pass --kind."
    return f"The data was taken to be {_kinds.KINDS[kind]}, {why}"


def _matrix(arguments: Namespace, path: Path, *, is_known: bool) -> AnnData | None:
    """The file as a matrix, or None if it is text."""
    if is_known or holds_a_matrix(path):
        return _loading.read_matrix(arguments, getattr(arguments, "key", None))
    if "column" in arguments or path.is_dir():
        return None
    try:
        adata = _loading.read_matrix(arguments, getattr(arguments, "key", None))
    except ValueError as error:
        try:
            if _is_prose(read_corpus(path, **given(arguments, ["encoding"]))["text"]):
                return None
        except ValueError as as_text:
            if "--column" in (advice := for_the_shell(str(as_text), arguments.flags)):
                raise ValueError(f"{error} If it holds documents: {advice}") from error
        raise
    has_prose = any(_is_prose(adata.obs[name]) for name in adata.obs.columns) or _is_prose(adata.obs_names.to_series())
    return None if has_prose and adata.n_vars < _FEWEST_COLUMNS else adata


def _is_prose(texts: pd.Series) -> bool:
    """Whether these are mostly words, with spaces between them or in a script that has none."""
    sample = [str(each)[:500] for each in texts.iloc[:: -(-len(texts) // 200)]]
    letters = np.median([np.mean([each.isalpha() or each == " " for each in text] or [False]) for text in sample])
    lengths = np.median([len(text.split()) if text.isascii() else len(text) / 5 for text in sample])
    return bool(letters > 0.7 and lengths >= _PROSE and len(set(sample)) > len(sample) / 2)
