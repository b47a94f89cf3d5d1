"""What each command does: load, choose the rank, report, save."""

import json
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

from anndata import AnnData

from .. import pp, tl
from .._anndata import require_key
from ..core.answer.rules import near_the_edge
from ..core.notices import BCVWarning
from ..core.plan.options import check_options, whole_number
from ..core.result import Result
from ..io import read, read_corpus
from ..io._answers import read_answers
from . import _outputs
from ._arguments import RECIPES, given
from ._wording import flag, for_the_shell

# From this size on, an h5ad file's matrix stays on disk unless an option needs it in memory.
BACKED_BYTES = 250_000_000

_METHOD = tuple(signature(check_options).parameters)
_SELECTION = ("layer", "obsm", "mask_var", "key_added")
_READING = ("transpose", "pivot", "sheet", "encoding", "sep", "decimal", "header", "row_names", "annotations")
_TEXT = ("stop_words", "stemmer", "min_df", "max_df", "tfidf")


def run(arguments: Namespace) -> None:
    """Carry out the parsed command."""
    method = given(arguments, _METHOD)
    if "holdouts" in method:
        method["holdouts"] = _holdouts(method["holdouts"])
    check_options(**method)
    require_key(arguments.key_added)
    _outputs.check(arguments)

    # Warnings wait, so that a failure is one line and nothing is said twice.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", BCVWarning)
        adata = {"demo": _demo, "rank": _matrix, "topics": _corpus}[arguments.command](arguments)
        tl.rank(adata, **method, **given(arguments, _SELECTION))
        result = tl.result(adata, arguments.key_added)
        topics = _topics(adata, result, arguments) if arguments.command == "topics" else None
        _report(result, topics, as_json=arguments.json)
        _outputs.save(adata, result, arguments)
    for message in (str(each.message) for each in caught):
        if not any(message.split(": ", 1)[-1] in note for note in result.notes):
            print(f"bcvomics: warning: {for_the_shell(message)}", file=sys.stderr)


def _holdouts(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path.name} should be JSON such as [[[0, 1], [2, 3]]], one pair a hold-out: {error}"
        ) from None


def _demo(arguments: Namespace) -> AnnData:
    import scanpy

    # .raw is log-normalised, on genes that were chosen for their variance.
    return scanpy.datasets.pbmc68k_reduced().raw.to_adata()


def _matrix(arguments: Namespace) -> AnnData:
    recipe = arguments.recipe
    for name in given(arguments, (name for names in RECIPES.values() for name in names)):
        if name not in RECIPES.get(recipe, ()):
            owners = " or ".join(each for each, names in RECIPES.items() if name in names)
            raise ValueError(f"{flag(name)} needs --recipe {owners}.")
    if recipe and (others := given(arguments, ("layer", "obsm"))):
        raise ValueError(f"--recipe works on .X, which {flag(next(iter(others)))} would pass over. Give one of them.")
    if recipe and getattr(arguments, "backed", False):
        raise ValueError("--recipe needs the matrix in memory. Leave out --backed.")

    adata = _read(arguments)
    if recipe:
        getattr(pp, f"recipe_{recipe}")(adata, **given(arguments, RECIPES[recipe]))
    return adata


def _read(arguments: Namespace) -> AnnData:
    path, options, key = arguments.path, given(arguments, _READING), getattr(arguments, "key", None)
    is_h5ad = path.suffix.lower() == ".h5ad"
    if isinstance(key, list) and any(isinstance(option, str) for option in key) and not is_h5ad:
        if others := options.keys() - {"encoding"}:
            raise ValueError(f"{flag(min(others))} does not apply to a table of letters. Leave it out.")
        return read_answers(path, len(key), **options)
    needs_memory = arguments.recipe or "transpose" in options or getattr(arguments, "folds", None) == "speckled"
    large = is_h5ad and path.is_file() and path.stat().st_size >= BACKED_BYTES
    return read(path, backed=getattr(arguments, "backed", large and not needs_memory), **options)


def _corpus(arguments: Namespace) -> AnnData:
    from ..text import vectorize

    options = given(arguments, _TEXT)
    whole_number("--n-terms", arguments.n_terms, 1)
    if arguments.n_topics is not None:
        whole_number("--n-topics", arguments.n_topics, 1)
    if (stop_words := options.get("stop_words")) not in (None, "english"):
        if not Path(stop_words).is_file():
            raise ValueError(f"--stop-words is english, none or a file of words, and there is no file {stop_words!r}.")
        options["stop_words"] = " ".join(read_corpus(stop_words, **given(arguments, ["encoding"]))["text"]).split()
    corpus = read_corpus(arguments.path, **given(arguments, ("column", "encoding")))
    adata = vectorize(corpus, **options)
    orientation = f"The {adata.n_obs:,} documents are the observations, and {adata.n_vars:,} terms are the variables."
    adata.uns["bcv_read"] = {"format": "corpus", "orientation": orientation, "notes": corpus.attrs["notes"]}
    return adata


def _topics(adata: AnnData, result: Result, arguments: Namespace) -> list[list[str]]:
    """Each topic's leading terms. Where the curve never stops falling, the topics are the knee's broad themes."""
    count = arguments.n_topics or (result.rank_knee if near_the_edge(result.ranks, result.rank_min) else result.rank)
    if not count:
        return []
    tl.factorize(adata, rank=count, key=arguments.key_added, **given(arguments, ("n_jobs", "progress")))
    table = tl.top_features(adata, arguments.n_terms, key=arguments.key_added)
    return [table["feature"][table["component"] == topic].tolist() for topic in range(count)]


def _report(result: Result, topics: list[list[str]] | None, *, as_json: bool) -> None:
    lines = [repr(replace(result, notes=[for_the_shell(note) for note in result.notes]))]
    if topics:
        why = " (the knee)" if len(topics) == result.rank_knee != result.rank else ""
        lines += [f"\nThe leading terms of {len(topics)} topic{'s' * (len(topics) > 1)}{why}"]
        lines += [f"  {number:>2}  {', '.join(terms)}" for number, terms in enumerate(topics)]
    stream = sys.stderr if as_json else sys.stdout
    encoding = stream.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    if as_json:
        print(_outputs.as_json(result, {} if topics is None else {"topics": topics}), flush=True)
