"""Single-cell counts as Cell Ranger and its kin write them: HDF5, or Matrix Market with lists of names."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from ..core.matrix.readers import require_valid
from ..core.notices import count, some, use
from ._assemble import Loaded, annotation_frame, free_key, numbered
from ._sidecars import CELLS, FEATURES, Sidecar, is_matrix_file, sidecars
from ._source import READ_CORPUS, Notes, check_shape, opened, suffix

_GENES = "Gene Expression"
_SYMBOL = re.compile(r"gene[ _.]?(short[ _.])?(name|symbol)s?|symbols?|feature[ _.]?names?", re.IGNORECASE)


@dataclass(frozen=True)
class Features:
    """Which features the user wants."""

    feature_type: str | None = None
    genome: str | None = None


@dataclass(frozen=True)
class Lists:
    """The names that go with a matrix, and the axis that is its cells. `tables` may annotate them, in any order."""

    cells: Sidecar | None
    features: Sidecar | None
    cell_axis: int
    tables: tuple[Sidecar | None, Sidecar | None] = (None, None)


def read_10x_h5(path: Path, wanted: Features, notes: Notes) -> Loaded:
    """Read Cell Ranger's HDF5 matrix. Before version 3 each genome had a matrix of its own."""
    with h5py.File(path, "r") as file:
        genomes = [] if "matrix" in file else list(file)
    if genomes and wanted.genome not in genomes and (wanted.genome is not None or len(genomes) > 1):
        raise ValueError(f"Choose a genome: {' or '.join([use(genome=name) for name in genomes])}.")
    import scanpy

    # scanpy 1.13 moved its readers to `io`.
    adata = getattr(scanpy, "io", scanpy).read_10x_h5(path, gex_only=False, genome=wanted.genome if genomes else None)
    require_valid(adata.X, "The matrix")
    adata = _chosen_features(adata, Features(wanted.feature_type) if genomes else wanted, notes)
    return Loaded(adata, "10x h5", "columns (cells)", "rows (genes)")


def matrices_in(folder: Path) -> list[Path]:
    """The Matrix Market files of a folder, less packed copies, or else those of its subfolders."""
    found = sorted(filter(is_matrix_file, folder.iterdir())) or sorted(filter(is_matrix_file, folder.glob("*/*.mtx*")))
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


def find_lists(matrix: Path, notes: Notes) -> Lists | None:
    """The cells and features of a Matrix Market file, if anything shows that it has such."""
    with opened(matrix) as file:
        head = file.read(2**16)
    if not (sizes := re.match(rb"%%MatrixMarket.*\n(?:%.*\n|\s*\n)*\s*(\d+)\s+(\d+)", head)):
        return None
    shape = int(sizes[1]), int(sizes[2])
    near = list(sidecars(matrix))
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
        notes.add("square_matrix", f"{guess}; if they are not, pass transpose=True.")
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
    if found is None or not found.has_header or len(columns := _columns(found, shape[axis])[1]) < 2:
        return found, None
    for each in near:
        if each is not found and each.role in (found.role, None) and axis in _fitting(each, shape):
            names, *more = _columns(each, shape[axis])[1]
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


def read_10x_mtx(matrix: Path, lists: Lists, wanted: Features, notes: Notes) -> Loaded:
    """Read a matrix with its cells in rows."""
    try:
        with opened(matrix) as file:
            counts: Any = io.mmread(file, spmatrix=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"Not readable as Matrix Market ({str(error).rstrip('.')}); download it again.") from error
    check_shape(max(counts.shape), 1)
    counts = sparse.csr_matrix(counts.T if lists.cell_axis else counts, dtype=np.float32)
    frames = _cells(lists.cells, counts.shape[0]), _features(lists.features, counts.shape[1])
    adata = AnnData(counts, *(_joined(*each, notes) for each in zip(frames, lists.tables, strict=True)))
    files = [each.path.name for each in (lists.cells, lists.features) if each is not None]
    prefix = matrix.name.partition("matrix.mtx")[0]
    as_cell_ranger = len(files) == 2 and all(
        re.match(rf"{re.escape(prefix)}(barcodes|features|genes)\.tsv", name) for name in files
    )
    if not as_cell_ranger:
        notes.add("names_from", f"The names are from {some(files)}." if files else "No names are beside the matrix.")
    if wanted.genome == matrix.parent.name:
        wanted = Features(wanted.feature_type)
    axes = ("columns (cells)", "rows (genes)") if lists.cell_axis else ("rows (cells)", "columns (genes)")
    turned = lists.cell_axis == 1 and not as_cell_ranger and counts.shape[0] != counts.shape[1]
    return Loaded(_chosen_features(adata, wanted, notes), "10x mtx", *axes, turned=turned)


