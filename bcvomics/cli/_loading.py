"""From the command's path and flags to an AnnData."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import datasets, pp
from .._anndata import layer_matrix, layer_names
from ..core.notices import alert, warn
from ..io import holds_a_matrix, read, read_corpus
from ..io._assemble import free_key
from ..io._records import read_answers
from ._input_flags import RECIPES
from ._values import flag, given

# From this size on, an h5ad file's matrix stays on disk unless an option needs it in memory.
BACKED_BYTES = 250_000_000

_CHANGING = ("transpose", "annotations", "columns", "missing", "unlog", "min_counts", "drop_copies")
_PARSING = ("pivot", "sheet", "encoding", "sep", "decimal", "header", "row_names", "levels", "categorical")
_READING = (*_CHANGING, *_PARSING, "feature_type", "genome", "modality")
_FOR_TERMS = ("min_df", "max_df", "tfidf", "drop_copies")
_ONLY_FOR_TEXT = ("stop_words", "stemmer", "keep_markup", "drop_passages", "language")
_ONLY_FOR_COUNTS = ("transpose", "annotations", "min_counts")
OF_RECIPES = tuple(dict.fromkeys(name for names in RECIPES.values() for name in names))
FOR_TEXT = ("min_df", "max_df", "tfidf", "column", *_ONLY_FOR_TEXT)
FOR_MATRICES = (
    *(name for name in _READING if name not in (*_ONLY_FOR_COUNTS, "encoding", "drop_copies")),
    "recipe",
    *OF_RECIPES,
)


def load(arguments: Namespace) -> AnnData:
    """The data of the command, prepared as its flags ask."""
    if arguments.command == "demo":
        return datasets.pbmc()
    return load_with_texts(arguments)[0]


def load_with_texts(arguments: Namespace) -> tuple[AnnData, pd.Series | None]:
    """The data, and the text of each row if it was read from documents."""
    return (_matrix(arguments), None) if arguments.command == "rank" else _corpus(arguments)


def as_options(arguments: Namespace) -> dict[str, Any]:
    """The options that read and prepare the data."""
    names = (*_READING, *FOR_TEXT, "recipe", *OF_RECIPES, "layer", "use_raw")
    return {name: value for name, value in given(arguments, names).items() if (name, value) != ("recipe", None)}


def in_python(arguments: Namespace) -> list[str]:
    """The lines that do what `load` does."""

    def call(function: str, subject: str, names: Iterable[str], **others: str) -> str:
        options = {name: repr(value) for name, value in given(arguments, names).items()} | others
        return f"bcv.{function}({', '.join([subject, *(f'{name}={value}' for name, value in options.items())])})"

    lines, path = ["import bcvomics as bcv", ""], repr(str(arguments.path))
    if arguments.command == "topics" and not holds_a_matrix(arguments.path.expanduser()):
        words = getattr(arguments, "stop_words", None)
        listed = (
            {}
            if words in (None, "english")
            else {"stop_words": f"' '.join(bcv.text.read_corpus({words!r})['text']).split()"}
        )
        documents = call("text.read_corpus", path, ("column", "encoding"))
        return [
            *lines,
            f"documents = {documents}",
            f"adata = {call('text.vectorize', 'documents', (*_FOR_TERMS, *_ONLY_FOR_TEXT), **listed)}",
        ]
    if arguments.command == "topics":
        lines.append(f"adata = {call('read', path, (*_ONLY_FOR_COUNTS, 'encoding'))}")
        counts = call("text.from_counts", "adata.X, adata.var_names", _FOR_TERMS)
        return [*lines, f"adata = {counts}"] if given(arguments, _FOR_TERMS) else lines
    lines.append(f"adata = {call('read', path, _READING)}")
    if recipe := arguments.recipe:
        lines += [f"adata.X = adata.layers[{layer!r}].copy()" for layer in given(arguments, ["layer"]).values()]
        lines += ["adata = adata.raw.to_adata()"] * ("use_raw" in arguments)
        lines.append(call(f"pp.recipe_{recipe}", "adata", RECIPES[recipe]))
    return lines


def _matrix(arguments: Namespace) -> AnnData:
    recipe = arguments.recipe
    for name in given(arguments, OF_RECIPES):
        if name not in RECIPES.get(recipe, ()):
            owners = " or ".join(each for each, names in RECIPES.items() if name in names)
            raise ValueError(f"{flag(name)} needs --recipe {owners}.")
    if recipe and "obsm" in arguments:
        raise ValueError("--recipe works on .X, which --obsm would pass over. Give one of them.")
    if recipe and getattr(arguments, "backed", False):
        raise ValueError("--recipe needs the matrix in memory. Leave out --backed.")

    adata = read_matrix(arguments, getattr(arguments, "key", None))
    if recipe:
        adata = _starting_point(adata, arguments)
        getattr(pp, f"recipe_{recipe}")(adata, **given(arguments, RECIPES[recipe]))
    return adata


def _starting_point(adata: AnnData, arguments: Namespace) -> AnnData:
    """Put the matrix that --layer or --use-raw names in .X, for the recipe, whose outcome is then what is ranked."""
    layer, use_raw = vars(arguments).pop("layer", None), vars(arguments).pop("use_raw", False)
    if layer is None and not use_raw:
        return adata
    raw: Any = adata.raw
    if use_raw and (layer is not None or raw is None):
        raise ValueError("--use-raw needs an object with .raw, and no --layer. Leave one of them out.")
    if use_raw and not raw.var_names.equals(adata.var_names):
        if arguments.output is not None:
            if arguments.output.exists() and arguments.output.samefile(arguments.path):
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


def is_large(path: Path) -> bool:
    """Whether this is an h5ad file whose matrix had better stay on disk."""
    return path.suffix.lower() == ".h5ad" and path.is_file() and path.stat().st_size >= BACKED_BYTES


def read_matrix(arguments: Namespace, key: Any) -> AnnData:
    """The file as the reading flags have it. With a `key` of letters, it is a table of answers."""
    path, options = arguments.path, given(arguments, _READING)
    is_h5ad = path.suffix.lower() == ".h5ad"
    if isinstance(key, list) and any(isinstance(option, str) for option in key) and not is_h5ad:
        if others := options.keys() - {"encoding"}:
            raise ValueError(f"{flag(min(others))} does not apply to a table of letters. Leave it out.")
        return read_answers(path, len(key), **options)
    needs_memory = (
        getattr(arguments, "recipe", None)
        or any(options.get(name) for name in _CHANGING)
        or getattr(arguments, "folds", None) == "speckled"
    )
    return read(path, backed=getattr(arguments, "backed", is_large(path) and not needs_memory), **options)


def _corpus(arguments: Namespace) -> tuple[AnnData, pd.Series | None]:
    is_matrix = holds_a_matrix(arguments.path.expanduser())
    if unused := given(arguments, (*_ONLY_FOR_TEXT, "column") if is_matrix else _ONLY_FOR_COUNTS):
        raise ValueError(f"{flag(min(unused))} does not apply to {'counts' if is_matrix else 'text'}. Leave it out.")
    if is_matrix:
        return _term_counts(arguments), None
    options = given(arguments, (*_FOR_TERMS, *_ONLY_FOR_TEXT))
    if (stop_words := options.get("stop_words")) not in (None, "english"):
        if not Path(stop_words).is_file():
            raise ValueError(f"--stop-words is english, none or a file of words, and there is no file {stop_words!r}.")
        options["stop_words"] = " ".join(read_corpus(stop_words, **given(arguments, ["encoding"]))["text"]).split()
    return _documents(arguments, **options)


def documents_like(reference: AnnData, arguments: Namespace) -> AnnData:
    """The documents of `apply`, counted as the reference's were."""
    if unused := given(arguments, {*_READING, "backed"} - {"encoding", "drop_copies"}):
        raise ValueError(f"{flag(min(unused))} does not apply to text. Leave it out.")
    return _documents(arguments, like=reference, **given(arguments, ["drop_copies"]))[0]


def _documents(arguments: Namespace, **options: Any) -> tuple[AnnData, pd.Series]:
    from ..text import vectorize

    corpus = read_corpus(arguments.path, **given(arguments, ("column", "encoding")))
    adata = vectorize(corpus, **options)
    orientation = f"The {adata.n_obs:,} documents are the observations, and {adata.n_vars:,} terms are the variables."
    adata.uns["bcv_read"] = {"format": "corpus", "orientation": orientation, **corpus.attrs}
    return adata, corpus["text"] if adata.n_obs == len(corpus) else corpus["text"].loc[adata.obs_names]


def _term_counts(arguments: Namespace) -> AnnData:
    """A matrix that is counted already. It keeps its annotations, and every term unless limits are given."""
    from ..text._counts import narrowed

    return narrowed(
        read(arguments.path, **given(arguments, (*_ONLY_FOR_COUNTS, "encoding"))), **given(arguments, _FOR_TERMS)
    )
