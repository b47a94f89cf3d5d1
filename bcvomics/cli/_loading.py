"""From the command's path and flags to an AnnData."""

from argparse import Namespace
from pathlib import Path

from anndata import AnnData

from .. import pp
from ..io import read, read_corpus
from ..io.matrices.answers import read_answers
from ._input_flags import RECIPES
from ._values import flag, given

# From this size on, an h5ad file's matrix stays on disk unless an option needs it in memory.
BACKED_BYTES = 250_000_000

_READING = ("transpose", "pivot", "sheet", "encoding", "sep", "decimal", "header", "row_names", "annotations")
_TEXT = ("stop_words", "stemmer", "min_df", "max_df", "tfidf")


def load(arguments: Namespace) -> AnnData:
    """The data of the command, prepared as its flags ask."""
    return {"demo": _demo, "rank": _matrix, "topics": _corpus}[arguments.command](arguments)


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
    if (stop_words := options.get("stop_words")) not in (None, "english"):
        if not Path(stop_words).is_file():
            raise ValueError(f"--stop-words is english, none or a file of words, and there is no file {stop_words!r}.")
        options["stop_words"] = " ".join(read_corpus(stop_words, **given(arguments, ["encoding"]))["text"]).split()
    corpus = read_corpus(arguments.path, **given(arguments, ("column", "encoding")))
    adata = vectorize(corpus, **options)
    orientation = f"The {adata.n_obs:,} documents are the observations, and {adata.n_vars:,} terms are the variables."
    adata.uns["bcv_read"] = {"format": "corpus", "orientation": orientation, **corpus.attrs}
    return adata