def _columns(names: Sidecar, size: int) -> tuple[list[str] | None, list[list[str]]]:
    """The header, if there is one, and the columns below it."""
    table = names.table
    header = table.iloc[0].tolist() if len(table) > size else None
    if header is not None and header[-1] == "" and len(header) > 1:
        header = ["", *header[:-1]]
    columns = [column.iloc[-size:].tolist() for _, column in table.items()]
    # R and pandas number the lines.
    if len(columns) > 1 and columns[0] in (numbered(size), ["0", *numbered(size - 1)]):
        return header and header[1:], columns[1:]
    return header, columns


def _joined(frame: pd.DataFrame, table: Sidecar | None, notes: Notes) -> pd.DataFrame:
    """The frame with the table's columns, matched by name."""
    if table is None:
        return frame
    header, columns = _columns(table, len(frame))
    for names in (frame.index, *(frame[name] for name in frame.columns)):
        for key in (key for key in columns if len(set(key)) == len(key) and set(key) == set(names)):
            named_columns = zip(header or numbered(len(columns)), columns, strict=True)
            more = annotation_frame(key, [each for each in named_columns if each[1] is not key]).loc[list(names)]
            notes.add("annotations_from", f"The annotations of {table.path.name} are matched by name.")
            return frame.assign(**{free_key(name, frame.columns): more[name].to_numpy() for name in more.columns})
    notes.warn("annotations_unmatched", f"{table.path.name} was not read, since no column of it holds the same names.")
    return frame


def _cells(names: Sidecar | None, size: int) -> pd.DataFrame:
    if names is None:
        return annotation_frame(numbered(size))
    header, columns = _columns(names, size)
    return annotation_frame(columns[0], list(zip(header or numbered(len(columns)), columns, strict=True))[1:])


def _features(names: Sidecar | None, size: int) -> pd.DataFrame:
    if names is None:
        return annotation_frame(numbered(size))
    header, columns = _columns(names, size)
    if (
        len(columns) >= 3
        and (suffix(names.path) == ".bed" or (columns[1][0] + columns[2][0]).isdecimal())
        and not header
    ):
        return annotation_frame(
            f"{chromosome}:{start}-{end}" for chromosome, start, end in zip(*columns[:3], strict=True)
        )
    if header is None:
        header = ["gene_ids", "symbol", "feature_types", "chromosome", "start", "end", *numbered(len(columns))]
    symbol = next((j for j, name in enumerate(header[: len(columns)]) if _SYMBOL.fullmatch(name)), 0)
    rest = [(name, column) for j, (name, column) in enumerate(zip(header, columns, strict=False)) if j != symbol]
    return annotation_frame(columns[symbol], rest)


def _chosen_features(adata: AnnData, wanted: Features, notes: Notes) -> AnnData:
    keep = np.ones(adata.n_vars, dtype=bool)
    types = adata.var["feature_types"].astype(str).to_numpy() if "feature_types" in adata.var else None
    if wanted.feature_type is not None:
        keep = _matches(np.full(adata.n_vars, _GENES) if types is None else types, "feature_type", wanted.feature_type)
    elif types is not None and (types == _GENES).any():
        keep = types == _GENES
    if types is not None and not keep.all():
        others = list(pd.unique(types[~keep]))
        left_out = f"Left out {count(int((~keep).sum()), 'feature')} of other types: {some(others)}. Choose with "
        notes.add("other_features", f"{left_out}feature_type=.", concerns=others)
    genomes = _genomes(adata)
    if wanted.genome is not None:
        keep = keep & _matches(genomes, "genome", wanted.genome)
        notes.add("genome", f"Kept the {count(int(keep.sum()), 'feature')} of {wanted.genome}.")
    elif len(found := sorted(set(genomes[keep]) - {""})) > 1:
        notes.add("several_genomes", f"The genomes {some(found)} are all kept. Choose with genome=.")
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
        choices = " or ".join([use(**{option: str(value)}) for value in pd.unique(values) if value])
        remedy = "pass " + choices if choices else "the file names none, so leave it out"
        raise ValueError(f"No feature has {option}= {wanted!r}; {remedy}.")
    return found
