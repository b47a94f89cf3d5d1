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

from ._source import Notes, opened, read_bytes, suffix, to_utf8

CELLS, FEATURES = "cells", "features"

_LISTS = (".tsv", ".csv", ".txt", ".bed", ".tab", ".mtx_cols", ".mtx_rows")
_BY_NAME = {
    CELLS: re.compile(r"barcode|cell|(?<![a-z])(bcs?|obs|spots?)(?![a-z])"),
    FEATURES: re.compile(r"feature|gene|peak|region|transcript|(?<![a-z])var(?![a-z])"),
}
_BY_CONTENT = {CELLS: re.compile(rb"[ACGT]{10}"), FEATURES: re.compile(rb'"?(ENS[A-Z]*[GT]\d{6}|chr\w+[\t:_-]\d)')}
_HEADING = re.compile(r"|x|.*(barcode|bc_wells|gene|feature|symbol|name|cell|index|id|chrom|chr)s?", re.IGNORECASE)
_KINDS_OF_FILE = {"matrix", "counts", "barcodes", "cells", "features", "genes", "peaks", "colnames", "rownames"}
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
        if _is_of_another_sample(path, matrix, rivals):
            continue
        if role := _role_by_name(path, matrix):
            yield Sidecar(path, role, named_so=True)
        else:
            unnamed.append(path)
    for path in unnamed[:_MOST_UNNAMED]:
        yield Sidecar(path, _role_by_content(path), named_so=False)


def _words(path: Path) -> list[str]:
    return re.split(r"[\W_]+", path.name.lower().removesuffix(".gz").rpartition(".")[0])


def _sample(path: Path) -> str:
    """What is left of a name without the words for the kind of file. Their order counts: s_1_2 is not s_2_1."""
    return " ".join(word for word in _words(path) if word not in _KINDS_OF_FILE)


def _likeness(path: Path, matrix: Path) -> tuple[bool, int, int, bool]:
    own, other = set(_words(path)), set(_words(matrix))
    usual = re.search(r"(barcodes|features|genes)\.tsv|peaks\.bed", path.name) is not None
    return _sample(path) == _sample(matrix), len(own & other), -len((own ^ other) - _KINDS_OF_FILE), usual


def _is_of_another_sample(path: Path, matrix: Path, rivals: list[Path]) -> bool:
    """Whether a list's name differs from the matrix's in its numbers alone, or is more like a rival's."""
    if (sample := _sample(path)) == _sample(matrix):
        return False
    if re.sub(r"\d+", "0", sample) == re.sub(r"\d+", "0", _sample(matrix)):
        return True
    return any(
        _likeness(path, rival) > _likeness(path, matrix)
        and (sample == _sample(rival) != "" or set(_words(path)) & set(_words(rival)) - set(_words(matrix)))
        for rival in rivals
    )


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
