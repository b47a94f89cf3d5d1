"""Find the lists of cells and of features that belong to a Matrix Market file, whatever they are called."""

import csv
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path

import pandas as pd

from ..source.content import opened, read_bytes, suffix, to_utf8
from ..source.notes import Notes

CELLS, FEATURES = "cells", "features"

_LISTS = (".tsv", ".csv", ".txt", ".bed", ".tab", ".mtx_cols", ".mtx_rows")
_BY_NAME = {
    CELLS: re.compile(r"barcode|cell|(?<![a-z])(bcs?|obs|spots?)(?![a-z])"),
    FEATURES: re.compile(r"feature|gene|peak|region|transcript|(?<![a-z])var(?![a-z])"),
}
_BY_CONTENT = {CELLS: re.compile(rb"[ACGT]{10}"), FEATURES: re.compile(rb'"?(ENS[A-Z]*[GT]\d{6}|chr\w+[\t:_-]\d)')}
_HEADING = re.compile(r"|x|.*(barcode|bc_wells|gene|feature|symbol|name|cell|index|id|chrom|chr)s?", re.IGNORECASE)
# A folder of downloads may hold thousands of unrelated tables.
_MOST_UNNAMED = 50


@dataclass
class Sidecar:
    """A text file near the matrix."""

    path: Path
    role: str | None
    named_so: bool

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every line, as text."""
        data = to_utf8(read_bytes(self.path), None, Notes())
        if suffix(self.path) == ".bed":
            data = re.sub(rb"(?m)^(#|track |browser ).*\n", b"", data)
        first = data.lstrip(b"\n").partition(b"\n")[0]
        sep = max("\t,;", key=lambda each: first.count(each.encode())) if suffix(self.path) == ".csv" else "\t"
        if b'" "' in first:
            sep = " "
        quoting = csv.QUOTE_MINIMAL if sep != "\t" or first.startswith(b'"') else csv.QUOTE_NONE
        width = max((line.count(sep.encode()) for line in data[: 2**16].split(b"\n")), default=0) + 1
        try:
            table = pd.read_csv(
                BytesIO(data), sep=sep, header=None, names=range(width), dtype=str, na_filter=False, quoting=quoting
            )
        except ValueError as error:
            raise ValueError(f"{self.path.name} cannot be read ({error}); download it again.") from error
        return table.loc[:, (table != "").any()]

    @property
    def has_header(self) -> bool:
        """Whether the first line names columns."""
        return len(self.table) > 0 and _HEADING.fullmatch(self.table.iloc[0, 0]) is not None

    def fitting(self, sizes: tuple[int, int]) -> list[int]:
        """The axes that have one entry for each line, or else for each line below a header."""
        lines = len(self.table)
        for size in (
            (lines - 1, lines) if self.has_header else (lines,) if self.table.shape[1] < 2 else (lines, lines - 1)
        ):
            if size in sizes:
                return [axis for axis in (0, 1) if sizes[axis] == size]
        return []


def is_matrix_file(path: Path) -> bool:
    """Whether a file is named as Matrix Market is."""
    return suffix(path) == ".mtx" and not path.name.startswith(".") and path.is_file()


def sidecars(matrix: Path) -> Iterator[Sidecar]:
    """The lists that may be this matrix's, likeliest first. One that is named after another matrix is not."""
    files = sorted(path for path in matrix.parent.iterdir() if not path.name.startswith(".") and path != matrix)
    rivals = [path for path in files if is_matrix_file(path)]
    lists = [path for path in files if suffix(path) in _LISTS and path.is_file()]
    lists.sort(key=lambda path: _likeness(path, matrix), reverse=True)
    unnamed = []
    for path in lists:
        if any(_likeness(path, rival) > _likeness(path, matrix) for rival in rivals) and _is_of_a_sample(path, matrix):
            continue
        if role := _role_by_name(path, matrix):
            yield Sidecar(path, role, named_so=True)
        else:
            unnamed.append(path)
    for path in unnamed[:_MOST_UNNAMED]:
        yield Sidecar(path, _role_by_content(path), named_so=False)


def _words(path: Path) -> set[str]:
    return set(re.split(r"[\W_]+", path.name.lower().removesuffix(".gz").rpartition(".")[0]))


def _likeness(path: Path, matrix: Path) -> tuple[int, int, bool]:
    shared = _words(path) & _words(matrix)
    usual = re.search(r"(barcodes|features|genes)\.tsv|peaks\.bed", path.name) is not None
    return len(shared), -len((_words(matrix) ^ _words(path)) - {"matrix", "barcodes", "features", "genes"}), usual


def _is_of_a_sample(path: Path, matrix: Path) -> bool:
    """Whether a list's name has a word of another matrix's name that this matrix's lacks."""
    others = set().union(*(_words(each) for each in matrix.parent.glob("*.mtx*") if each != matrix))
    return bool((_words(path) & others) - _words(matrix))


def _role_by_name(path: Path, matrix: Path) -> str | None:
    """The role that the name's last telling word gives, as in cells_x_genes.barcodes.txt."""
    name = path.name.lower()
    shared = re.sub(r"[a-z]*$", "", os.path.commonprefix([name, matrix.name.lower()]))  # noqa: RUF071
    name = name.removeprefix(shared)
    ends = {role: max((match.end() for match in regex.finditer(name)), default=0) for role, regex in _BY_NAME.items()}
    return max(ends, key=ends.__getitem__) if any(ends.values()) else None


def _role_by_content(path: Path) -> str | None:
    try:
        with opened(path) as file:
            lines = file.read(4096).split(b"\n")[1:-1]
    except (ValueError, OSError):
        return None
    if lines and all(_BY_CONTENT[CELLS].search(line[:60]) for line in lines):
        return CELLS
    return FEATURES if lines and all(_BY_CONTENT[FEATURES].match(line) for line in lines) else None
