"""The flags. Options that are left out stay absent, so that their defaults are those of the Python functions."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ._input_flags import add_reading, add_recipes, add_text
from ._theme_flags import add_scale_flags, add_source_flags, add_topic_flags
from ._values import names

_MOST_RANKS = 100_000
_KINDS = ("cells", "counts", "intensities", "spectra", "composition", "ratings", "mutations", "documents", "matrix")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bcvomics: error: {message} (see {self.prog} --help)\n")


def _folds(text: str) -> str | tuple[int, int]:
    if pair := re.fullmatch(r"(\d+)\s*[x,]\s*(\d+)", text):
        return int(pair[1]), int(pair[2])
    if text not in ("auto", "speckled"):
        raise argparse.ArgumentTypeError(f"expected auto, speckled or a pair such as 2x2, not {text!r}")
    return text


def _ranks(text: str) -> list[int]:
    ranks: list[int] = []
    for part in names(text):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", part)
        if not span or not int(span[1]) <= int(span[2] or span[1]) <= _MOST_RANKS:
            raise argparse.ArgumentTypeError(f"expected ranks such as 0-10,15,20, not {text!r}")
        ranks += range(int(span[1]), int(span[2] or span[1]) + 1)
    return ranks


def _add_method(command: argparse.ArgumentParser, model: str | None) -> None:
    add = command.add_argument_group("method").add_argument
    default: dict[str, Any] = {"default": model} if model else {}
    add("--model", choices=("pca", "svd", "nmf", "kmeans", "sdd"), help=f"default: {model or 'by the kind'}", **default)
    add(
        "--aim",
        choices=("predict", "themes", "detect", "sources"),
        help="predict best (default), find scales or topics, detect faint components, or unmix",
    )
    add("--max-rank", type=int, metavar="K", help="try every rank up to K (default: grows as needed)")
    add("--ranks", type=_ranks, metavar="LIST", help="the ranks to try instead, such as 0-10,15,20")
    add("--folds", type=_folds, metavar="HOW", help="auto (default), speckled, or the paper's folds such as 2x2")
    if model:
        add("--holdouts", type=Path, metavar="JSON", help="a file of [rows, columns] pairs to hold out, counted from 0")
    add("--n-repeats", type=int, metavar="N", help="the number of random groupings")
    add("--rule", choices=("1se", "min", "knee"), help="how to read the curve (default: 1se)")
    add("--residual", metavar="NAME", help="I or II for pca and svd; conforming or simple for nmf")
    add("--loss", choices=("frobenius", "kl"), help="kl is for nmf (default: frobenius)")
    add("--whiten", action=argparse.BooleanOptionalAction, help="even out the noise by row and column first")
    add("--rotate", action="store_true", help="rotate at random first, to find sparse components")
    add("--random-state", "--seed", type=int, metavar="N", help="the seed (default: 0)")
    _add_threads(add)


def _add_threads(add: Callable[..., Any]) -> None:
    add("--n-jobs", type=int, metavar="N", help="threads (default: every core)")
    add("--progress", action=argparse.BooleanOptionalAction, help="bars on stderr (default: on long runs)")


def _add_outputs(command: argparse.ArgumentParser, plot: Path | None = None) -> None:
    add = command.add_argument_group("output").add_argument
    where = f" (default: {plot})" if plot else ""
    add("--plot", type=Path, default=plot, metavar="FILE", help=f"save the plot as png, jpg, pdf or svg{where}")
    add("--curve", type=Path, default=None, metavar="CSV", help="save the error at each rank")
    add("--output", "-o", type=Path, default=None, metavar="H5AD", help="save the data with the result")
    add("--key-added", default="bcv", metavar="KEY", help="where in .uns the result goes (default: bcv)")
    _add_manner(add)


def _add_manner(add: Callable[..., Any]) -> None:
    add("--json", action="store_true", default=False, help="print one JSON object; all else goes to stderr")
    add("--overwrite", action="store_true", default=False, help="allow an output to replace the input")


def _add_study(command: argparse.ArgumentParser, *, by_group: bool = True) -> None:
    add = command.add_argument_group("study design (columns of .obs; a table's text columns go there)").add_argument
    add("--covariates", type=names, metavar="COLUMNS", help="remove their effects first, as of batches or pairs")
    add("--groups", metavar="COLUMN", help="hold out together the rows of one person, donor or site")
    add("--drop-straightliners", action="store_true", help="leave out those who give one answer throughout")
    if by_group:
        add("--by", metavar="COLUMN", help="choose a rank within each of its groups")
    add("--mask-obs", metavar="COLUMN", help="use only the observations for which it is true")
    add("--use-raw", action="store_true", help="use .raw instead of .X")


def _add_components(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("components").add_argument
    add("--components", type=Path, nargs="?", const=None, metavar="CSV", help="describe each one, and save the table")
    add("--components-plot", type=Path, metavar="FILE", help="save that table as a picture")
    add("--obs", type=names, metavar="COLUMNS", help="say how much of each component these columns of .obs explain")
    add("--gene-symbols", metavar="COLUMN", help="name the leading genes by this column of .var")
    add("--reference", type=Path, metavar="FILE", help="match them with these known profiles, such as COSMIC's")
    add("--compare", type=names, nargs="?", const=[], metavar="METHODS", help="list other methods' answers too")


def _add_applying(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("fit", type=Path, metavar="FIT.h5ad", help="the reference")
    add("path", type=Path, metavar="NEW", help="a matrix or documents, as raw as the reference's were")
    add("--key", default="bcv", metavar="KEY", help="the fit's name in the reference (default: bcv)")
    add("--column", metavar="NAME", help="documents: the CSV column or JSON key that holds the text")
    _add_threads(add)
    add = command.add_argument_group("output").add_argument
    add("--scores", type=Path, metavar="CSV", help="save each observation's scores, and any topic or cluster")
    add("--shares", type=Path, metavar="CSV", help="nmf: save each observation's shares of the topics or sources")
    add("--counts", type=Path, metavar="CSV", help="sources: save each observation's count from each")
    add("--plot", type=Path, metavar="FILE", help="save the first two scores as png, jpg, pdf or svg")
    add("--color", metavar="COLUMN", help="colour that plot by this annotation")
    add("--output", "-o", type=Path, metavar="H5AD", help="save the new data with its scores")
    add("--key-added", metavar="KEY", help="the scores' name there (default: that of the fit)")
    _add_manner(add)


def _add_reporting(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("path", type=Path, metavar="FILE", help="any matrix that rank reads, or documents that topics reads")
    add("--output", "-o", type=Path, metavar="PAGE.html", help="the page (default: FILE's stem with .html, here)")
    add("--kind", choices=_KINDS, metavar="KIND", help=f"{', '.join(_KINDS)} (default: told from the data)")
    add("--level", choices=("broad", "fine"), help="fine shows the subscales, subtopics or minor sources")
    add("--anonymous", action="store_true", help="name no people, samples or documents, and quote none")
    add("--color", metavar="COLUMN", help="colour and group by this annotation (default: the first that suits)")
    add("--gene-symbols", metavar="COLUMN", help="name the genes by this column of .var")
    add("--reference", type=Path, metavar="FILE", help="match the sources with these known profiles, such as COSMIC's")
    _add_manner(add)
    _add_method(command, None)
    _add_study(command, by_group=False)
    add_text(command)
    add_recipes(command, default=argparse.SUPPRESS)
    add_reading(command)
    add("--transpose", action=argparse.BooleanOptionalAction, help="whether the file has observations in columns")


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

    def command(name: str, purpose: str, **options: Any) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", **options)
        # Advice is worded for the flags that this command has.
        added.set_defaults(flags=added._option_string_actions)
        return added

    demo = command("demo", "choose the number of PCs of scanpy's 700 blood cells")
    _add_outputs(demo, Path("bcvomics-demo.png"))
    demo.add_argument(
        "--report",
        type=Path,
        default=Path("bcvomics-demo.html"),
        metavar="PAGE.html",
        help="save the report (default: bcvomics-demo.html)",
    )

    # It has the flags for matrices and those for text, of which a few are the same.
    report = command("report", "analyse a file with no options, and write a web page", conflict_handler="resolve")
    report.usage = "bcvomics report FILE [options]"
    _add_reporting(report)

    rank = command("rank", "choose the rank of the matrix in a file")
    rank.add_argument("path", type=Path, metavar="FILE", help="h5ad, zarr, 10x, mtx, npy, npz, GEO, GCT, text or xlsx")
    rank.usage = "bcvomics rank FILE [options]"
    _add_method(rank, "pca")
    _add_outputs(rank)
    _add_study(rank)
    _add_components(rank)
    add_scale_flags(rank)
    add_source_flags(rank)
    add_recipes(rank)
    add_reading(rank)

    topics = command("topics", "choose the number of topics of a corpus, and list their terms")
    topics.add_argument("path", type=Path, metavar="PATH", help="a folder, or a text, CSV, JSON Lines or SMART file")
    topics.usage = "bcvomics topics PATH [options]"
    add_text(topics)
    add_topic_flags(topics)
    topics.add_argument("--groups", metavar="COLUMN", help="hold out together the documents of one author or source")
    _add_method(topics, "nmf")
    _add_outputs(topics)

    apply = command("apply", "score new data by a fit that rank or topics saved with --output")
    apply.usage = "bcvomics apply FIT.h5ad NEW [options]"
    _add_applying(apply)
    add_reading(apply, choosing=False)
    return top
