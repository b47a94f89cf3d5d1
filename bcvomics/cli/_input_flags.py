"""The flags that say how to read and prepare the input."""

import argparse
import re
from functools import partial

from ._values import name_or_none, names

# Each recipe's flags, by the names of its Python arguments.
RECIPES = {
    "counts": ("target_sum", "n_top_genes"),
    "microarray": ("log", "floor", "normalize", "n_top_genes"),
    "responses": ("key", "missing_codes", "unanswered"),
    "interaction": (),
    "clr": (),
}
_YES_OR_NO = {"yes": True, "true": True, "no": False, "false": False}


def _codes(text: str) -> list[int | str]:
    return [int(code) if re.fullmatch(r"-?\d+", code) else code for code in names(text)]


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


def add_reading(command: argparse.ArgumentParser, *, choosing: bool = True) -> None:
    """The flags of `read`, and those for `choosing` a matrix."""
    add = command.add_argument_group("reading").add_argument
    add("--transpose", action="store_true", help="the file has observations in columns, as with genes in rows")
    add("--pivot", type=names, metavar="ROWS,COLUMNS,VALUES", help="the three columns of a long table")
    add("--backed", action=argparse.BooleanOptionalAction, help="leave the matrix on disk (default: large h5ad)")
    if choosing:
        add("--layer", metavar="NAME", help="use this layer instead of .X")
        add("--obsm", metavar="NAME", help="use this embedding instead of .X")
        add("--mask-var", type=name_or_none, metavar="COLUMN", help="or none (default: highly_variable, if present)")
    add = command.add_argument_group("ambiguous tables (an error names the flag to pass)").add_argument
    add("--sheet", metavar="NAME", help="the worksheet, or the array of an npz file")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sep", metavar="CHAR", help="the character between fields")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--header", type=_header, metavar="yes|no|LINE", help="whether, or where, the table has column names")
    add("--row-names", type=_yes_no_or_name, metavar="yes|no|COLUMN", help="whether, or where, it has row names")
    add = command.add_argument_group("what is data (a warning names the flag to pass)").add_argument
    # These add up, so that advice can be put at the end of the last command.
    add_list = partial(add, type=names, action="extend", metavar="LIST")
    add_list("--missing", help="codes for a missing value, such as -99,999")
    add_list("--columns", help="the only columns that are data; * and ? are wildcards")
    add_list("--annotations", help="columns or rows that are not data; wildcards too")
    add_list("--categorical", help="columns that name groups although they hold numbers, such as plates")
    add_list("--levels", help="answers in words, from lowest to highest, or as Never=0,Often=3")
    add("--unlog", choices=("log2", "log10", "log", "log1p", "log2p1"), help="undo this log; log2p1 is log2(1 + x)")
    add(
        "--min-counts", type=float, metavar="N", help="leave out observations with fewer counts, such as empty droplets"
    )
    add("--drop-copies", action="store_true", help="keep one of any observations that are the same")
    add("--feature-type", metavar="NAME", help="10x: such as 'Antibody Capture' (default: gene expression)")
    add("--genome", metavar="NAME", help="10x: keep this genome alone")
    add("--modality", metavar="NAME", help="h5mu: the modality to read")


def add_recipes(command: argparse.ArgumentParser, default: str | None = None) -> None:
    """The flags of the recipes."""
    add = command.add_argument_group("preprocessing (none unless asked)").add_argument
    add("--recipe", choices=RECIPES, default=default, help="counts, intensities, answers, a two-way table or shares")
    add("--n-top-genes", type=_number_or_none, metavar="N", help="counts, microarray: use the N most variable")
    add("--target-sum", type=float, metavar="N", help="counts: the total of each cell (default: the median)")
    add("--log", action=argparse.BooleanOptionalAction, help="microarray: force or skip log2")
    add("--floor", type=float, metavar="X", help="microarray: raise smaller values to X")
    add("--normalize", choices=("median", "quantile"), help="microarray: put the arrays on one scale")
    add("--key", type=_key, metavar="LIST", help="responses: the right options, as 2,4,1 or B,D,A, or a column of .var")
    add("--missing-codes", type=_codes, metavar="LIST", help="responses: the codes that mean unanswered")
    add("--unanswered", choices=("nan", "wrong"), help="responses: how to score them (default: nan)")


def add_text(command: argparse.ArgumentParser) -> None:
    """The flags that turn documents into counts."""
    add = command.add_argument_group("text").add_argument
    add("--column", metavar="NAME", help="the CSV column or JSON key that holds the text")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--stop-words", type=name_or_none, metavar="LIST", help="english (default), none, or a file of words")
    add("--stemmer", type=name_or_none, metavar="NAME", help="porter (default), none, or a language such as german")
    add("--min-df", type=_frequency, metavar="N", help="keep terms in at least N documents (default: 2)")
    add("--max-df", type=_frequency, metavar="N", help="and in at most N; a share, such as 0.5, also works")
    add("--tfidf", action="store_true", help="weight the counts by tf-idf")
    add("--drop-copies", action="store_true", help="keep one of any documents that are the same or nearly so")
    add("--drop-passages", action="store_true", help="remove footers and other passages that many documents repeat")
    add("--language", metavar="CODE", help="keep only the documents in this language, such as en or es")
    add("--keep-markup", action="store_true", help="count the words of HTML tags and links too")
    add = command.add_argument_group("counts instead of text (LDA-C, UCI, h5ad, mtx, npz)").add_argument
    add("--transpose", action="store_true", help="the file has documents in columns")
    add("--annotations", type=names, action="extend", metavar="LIST", help="columns or rows that are not data")
    add("--min-counts", type=float, metavar="N", help="leave out documents with fewer words")
