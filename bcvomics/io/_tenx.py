"""Single-cell counts as Cell Ranger and its kin write them: HDF5, or Matrix Market with lists of names."""

import csv
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from ..core.matrix.readers import require_valid
from ..core.notices import count, some
from ._assemble import Loaded, annotation_frame, free_key, numbered
from ._source import READ_CORPUS, Notes, Request, check_shape, chosen_part, either, opened, read_bytes, suffix, to_utf8

_GENES = "Gene Expression"
_SYMBOL = re.compile(r"gene[ _.]?(short[ _.])?(name|symbol)s?|symbols?|feature[ _.]?names?", re.IGNORECASE)

_CELLS, _FEATURES = "cells", "features"

_LISTS = (".tsv", ".csv", ".txt", ".bed", ".tab", ".mtx_cols", ".mtx_rows")
_BY_NAME = {
    _CELLS: re.compile(r"barcode|cell|(?<![a-z])(bcs?|obs|spots?)(?![a-z])"),
    _FEATURES: re.compile(r"feature|gene|peak|region|transcript|(?<![a-z])var(?![a-z])"),
}
_BY_CONTENT = {_CELLS: re.compile(rb"[ACGT]{10}"), _FEATURES: re.compile(rb'"?(ENS[A-Z]*[GT]\d{6}|chr\w+[\t:_-]\d)')}
_HEADING = re.compile(r"|x|.*(barcode|bc_wells|gene|feature|symbol|name|cell|index|id|chrom|chr)s?", re.IGNORECASE)
_KINDS_OF_FILE = {"matrix", "counts", "barcodes", "cells", "features", "genes", "peaks", "colnames", "rownames"}
# A folder of downloads may hold thousands of unrelated tables.
_MOST_UNNAMED = 50


@dataclass
class Sidecar:
    """A text file near the matrix. A list of names may have a table `about` them, in any order."""

    path: Path
    role: str | None
    about: "Sidecar | None" = None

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
    """The names that go with a matrix, and the axis that is its cells."""

    cells: Sidecar | None
    features: Sidecar | None
    cell_axis: int


def read_10x_h5(path: Path, groups: list[str], request: Request) -> Loaded:
    """Read Cell Ranger's HDF5 matrix. Before version 3 each genome had a matrix of its own."""
    request.allow("10x files", "feature_type", "genome")
    genome = None if "matrix" in groups else chosen_part(groups, request.genome, "genome", "genome")
    import scanpy

    # scanpy 1.13 moved its readers to `io`.
    adata = getattr(scanpy, "io", scanpy).read_10x_h5(path, gex_only=False, genome=genome)
    require_valid(adata.X, "The matrix")
    adata = _chosen_features(adata, replace(request, genome=None) if genome else request)
    return Loaded(adata, "10x h5", "columns (cells)", "rows (genes)")


def matrices_in(folder: Path) -> list[Path]:
    """The Matrix Market files of a folder, less packed copies, or else those of its subfolders."""
    found = sorted(filter(_is_mtx, folder.iterdir())) or sorted(filter(_is_mtx, folder.glob("*/*.mtx*")))
    return [path for path in found if not (path.suffix == ".gz" and path.with_suffix("") in found)]


def find_matrix(folder: Path, genome: str | None) -> Path:
    """The one matrix file of a folder."""
    found = matrices_in(folder)
    found = [path for path in found if path.parent.name == genome] or found
    if len(usual := [path for path in found if "matrix.mtx" in path.name]) == 1:
        return usual[0]
    if len(found) > 1:
        raise ValueError(f"There are several matrices; pass one of {some([str(path) for path in found])}.")
    if not found:
        raise ValueError(
            "This folder is neither a zarr store nor 10x output with a matrix.mtx; pass something in it "
            f"({some(sorted(path.name for path in folder.iterdir()))}), or read documents with {READ_CORPUS}."
        )
    return found[0]


