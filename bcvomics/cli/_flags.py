"""The flags and the commands that take them. This loads no numerical library, so that --help is quick.

A flag that is left out stays absent, so that its default is that of the Python function.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .. import __version__
from ..core.option_table import OPTIONS, SWITCH, options_in
from ._shell import flag

_MOST_RANKS = 100_000
_YES_OR_NO = {"yes": True, "true": True, "no": False, "false": False}
# Each recipe's flags, by the names of its Python arguments.
RECIPES = {
    "counts": ("target_sum", "n_top_genes"),
    "microarray": ("log", "floor", "normalize", "n_top_genes"),
    "responses": ("key", "missing_codes", "unanswered"),
    "interaction": (),
    "clr": (),
}
# The endings of the files that a command writes, by how the help shows them.
SUFFIXES = {
    "CSV": (".csv", ".tsv", ".txt"),
    "IMAGE": (".png", ".pdf", ".svg", ".jpg", ".jpeg"),
    "H5AD": (".h5ad",),
    "PAGE.html": (".html", ".htm"),
}


class Kind(NamedTuple):
    """A kind of data: what it is, the aim that the report asks of it, and what its rows are if that follows."""

    description: str
    aim: str
    rows: str | None = None


KINDS = {
    "cells": Kind("single cells or spatial spots", "detect", "cells"),
    "counts": Kind("counts from bulk samples", "detect", "samples"),
    "intensities": Kind("intensities, as from microarrays or proteomics", "detect", "samples"),
    "spectra": Kind("spectra", "sources"),
    "composition": Kind("a composition, such as the taxa of a microbiome", "predict", "samples"),
    "ratings": Kind("ratings or test answers", "themes"),
    "mutations": Kind("a catalogue of mutations", "sources", "samples"),
    "documents": Kind("documents", "themes"),
    "matrix": Kind("a plain matrix of measurements", "predict"),
}

# Each flag's value or choices, and its help. What follows a colon marks a variant that some command has instead.
_FLAGS: dict[str, tuple[str | tuple[str, ...], str]] = {
    **{name: (option.choices or option.metavar, option.help) for name, option in OPTIONS.items()},
    "plot": ("IMAGE", "save the plot as png, jpg, pdf or svg"),
    "plot:demo": ("IMAGE", "save the plot as png, jpg, pdf or svg (default: bcvomics-demo.png)"),
    "plot:apply": ("IMAGE", "save the first two scores as png, jpg, pdf or svg"),
    "stability_plot": ("IMAGE", "save a picture of the resamples' counts"),
    "curve": ("CSV", "save the error at each rank"),
    "output": ("H5AD", "save the data with the result"),
    "output:report": ("PAGE.html", "the page (default: FILE's stem with .html, here)"),
    "report": ("PAGE.html", "save the report (default: bcvomics-demo.html)"),
    "key_added": ("KEY", "where in .uns the result goes (default: bcv)"),
    "key_added:apply": ("KEY", "the scores' name there (default: that of the fit)"),
    "key:apply": ("KEY", "the fit's name in the reference (default: bcv)"),
    "json": ("", "print one JSON object; all else goes to stderr"),
    "overwrite": ("", "allow an output to replace the input"),
    "kind": (tuple(KINDS), f"{', '.join(KINDS)} (default: told from the data)"),
    "anonymous": ("", "name no people, samples or documents, and quote none"),
    "color": ("COLUMN", "colour and group by this annotation (default: the first that suits)"),
    "color:apply": ("COLUMN", "colour that plot by this annotation"),
    "by": ("COLUMN", "choose a rank within each of its groups"),
    "groups:topics": ("COLUMN", "hold out together the documents of one author or source"),
    "surrogates": ("COLUMNS", "estimate hidden factors, for a test of these columns"),
    "design": ("CSV", "save the design matrix with those factors, for limma or DESeq2"),
    "components": ("CSV", "describe each one, and save the table"),
    "components_plot": ("IMAGE", "save that table as a picture"),
    "obs": ("COLUMNS", "say how much of each component these columns of .obs explain"),
    "gene_symbols": ("COLUMN", "name the genes by this column of .var"),
    "reference": ("FILE", "match the components with these known profiles, such as COSMIC's"),
    "compare": ("METHODS", "list other methods' answers too"),
    "level": (
        ("broad", "fine"),
        "fine shows subscales, subtopics or all detected sources (default: broad)",
    ),
    "tree": ("IMAGE", "save a picture of the themes with their subthemes"),
    "n_scales": ("K", "list K scales instead of the number found"),
    "scales": ("CSV", "save each scale's items, alpha and omega"),
    "loadings": ("CSV", "save each variable's loadings, and its scale and communality"),
    "sorted_loadings": ("CSV", "save those sorted by scale and rounded, for a paper"),
    "loadings_plot": ("IMAGE", "save them as a heat map"),
    "scores": ("CSV", "save each observation's scores, under any aim"),
    "row_fit": ("CSV", "save how well the fit describes each observation"),
    "n_topics": ("K", "list K topics instead of the number found"),
    "n_terms": ("N", "terms to list for each topic (default: 8)"),
    "topics": ("CSV", "save each topic's size, leading terms and best documents"),
    "n_sources": ("K", "fit K sources instead of the number found"),
    "shares": ("CSV", "save each observation's shares of the topics or sources, with its metadata"),
    "counts": ("CSV", "save each observation's count from each source"),
    "profiles": ("CSV", "save each source's profile"),
    "shares_by": ("COLUMN", "give the mean shares for each value of this column"),
    "shares_plot": ("IMAGE", "save the shares as stacked bars"),
    "profiles_plot": ("IMAGE", "save a picture of the profiles"),
    "recipe": (tuple(RECIPES), "counts, intensities, answers, a two-way table or shares"),
    "n_top_genes": ("N", "counts, microarray: use the N most variable"),
    "target_sum": ("X", "counts: the total of each cell (default: the median)"),
    "log": (SWITCH, "microarray: force or skip log2"),
    "floor": ("X", "microarray: raise smaller values to X"),
    "normalize": (("median", "quantile"), "microarray: put the arrays on one scale"),
    "key": ("OPTIONS", "responses: the right options, as 2,4,1 or B,D,A, or a column of .var"),
    "missing_codes": ("CODES", "responses: the codes that mean unanswered"),
    "unanswered": (("nan", "wrong"), "responses: how to score them (default: nan)"),
    "transpose": ("", "the file has observations in columns, as with genes or terms in rows"),
    "transpose:report": (SWITCH, "whether the file has observations in columns"),
    "pivot": ("ROWS,COLUMNS,VALUES", "the three columns of a long table"),
    "backed": (SWITCH, "leave the matrix on disk (default: large h5ad)"),
    "sheet": ("NAME", "the worksheet, or the array of an npz file"),
    "encoding": ("NAME", "such as cp1251"),
    "sep": ("CHAR", "the character between fields"),
    "decimal": ((".", ","), "a point or a comma"),
    "header": ("yes|no|LINE", "whether, or where, the table has column names"),
    "row_names": ("yes|no|COLUMN", "whether it has row names, or the columns that make them"),
    "missing": ("LIST", "codes for a missing value, such as -99,999"),
    "columns": ("LIST", "the only columns that are data; * and ? are wildcards"),
    "annotations": ("LIST", "columns or rows that are not data; wildcards too"),
    "categorical": ("LIST", "columns that name groups although they hold numbers, such as plates"),
    "levels": ("LIST", "answers in words, from lowest to highest, or as Never=0,Often=3"),
    "unlog": (("log2", "log10", "log", "log1p", "log2p1"), "undo this log; log2p1 is log2(1 + x)"),
    "min_counts": ("X", "leave out observations with fewer counts, such as empty droplets"),
    "drop_copies": ("", "keep one of any observations that are the same, or documents that nearly are"),
    "feature_type": ("NAME", "10x: such as 'Antibody Capture' (default: gene expression)"),
    "genome": ("NAME", "10x: keep this genome alone"),
    "modality": ("NAME", "h5mu: the modality to read"),
    "column": ("NAME", "the CSV column or JSON key that holds the documents' text"),
    "stop_words": ("WORDS", "english (default), none, or a file of words"),
    "stemmer": ("NAME", "porter (default), none, or a language such as german"),
    "min_df": ("N", "keep terms in at least N documents (default: 2)"),
    "max_df": ("N", "and in at most N; a share, such as 0.5, also works"),
    "tfidf": ("", "weight the counts by tf-idf"),
    "drop_passages": ("", "remove footers and other passages that many documents repeat"),
    "language": ("CODE", "keep only the documents in this language, such as en or es"),
    "keep_markup": ("", "count the words of HTML tags and links too"),
}

METHOD = " ".join(options_in("options", "random_state", "threads"))
_OUTPUTS = "curve output key_added json overwrite"
_STUDY = "study design (columns of .obs; a table's text columns go there)"
_TEXT = "column stop_words stemmer min_df max_df tfidf drop_passages language keep_markup"
_RECIPES = {
    "preprocessing (none unless asked)": "recipe n_top_genes target_sum log floor normalize key missing_codes "
    "unanswered"
}
_TABLES = {
    "ambiguous tables (an error names the flag to pass)": "sheet encoding sep decimal header row_names",
    "what is data (a warning names the flag to pass)": "missing columns annotations categorical levels unlog "
    "min_counts drop_copies feature_type genome modality",
}


class _Command(NamedTuple):
    """Its files, each with its name in the help and its own help; its flags, by heading; and its own defaults."""

    purpose: str
    files: dict[str, tuple[str, str]]
    flags: dict[str, str]
    defaults: dict[str, Any]


_COMMANDS = {
    "demo": _Command(
        "choose the number of PCs of scanpy's 700 blood cells",
        {},
        {"output": f"plot report stability_plot {_OUTPUTS}", "method": "n_resamples"},
        {
            "plot": Path("bcvomics-demo.png"),
            "report": Path("bcvomics-demo.html"),
            "key_added": "bcv",
            "aim": "detect",
            "n_resamples": 20,
        },
    ),
    "report": _Command(
        "analyse a file with no options, and write a web page",
        {"path": ("FILE", "any matrix that rank reads, or documents that topics reads")},
        {
            "the page": "output kind level anonymous color gene_symbols reference json overwrite",
            "method": METHOD.replace("holdouts", ""),
            _STUDY: "covariates groups drop_straightliners mask_obs use_raw",
            "text": _TEXT,
            **_RECIPES,
            "reading": "transpose pivot backed layer obsm mask_var",
            **_TABLES,
        },
        {"n_resamples": 20},
    ),
    "rank": _Command(
        "choose the rank of the matrix in a file",
        {"path": ("FILE", "h5ad, zarr, 10x, mtx, npy, npz, GEO, GCT, text or xlsx")},
        {
            "method": METHOD,
            "output": f"plot stability_plot row_fit {_OUTPUTS}",
            _STUDY: "covariates groups drop_straightliners by mask_obs use_raw",
            "hidden factors": "surrogates design",
            "components": "components components_plot obs gene_symbols reference compare",
            "scales (with --aim themes)": "n_scales level tree scales loadings sorted_loadings loadings_plot scores",
            "sources (with --aim sources)": "n_sources shares counts profiles shares_by shares_plot profiles_plot",
            **_RECIPES,
            "reading": "transpose pivot backed layer obsm mask_var",
            **_TABLES,
        },
        {"model": "pca", "key_added": "bcv"},
    ),
    "topics": _Command(
        "choose the number of topics of a corpus, and list their terms",
        {"path": ("PATH", "a folder, or a text, CSV, JSON Lines or SMART file")},
        {
            "text": f"{_TEXT} encoding drop_copies groups",
            "counts instead of text (LDA-C, UCI, h5ad, mtx, npz)": "transpose pivot header annotations min_counts",
            "topics": "n_topics level tree n_terms topics shares shares_by",
            "method (the aim is themes, unless --tfidf, another model or a flag for prediction is given)": METHOD,
            "output": f"plot stability_plot row_fit {_OUTPUTS}",
        },
        {"model": "nmf", "key_added": "bcv"},
    ),
    "apply": _Command(
        "score new data by a fit that rank or topics saved with --output",
        {
            "fit": ("FIT.h5ad", "the reference"),
            "path": ("NEW", "a matrix or documents, as raw as the reference's were"),
        },
        {
            "scoring": "key column n_jobs progress",
            "output": "scores shares counts row_fit plot color output key_added json overwrite",
            "reading": "transpose pivot backed",
            **_TABLES,
        },
        {"key": "bcv"},
    ),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bcvomics: error: {message} (see {self.prog} --help)\n")


def _names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _name_or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _folds(text: str) -> str | tuple[int, int]:
    if pair := re.fullmatch(r"(\d+)\s*[x,]\s*(\d+)", text):
        return int(pair[1]), int(pair[2])
    if text not in ("auto", "speckled"):
        raise argparse.ArgumentTypeError(f"expected auto, speckled or a pair such as 2x2, not {text!r}")
    return text


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for part in _names(text):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", part)
        if not span or not int(span[1]) <= int(span[2] or span[1]) <= _MOST_RANKS:
            raise argparse.ArgumentTypeError(f"expected ranks such as 0-10,15,20, not {text!r}")
        ranks += range(int(span[1]), int(span[2] or span[1]) + 1)
    return ranks


def _codes(text: str) -> list[int | str]:
    return [int(code) if re.fullmatch(r"-?\d+", code) else code for code in _names(text)]


def _key(text: str) -> str | list[int | str]:
    return _codes(text) if "," in text else text


def _header(text: str) -> bool | int:
    if text.lower() not in _YES_OR_NO and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected yes, no or a line number, not {text!r}")
    return int(text) if text.isdecimal() else _YES_OR_NO[text.lower()]


def _yes_no_or_name(text: str) -> bool | str:
    return _YES_OR_NO.get(text.lower(), text)


def _number_or_none(text: str) -> int | None:
    if not re.fullmatch(r"-?\d+|none", text.lower()):
        raise argparse.ArgumentTypeError(f"expected a whole number or none, not {text!r}")
    return None if text.lower() == "none" else int(text)


def _frequency(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a count of documents or a share of them, not {text!r}") from None


# How a value is read, by the flag's name or else by how the help shows it.
_TYPES: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys((*SUFFIXES, "FILE", "JSON"), Path),
    **dict.fromkeys(("K", "N"), int),
    **dict.fromkeys(("LIST", "COLUMNS", "METHODS", "pivot"), _names),
    **dict.fromkeys(("mask_var", "stop_words", "stemmer"), _name_or_none),
    **dict.fromkeys(("min_df", "max_df"), _frequency),
    "X": float,
    "OPTIONS": _key,
    "CODES": _codes,
    "folds": _folds,
    "ranks": _ranks,
    "header": _header,
    "row_names": _yes_no_or_name,
    "n_top_genes": _number_or_none,
}
_ALIASES = {"output": ["-o"], "random_state": ["--seed"]}
_PECULIAR: dict[str, dict[str, Any]] = {
    "components": {"nargs": "?", "const": None},
    "compare": {"nargs": "?", "const": []},
    "kind": {"metavar": "KIND"},
    "decimal": {"metavar": "MARK"},
}


def _how_to_read(name: str, value: str | tuple[str, ...]) -> dict[str, Any]:
    if isinstance(value, tuple):
        return {"choices": value}
    if value in ("", SWITCH):
        return {"action": argparse.BooleanOptionalAction if value else "store_true"}
    read = _TYPES.get(name, _TYPES.get(value, str))
    # Lists add up, so that advice can be put at the end of the last command.
    return {"metavar": value, "type": read, "action": "extend" if (value, read) == ("LIST", _names) else "store"}


def with_negative_values(words: Sequence[str]) -> list[str]:
    """Join a list such as -99,-98 to its flag, since argparse would take it for a flag itself."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    top = _Parser(prog="bcvomics", description="Choose the number of components by bi-cross-validation.")
    top.add_argument("--version", action="version", version=f"bcvomics {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")
    for command, (purpose, files, headings, defaults) in _COMMANDS.items():
        usage = " ".join(["bcvomics", command, *(shown for shown, _ in files.values()), "[options]"])
        own = commands.add_parser(command, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", usage=usage)
        for name, (shown, text) in files.items():
            own.add_argument(name, type=Path, metavar=shown, help=text)
        for heading, names in headings.items():
            group = own.add_argument_group(heading)
            for name in names.split():
                value, text = _FLAGS.get(f"{name}:{command}") or _FLAGS[name]
                text = text.format(
                    model=defaults.get("model", "by the kind"), n_resamples=defaults.get("n_resamples", 0)
                )
                reading = _how_to_read(name, value) | _PECULIAR.get(name, {})
                group.add_argument(flag(name), *_ALIASES.get(name, ()), help=text, **reading)
        # Advice is worded for the flags that this command has.
        own.set_defaults(**defaults, flags=own._option_string_actions)
    return top
