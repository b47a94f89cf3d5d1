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

from ..core.notices import count
from ._assemble import numbered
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

    def columns(self, size: int) -> tuple[list[str] | None, list[list[str]]]:
        """The header, if there is one, and the columns below it."""
        table = self.table
        header = table.iloc[0].tolist() if len(table) > size else None
        if header is not None and header[-1] == "" and len(header) > 1:
            header = ["", *header[:-1]]
        columns = [column.iloc[-size:].tolist() for _, column in table.items()]
        # R and pandas number the lines.
        if len(columns) > 1 and columns[0] in (numbered(size), ["0", *numbered(size - 1)]):
            return header and header[1:], columns[1:]
        return header, columns


@dataclass(frozen=True)
class Lists:
    """The names that go with a matrix, and the axis that is its cells. `tables` may annotate them, in any order."""

    cells: Sidecar | None
    features: Sidecar | None
    cell_axis: int
    tables: tuple[Sidecar | None, Sidecar | None] = (None, None)


def is_matrix_file(path: Path) -> bool:
    """Whether a file is named as Matrix Market is."""
    return suffix(path) == ".mtx" and not path.name.startswith(".") and path.is_file()


def find_lists(matrix: Path, notes: Notes) -> Lists | None:
    """The cells and features of a Matrix Market file, if anything shows that it has such."""
    with opened(matrix) as file:
        head = file.read(2**16)
    if not (sizes := re.match(rb"%%MatrixMarket.*\n(?:%.*\n|\s*\n)*\s*(\d+)\s+(\d+)", head)):
        return None
    shape = int(sizes[1]), int(sizes[2])
    near = list(_sidecars(matrix))
    cells = next((each for each in near if each.role == CELLS and each.fitting(shape)), None)
    # Cell Ranger's way round comes first, so that it is taken for a square matrix.
    axes = cells.fitting(shape)[::-1] if cells else [1, 0]
    fits = ((each, axis) for each in near if each.role == FEATURES for axis in axes if 1 - axis in each.fitting(shape))
    features, axis = next(fits, (None, axes[0]))
    for role, found in ((CELLS, cells), (FEATURES, features)):
        misfit = next((each for each in near if each.role == role and _is_usual(each.path)), None)
        if found is None and misfit is not None and (cells or features or "matrix" in matrix.name):
            raise ValueError(
                f"The 10x files do not fit together: the matrix is {shape[0]:,} x {shape[1]:,}, and {misfit.path.name} "
                f"has {count(len(misfit.table), 'line')}; download them again."
            )
    if cells is None and features is None:
        return Lists(None, None, 1) if b"%metadata_json" in head else None
    if shape[0] == shape[1]:
        axis = 0 if re.search(r"cells_x_|count_matrix|DGE", matrix.name) else 1
        guess = f"The matrix is square, so its {('rows', 'columns')[axis]} are only assumed to be the cells"
        notes.add("assumed", f"{guess}; if they are not, pass transpose=True.")
    others = [each for each in near if each.role is None and each.path.stat().st_size < 200 * max(shape)]
    cells, features = cells or _only_fit(others, shape, axis), features or _only_fit(others, shape, 1 - axis)
    plain = [each for each in near if each.role is not None or each in others]
    (cells, about_cells), (features, about_features) = (
        _list_and_table(found, plain, shape, along) for found, along in ((cells, axis), (features, 1 - axis))
    )
    return Lists(cells, features, axis, (about_cells, about_features))


def _list_and_table(
    found: Sidecar | None, near: list[Sidecar], shape: tuple[int, int], axis: int
) -> tuple[Sidecar | None, Sidecar | None]:
    """The file that gives an axis its order, and one that only annotates it.

    A table of metadata may have been sorted, so it yields to a plain list of the same names, or to R's dimnames.
    """
    if found is None or not found.has_header or len(columns := found.columns(shape[axis])[1]) < 2:
        return found, None
    for each in near:
        if each is not found and each.role in (found.role, None) and axis in _fitting(each, shape):
            names, *more = each.columns(shape[axis])[1]
            is_dimnames = re.search(("row_?names|mtx_rows", "col_?names|mtx_cols")[axis], each.path.name.lower())
            if not (more and each.has_header) and (is_dimnames or set(names) in map(set, columns)):
                return each, found
    return found, None


def _fitting(each: Sidecar, shape: tuple[int, int]) -> list[int]:
    """As `Sidecar.fitting`, for a file that may be anything."""
    try:
        return each.fitting(shape)
    except ValueError:
        return []


def _is_usual(path: Path) -> bool:
    return re.search(r"(barcodes|features|genes)\.tsv", path.name) is not None


def _only_fit(others: list[Sidecar], shape: tuple[int, int], axis: int) -> Sidecar | None:
    fitting = [each for each in others if _fitting(each, shape) == [axis]]
    return fitting[0] if len(fitting) == 1 else None


def _sidecars(matrix: Path) -> Iterator[Sidecar]:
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
