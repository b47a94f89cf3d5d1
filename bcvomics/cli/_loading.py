"""From the command's path and flags to an AnnData."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import datasets, pp
from .._anndata import how_it_was_read, layer_matrix, layer_names
from ..core.notices import Notice, alert, announce, collected, warn
from ..io import holds_a_matrix, read, read_corpus
from ..io._assemble import free_key
from ..io._levels import replacements
from ..io._records import read_answers
from ..io._source import suffix
from ..io._spelling import is_number_like
from ..pp._steps import recorded_steps
from ._flags import RECIPES
from ._shell import Given, flag

# From this size on, an h5ad file's matrix stays on disk unless an option needs it in memory.
BACKED_BYTES = 250_000_000
# A "document" of no more words may be a line of a long table: a name, a term and its count.
_WORDS_IN_A_LINE = 4

_CHANGING = ("transpose", "annotations", "columns", "missing", "unlog", "min_counts", "drop_copies")
_PARSING = ("pivot", "sheet", "encoding", "sep", "decimal", "header", "row_names", "levels", "categorical")
READING = (*_CHANGING, *_PARSING, "feature_type", "genome", "modality")
_FOR_TERMS = ("min_df", "max_df", "tfidf", "drop_copies")
_ONLY_FOR_TEXT = ("stop_words", "stemmer", "keep_markup", "drop_passages", "language")
_ONLY_FOR_COUNTS = ("transpose", "pivot", "header", "annotations", "min_counts")
OF_RECIPES = ("recipe", *dict.fromkeys(name for names in RECIPES.values() for name in names))
FOR_TEXT = ("min_df", "max_df", "tfidf", "column", *_ONLY_FOR_TEXT)
FOR_MATRICES = (*(name for name in READING if name not in (*_ONLY_FOR_COUNTS, "encoding", "drop_copies")), *OF_RECIPES)


def load(given: Given) -> AnnData:
    """The data of `demo`, `rank` or `topics`, prepared as the flags ask."""
    if given.command == "demo":
        return datasets.pbmc()
    if given.command == "topics":
        return counted(read_documents(given), given)
    require_recipe(given)
    return prepared(read_matrix(given, given.get("key")), given)


def load_like(reference: AnnData, given: Given) -> AnnData:
    """The data of `apply`: documents if the reference was counted from such and this is no matrix."""
    steps = {step.name: step for step in recorded_steps(reference)}
    if "vectorize" in steps and not holds_counts(given):
        given.refuse({*READING, "backed"} - {"encoding", "drop_copies"}, "does not apply to text. Leave it out.")
        return _vectorized(read_documents(given), like=reference, **given.among("drop_copies"))
    given.refuse(["column"], "is for documents, and this is read as a matrix. Leave it out.")
    key = list(steps["recipe_responses"].constants.get("key", ())) if "recipe_responses" in steps else []
    if not all(option.lstrip("-").isdecimal() for option in key):
        return read_matrix(given, key)
    given |= _coded_like(reference, given)
    return read_matrix(given, None)


def _coded_like(reference: AnnData, given: Given) -> dict[str, list[str]]:
    """The levels and the codes for missing values that were given, and then the reference's. Only a table has words."""
    path, theirs = given["path"].expanduser(), how_it_was_read(reference)
    is_table = suffix(path) in (".csv", ".tsv") or not holds_a_matrix(path)
    known = replacements(given.get("levels"), ())
    more = {
        "levels": [each for each in theirs.get("levels", ()) if is_table and each.rpartition("=")[0] not in known],
        "missing": [code for code in theirs.get("missing", ()) if is_table or is_number_like(code)],
    }
    return {name: list(dict.fromkeys([*given.get(name, ()), *values])) for name, values in more.items() if values}


def is_large(path: Path) -> bool:
    """Whether this is an h5ad file whose matrix had better stay on disk."""
    path = path.expanduser()
    return path.suffix.lower() == ".h5ad" and path.is_file() and path.stat().st_size >= BACKED_BYTES


def read_matrix(given: Given, key: Any, **unless_given: Any) -> AnnData:
    """The file as the reading flags have it. With a `key` of letters, it is a table of answers."""
    path, options = given["path"], given.among(*READING)
    if isinstance(key, list) and any(isinstance(option, str) for option in key) and path.suffix.lower() != ".h5ad":
        given.refuse(options.keys() - {"encoding"}, "does not apply to a table of letters. Leave it out.")
        return read_answers(path, len(key), **options)
    needs_memory = "recipe" in given or any(map(options.get, _CHANGING)) or given.get("folds") == "speckled"
    with collected() as warned:
        adata = read(path, backed=given.get("backed", is_large(path) and not needs_memory), **unless_given | options)
    _refuse_long(warned)
    announce(warned)
    return adata


def _refuse_long(warned: Iterable[Notice]) -> None:
    """Stop at a long table with one column of values. With several, each has a pivot, and it may be meant as it is."""
    for notice in warned:
        if ["pivot" in each for each in notice.remedies] == [True]:
            raise ValueError(notice.text)


def holds_counts(given: Given) -> bool:
    """Whether the file is a matrix, where documents would do too."""
    return "pivot" in given or holds_a_matrix(given["path"].expanduser())


def require_recipe(given: Given) -> None:
    """Refuse the flags that do not go with the recipe, or with the lack of one."""
    recipe = given.get("recipe", "")
    for name in given.among(*OF_RECIPES[1:]).keys() - RECIPES.get(recipe, ()):
        owners = " or ".join(each for each, names in RECIPES.items() if name in names)
        raise ValueError(f"{flag(name)} needs --recipe {owners}.")
    if recipe and "obsm" in given:
        raise ValueError("--recipe works on .X, which --obsm would pass over. Give one of them.")
    if recipe and given.get("backed"):
        raise ValueError("--recipe needs the matrix in memory. Leave out --backed.")