def read_10x_mtx(matrix: Path, lists: Lists, request: Request) -> Loaded:
    """Read a matrix with its cells in rows."""
    request.allow("10x files", "feature_type", "genome")
    notes = request.notes
    try:
        with opened(matrix) as file:
            counts: Any = io.mmread(file, spmatrix=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Not readable as Matrix Market ({str(error).rstrip('.')}); download it again.") from error
    check_shape(max(counts.shape), 1)
    counts = sparse.csr_matrix(counts.T if lists.cell_axis else counts, dtype=np.float32)
    obs = _annotations(lists.cells, counts.shape[0], _cells, notes)
    adata = AnnData(counts, obs, _annotations(lists.features, counts.shape[1], _features, notes))
    files = [each.path.name for each in (lists.cells, lists.features) if each is not None]
    prefix = matrix.name.partition("matrix.mtx")[0]
    as_cell_ranger = len(files) == 2 and all(
        re.match(rf"{re.escape(prefix)}(barcodes|features|genes)\.tsv", name) for name in files
    )
    if not as_cell_ranger:
        notes.add("assumed", f"The names are from {some(files)}." if files else "No names are beside the matrix.")
    if request.genome == matrix.parent.name:
        request = replace(request, genome=None)
    axes = ("columns (cells)", "rows (genes)") if lists.cell_axis else ("rows (cells)", "columns (genes)")
    transposed = lists.cell_axis == 1 and not as_cell_ranger and counts.shape[0] != counts.shape[1]
    return Loaded(_chosen_features(adata, request), "10x mtx", *axes, transposed=transposed)


def _annotations(
    listed: Sidecar | None, size: int, parse: Callable[[Sidecar, int], pd.DataFrame], notes: Notes
) -> pd.DataFrame:
    """The frame of one axis, with the columns of any table about it, matched by name."""
    frame = parse(listed, size) if listed else annotation_frame(numbered(size))
    if not (table := listed and listed.about):
        return frame
    header, columns = table.columns(len(frame))
    for names in (frame.index, *(frame[name] for name in frame.columns)):
        for key in (key for key in columns if len(set(key)) == len(key) and set(key) == set(names)):
            named_columns = zip(header or numbered(len(columns)), columns, strict=True)
            more = annotation_frame(key, [each for each in named_columns if each[1] is not key]).loc[list(names)]
            notes.add("assumed", f"The annotations of {table.path.name} are matched by name.")
            return frame.assign(**{free_key(name, frame.columns): more[name].to_numpy() for name in more.columns})
    notes.warn("skipped_files", f"{table.path.name} was not read, since no column of it holds the same names.")
    return frame


def _cells(names: Sidecar, size: int) -> pd.DataFrame:
    header, columns = names.columns(size)
    return annotation_frame(columns[0], list(zip(header or numbered(len(columns)), columns, strict=True))[1:])


def _features(names: Sidecar, size: int) -> pd.DataFrame:
    header, columns = names.columns(size)
    has_regions = len(columns) >= 3 and (suffix(names.path) == ".bed" or (columns[1][0] + columns[2][0]).isdecimal())
    if has_regions and not header:
        return annotation_frame(map("{}:{}-{}".format, *columns[:3]))
    if header is None:
        header = ["gene_ids", "symbol", "feature_types", "chromosome", "start", "end", *numbered(len(columns))]
    symbol = next((j for j, name in enumerate(header[: len(columns)]) if _SYMBOL.fullmatch(name)), 0)
    rest = [(name, column) for j, (name, column) in enumerate(zip(header, columns, strict=False)) if j != symbol]
    return annotation_frame(columns[symbol], rest)


def _chosen_features(adata: AnnData, request: Request) -> AnnData:
    keep, notes = np.ones(adata.n_vars, dtype=bool), request.notes
    types = adata.var["feature_types"].astype(str).to_numpy() if "feature_types" in adata.var else None
    if request.feature_type is not None:
        keep = _matches(np.full(adata.n_vars, _GENES) if types is None else types, "feature_type", request.feature_type)
    elif types is not None and (types == _GENES).any():
        keep = types == _GENES
    if types is not None and not keep.all():
        others = list(pd.unique(types[~keep]))
        left_out = f"Left out {count(int((~keep).sum()), 'feature')} of other types: {some(others)}. Choose with "
        notes.add("left_out", f"{left_out}feature_type=.", concerns=others)
    genomes = _genomes(adata)
    if request.genome is not None:
        keep = keep & _matches(genomes, "genome", request.genome)
        notes.add("left_out", f"Kept the {count(int(keep.sum()), 'feature')} of {request.genome}.")
    elif len(found := sorted(set(genomes[keep]) - {""})) > 1:
        notes.add("assumed", f"The genomes {some(found)} are all kept. Choose with genome=.")
    if not keep.any():
        raise ValueError("No feature has both that type and that genome; leave one of them out.")
    return adata if keep.all() else adata[:, keep].copy()


def _genomes(adata: AnnData) -> np.ndarray:
    """Each feature's genome, or "". Where there are several, the text files put it in front of the gene's ID."""
    if "genome" in adata.var:
        return adata.var["genome"].astype(str).to_numpy()
    ids = dict(adata.var.items()).get("gene_ids", adata.var_names)
    prefixes = np.array([match[1] if (match := re.match(r"([^_]+)_+[^_]", str(each))) else "" for each in ids])
    # Gene IDs with an underscore of their own would give a great many.
    return prefixes if len(set(prefixes)) <= 4 else np.full(adata.n_vars, "")


def _matches(values: np.ndarray, option: str, wanted: str) -> np.ndarray:
    found = np.array([value.casefold() == wanted.casefold() for value in values])
    if not found.any():
        choices = either(option, filter(None, pd.unique(values)))
        remedy = "pass " + choices if choices else "the file names none, so leave it out"
        raise ValueError(f"No feature has {option}= {wanted!r}; {remedy}.")
    return found


def _is_mtx(path: Path) -> bool:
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
    cells = next((each for each in near if each.role == _CELLS and each.fitting(shape)), None)
    # Cell Ranger's way round comes first, so that it is taken for a square matrix.
    axes = cells.fitting(shape)[::-1] if cells else [1, 0]
    fits = ((each, axis) for each in near if each.role == _FEATURES for axis in axes if 1 - axis in each.fitting(shape))
    features, axis = next(fits, (None, axes[0]))
    for role, found in ((_CELLS, cells), (_FEATURES, features)):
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
    return Lists(_in_order(cells, plain, shape, axis), _in_order(features, plain, shape, 1 - axis), axis)


def _in_order(found: Sidecar | None, near: list[Sidecar], shape: tuple[int, int], axis: int) -> Sidecar | None:
    """The file that gives an axis its order.

    A table of metadata may have been sorted, so it yields to a plain list of the same names, or to R's dimnames.
    """
    if found is None or not found.has_header or len(columns := found.columns(shape[axis])[1]) < 2:
        return found
    for each in near:
        if each is not found and each.role in (found.role, None) and axis in _fitting(each, shape):
            names, *more = each.columns(shape[axis])[1]
            is_dimnames = re.search(("row_?names|mtx_rows", "col_?names|mtx_cols")[axis], each.path.name.lower())
            if not (more and each.has_header) and (is_dimnames or set(names) in map(set, columns)):
                return replace(each, about=found)
    return found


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
    rivals = [path for path in files if _is_mtx(path)]
    lists = [path for path in files if suffix(path) in _LISTS and path.is_file()]
    lists.sort(key=lambda path: _likeness(path, matrix), reverse=True)
    unnamed = []
    for path in lists:
        if _is_of_another_sample(path, matrix, rivals):
            continue
        if role := _role_by_name(path, matrix):
            yield Sidecar(path, role)
        else:
            unnamed.append(path)
    for path in unnamed[:_MOST_UNNAMED]:
        yield Sidecar(path, _role_by_content(path))


def _words(path: Path) -> list[str]:
    return re.split(r"[\W_]+", path.name.lower().removesuffix(".gz").rpartition(".")[0])


def _sample(path: Path) -> str:
    """What is left of a name without the words for the kind of file. Their order counts: s_1_2 is not s_2_1."""
    return " ".join(word for word in _words(path) if word not in _KINDS_OF_FILE)


def _likeness(path: Path, matrix: Path) -> tuple[bool, int, int, bool]:
    own, other = set(_words(path)), set(_words(matrix))
    usual = _is_usual(path) or "peaks.bed" in path.name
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
    if lines and all(_BY_CONTENT[_CELLS].search(line[:60]) for line in lines):
        return _CELLS
    return _FEATURES if lines and all(_BY_CONTENT[_FEATURES].match(line) for line in lines) else None
