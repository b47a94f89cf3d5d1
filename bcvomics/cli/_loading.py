"""From the command's path and flags to an AnnData."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from anndata import AnnData

from .. import datasets, pp
from .._anndata import layer_matrix, layer_names
from ..core.notices import alert, warn
from ..io import holds_a_matrix, read, read_corpus
from ..io.matrices.answers import read_answers
from ..io.tables.assemble import free_key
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


def load(arguments: Namespace) -> AnnData:
    """The data of the command, prepared as its flags ask."""
    if arguments.command == "demo":
        return datasets.pbmc()
    return {"rank": _matrix, "topics": _corpus}[arguments.command](arguments)


def _matrix(arguments: Namespace) -> AnnData:
    recipe = arguments.recipe
    for name in given(arguments, (name for names in RECIPES.values() for name in names)):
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
        or options.keys() & set(_CHANGING)
        or getattr(arguments, "folds", None) == "speckled"
    )
    return read(path, backed=getattr(arguments, "backed", is_large(path) and not needs_memory), **options)


def _corpus(arguments: Namespace) -> AnnData:
    is_matrix = holds_a_matrix(arguments.path.expanduser())
    if unused := given(arguments, (*_ONLY_FOR_TEXT, "column") if is_matrix else _ONLY_FOR_COUNTS):
        raise ValueError(f"{flag(min(unused))} does not apply to {'counts' if is_matrix else 'text'}. Leave it out.")
    if is_matrix:
        return _term_counts(arguments)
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
    return _documents(arguments, like=reference, **given(arguments, ["drop_copies"]))


def _documents(arguments: Namespace, **options: Any) -> AnnData:
    from ..text import vectorize

    corpus = read_corpus(arguments.path, **given(arguments, ("column", "encoding")))
    adata = vectorize(corpus, **options)
    orientation = f"The {adata.n_obs:,} documents are the observations, and {adata.n_vars:,} terms are the variables."
    adata.uns["bcv_read"] = {"format": "corpus", "orientation": orientation, **corpus.attrs}
    return adata


def _term_counts(arguments: Namespace) -> AnnData:
    """A matrix that is counted already. It keeps its annotations, and every term unless limits are given."""
    from ..text._from_counts import narrowed

    return narrowed(
        read(arguments.path, **given(arguments, (*_ONLY_FOR_COUNTS, "encoding"))), **given(arguments, _FOR_TERMS)
    )