def prepared(adata: AnnData, given: Given) -> AnnData:
    """The matrix after any recipe."""
    if recipe := given.get("recipe"):
        adata = _starting_point(adata.to_memory() if adata.isbacked else adata, given)
        getattr(pp, f"recipe_{recipe}")(adata, **given.among(*RECIPES[recipe]))
    return adata


def _starting_point(adata: AnnData, given: Given) -> AnnData:
    """Put the matrix that --layer or --use-raw names in .X, for the recipe, whose outcome is then what is ranked."""
    layer, use_raw = given.pop("layer", None), given.pop("use_raw", False)
    if layer is None and not use_raw:
        return adata
    raw: Any = adata.raw
    if use_raw and (layer is not None or raw is None):
        raise ValueError("--use-raw needs an object with .raw, and no --layer. Leave one of them out.")
    if use_raw and not raw.var_names.equals(adata.var_names):
        if given.command != "report" and "output" in given:
            if given["output"].exists() and given["output"].samefile(given["path"]):
                raise ValueError(".raw has other variables than .X, which would be lost. Give --output another file.")
            warn(alert("raw_variables", "The output has the variables of .raw, so it lacks the input's .X and layers."))
        whole = raw.to_adata()
        whole.raw = raw.to_adata()
        return whole
    matrix = raw.X if use_raw else layer_matrix(adata, layer)
    if adata.X is not None:
        adata.layers[free_key("former_X", layer_names(adata))] = adata.X
    adata.X = None
    adata.X = matrix.copy()
    return adata


def read_documents(given: Given) -> AnnData | pd.DataFrame:
    """Their counts or their texts, whichever the file holds."""
    if (stop_words := given.get("stop_words")) not in (None, "english") and not Path(stop_words).is_file():
        raise ValueError(f"--stop-words is english, none or a file of words, and there is no file {stop_words!r}.")
    if holds_counts(given):
        adata = read(given["path"], **given.among(*_ONLY_FOR_COUNTS, "encoding"))
        if "pivot" in given and isinstance(adata.X, np.ndarray) and np.isnan(adata.X).any():
            warn(alert("assumed", "A term that has no line for a document is taken to occur 0 times in it."))
            adata.X = np.nan_to_num(adata.X)
        return adata
    given.refuse(_ONLY_FOR_COUNTS, "does not apply to text. Leave it out.")
    try:
        corpus = read_corpus(given["path"], **given.among("column", "encoding"))
    except ValueError:
        _refuse_long_counts(given)
        raise
    if corpus["text"][:200].str.split().str.len().median() <= _WORDS_IN_A_LINE:
        _refuse_long_counts(given)
    return corpus


def _refuse_long_counts(given: Given) -> None:
    if "column" not in given and given["path"].expanduser().is_file():
        with collected() as warned, suppress(ValueError):
            read(given["path"], **given.among("encoding"))
        _refuse_long(warned)


def counted(documents: AnnData | pd.DataFrame, given: Given) -> AnnData:
    """The counts of terms. A matrix keeps its annotations, and every term unless limits are given."""
    if isinstance(documents, AnnData):
        from ..text._counts import narrowed

        given.refuse((*_ONLY_FOR_TEXT, "column"), "does not apply to counts. Leave it out.")
        return narrowed(documents.to_memory() if documents.isbacked else documents, **given.among(*_FOR_TERMS))
    options = given.among(*_FOR_TERMS, *_ONLY_FOR_TEXT)
    if (stop_words := options.get("stop_words")) not in (None, "english"):
        options["stop_words"] = " ".join(read_corpus(stop_words, **given.among("encoding"))["text"]).split()
    return _vectorized(documents, **options)


def _vectorized(corpus: Any, **options: Any) -> AnnData:
    from ..text import vectorize

    adata = vectorize(corpus, **options)
    orientation = f"The {adata.n_obs:,} documents are the observations, and {adata.n_vars:,} terms are the variables."
    adata.uns["bcv_read"] = {"format": "corpus", "orientation": orientation, **corpus.attrs}
    return adata


def in_python(given: Given, *, is_text: bool, is_counted: bool) -> list[str]:
    """The lines that read and prepare the data as this module does."""

    def call(function: str, subject: str, names: Iterable[str], **others: str) -> str:
        options = {name: repr(value) for name, value in given.among(*names).items()} | others
        return f"bcv.{function}({', '.join([subject, *(f'{name}={value}' for name, value in options.items())])})"

    lines, path = ["import bcvomics as bcv", ""], repr(str(given["path"]))
    if is_text:
        words, listed = given.get("stop_words"), {}
        if words not in (None, "english"):
            listed["stop_words"] = f"' '.join(bcv.text.read_corpus({words!r})['text']).split()"
        lines.append(f"documents = {call('text.read_corpus', path, ('column', 'encoding'))}")
        return [*lines, f"adata = {call('text.vectorize', 'documents', (*_FOR_TERMS, *_ONLY_FOR_TEXT), **listed)}"]
    lines.append(f"adata = {call('read', path, READING)}")
    if is_counted and given.among(*_FOR_TERMS):
        lines.append(f"adata = {call('text.from_counts', 'adata.X, adata.var_names', _FOR_TERMS)}")
    if recipe := given.get("recipe"):
        lines += [f"adata.X = adata.layers[{layer!r}].copy()" for layer in given.among("layer").values()]
        lines += ["adata = adata.raw.to_adata()"] * ("use_raw" in given)
        lines.append(call(f"pp.recipe_{recipe}", "adata", RECIPES[recipe]))
    return lines
