"""The flags. Options that are left out stay absent, so that their defaults are those of the Python functions."""

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__

# Each recipe's flags, by the names of its Python arguments.
RECIPES = {
    "counts": ("target_sum", "n_top_genes"),
    "microarray": ("log", "floor", "normalize", "n_top_genes"),
    "responses": ("key", "missing_codes", "unanswered"),
    "interaction": (),
}
_YES_OR_NO = {"yes": True, "true": True, "no": False, "false": False}
_MOST_RANKS = 100_000


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bcvomics: error: {message} (see {self.prog} --help)\n")


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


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


def _names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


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


def _name_or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _frequency(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a count of documents or a share of them, not {text!r}") from None


def _add_method(command: argparse.ArgumentParser, model: str) -> None:
    add = command.add_argument_group("method").add_argument
    add("--model", default=model, choices=("pca", "svd", "nmf", "kmeans", "sdd"), help=f"default: {model}")
    add("--max-rank", type=int, metavar="K", help="try every rank up to K (default: grows as needed)")
    add("--ranks", type=_ranks, metavar="LIST", help="the ranks to try instead, such as 0-10,15,20")
    add("--folds", type=_folds, metavar="HOW", help="auto (default), speckled, or the paper's folds such as 2x2")
    add("--holdouts", type=Path, metavar="JSON", help="a file of [rows, columns] pairs to hold out, counted from 0")
    add("--n-repeats", type=int, metavar="N", help="the number of random groupings")
    add("--rule", choices=("1se", "min", "knee"), help="how to read the curve (default: 1se)")
    add("--residual", metavar="NAME", help="I or II for pca and svd; conforming or simple for nmf")
    add("--loss", choices=("frobenius", "kl"), help="kl is for nmf (default: frobenius)")
    add("--whiten", action="store_true", help="even out the noise by row and column first")
    add("--rotate", action="store_true", help="rotate at random first, to find sparse components")
    add("--random-state", "--seed", type=int, metavar="N", help="the seed (default: 0)")
    add("--n-jobs", type=int, metavar="N", help="threads (default: every core)")
    add("--progress", action=argparse.BooleanOptionalAction, help="bars on stderr (default: on long runs)")


def _add_outputs(command: argparse.ArgumentParser, plot: Path | None = None) -> None:
    add = command.add_argument_group("output").add_argument
    where = f" (default: {plot})" if plot else ""
    add("--plot", type=Path, default=plot, metavar="FILE", help=f"save the plot as png, pdf or svg{where}")
    add("--curve", type=Path, default=None, metavar="CSV", help="save the error at each rank")
    add("--output", "-o", type=Path, default=None, metavar="H5AD", help="save the data with the result")
    add("--key-added", default="bcv", metavar="KEY", help="where in .uns the result goes (default: bcv)")
    add("--json", action="store_true", default=False, help="print one JSON object; all else goes to stderr")
    add("--overwrite", action="store_true", default=False, help="allow an output to replace the input")


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading").add_argument
    add("--transpose", action="store_true", help="the file has observations in columns, as with genes in rows")
    add("--pivot", type=_names, metavar="ROWS,COLUMNS,VALUES", help="the three columns of a long table")
    add("--backed", action=argparse.BooleanOptionalAction, help="leave the matrix on disk (default: large h5ad)")
    add("--layer", metavar="NAME", help="use this layer instead of .X")
    add("--obsm", metavar="NAME", help="use this embedding instead of .X")
    add("--mask-var", type=_name_or_none, metavar="COLUMN", help="or none (default: highly_variable, if present)")
    add = command.add_argument_group("ambiguous tables (an error names the flag to pass)").add_argument
    add("--sheet", metavar="NAME", help="the worksheet, or the array of an npz file")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--sep", metavar="CHAR", help="the character between fields")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--header", type=_header, metavar="yes|no|LINE", help="whether, or where, the table has column names")
    add("--row-names", type=_yes_no_or_name, metavar="yes|no|COLUMN", help="whether, or where, it has row names")
    add("--annotations", type=_names, metavar="COLUMNS", help="numeric columns that are not data")


def _add_recipes(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("preprocessing (none unless asked)").add_argument
    add("--recipe", choices=RECIPES, default=None, help="raw counts, intensities, test answers or a two-way table")
    add("--n-top-genes", type=int, metavar="N", help="counts, microarray: use the N most variable")
    add("--target-sum", type=float, metavar="N", help="counts: the total of each cell (default: the median)")
    add("--log", action=argparse.BooleanOptionalAction, help="microarray: force or skip log2")
    add("--floor", type=float, metavar="X", help="microarray: raise smaller values to X")
    add("--normalize", choices=("median", "quantile"), help="microarray: put the arrays on one scale")
    add("--key", type=_key, metavar="LIST", help="responses: the right options, as 2,4,1 or B,D,A, or a column of .var")
    add("--missing-codes", type=_codes, metavar="LIST", help="responses: the codes that mean unanswered")
    add("--unanswered", choices=("nan", "wrong"), help="responses: how to score them (default: nan)")


def _add_text(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("text").add_argument
    add("--column", metavar="NAME", help="the CSV column or JSON key that holds the text")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--stop-words", type=_name_or_none, metavar="LIST", help="english (default), none, or a file of words")
    add("--stemmer", type=_name_or_none, metavar="NAME", help="porter (default), none, or a language such as german")
    add("--min-df", type=_frequency, metavar="N", help="keep terms in at least N documents (default: 2)")
    add("--max-df", type=_frequency, metavar="N", help="and in at most N; a share, such as 0.5, also works")
    add("--tfidf", action="store_true", help="weight the counts by tf-idf")
    add("--n-topics", type=int, default=None, metavar="K", help="list K topics instead of the number found")
    add("--n-terms", type=int, default=8, metavar="N", help="terms to list for each topic (default: 8)")


def parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    top = _Parser(prog="bcvomics", description="Choose the number of components by bi-cross-validation.")
    top.add_argument("--version", action="version", version=f"bcvomics {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND", title="commands")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    _add_outputs(command("demo", "choose the number of PCs of scanpy's 700 blood cells"), Path("bcvomics-demo.png"))

    rank = command("rank", "choose the rank of the matrix in a file")
    rank.add_argument("path", type=Path, metavar="FILE", help="h5ad, zarr, 10x, mtx, npy, npz, GEO, GCT, text or xlsx")
    rank.usage = "bcvomics rank FILE [options]"
    _add_method(rank, "pca")
    _add_outputs(rank)
    _add_recipes(rank)
    _add_reading(rank)

    topics = command("topics", "choose the number of topics of a corpus, and list their terms")
    topics.add_argument("path", type=Path, metavar="PATH", help="a folder, or a text, CSV, JSON Lines or SMART file")
    topics.usage = "bcvomics topics PATH [options]"
    _add_text(topics)
    _add_method(topics, "nmf")
    _add_outputs(topics)
    return top
