"""Single-cell counts as Cell Ranger and its kin write them: HDF5, or Matrix Market with lists of names."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from ..core.matrix.readers import require_valid
from ..core.notices import count, some
from ._assemble import Loaded, annotation_frame, free_key, numbered
from ._sidecars import Lists, Sidecar, is_matrix_file
from ._source import READ_CORPUS, Notes, Request, check_shape, chosen_part, either, opened, suffix

_GENES = "Gene Expression"
_SYMBOL = re.compile(r"gene[ _.]?(short[ _.])?(name|symbol)s?|symbols?|feature[ _.]?names?", re.IGNORECASE)


def read_10x_h5(path: Path, request: Request) -> Loaded:
    """Read Cell Ranger's HDF5 matrix. Before version 3 each genome had a matrix of its own."""
    with h5py.File(path, "r") as file:
        genomes = [] if "matrix" in file else list(file)
    genome = chosen_part(genomes, request.genome, "genome", "genome") if genomes else None
    import scanpy

    # scanpy 1.13 moved its readers to `io`.
    adata = getattr(scanpy, "io", scanpy).read_10x_h5(path, gex_only=False, genome=genome)
    require_valid(adata.X, "The matrix")
    adata = _chosen_features(adata, replace(request, genome=None) if genomes else request)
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


def read_10x_mtx(matrix: Path, lists: Lists, request: Request) -> Loaded:
    """Read a matrix with its cells in rows."""
    notes = request.notes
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
        notes.add("assumed", f"The names are from {some(files)}." if files else "No names are beside the matrix.")
    if request.genome == matrix.parent.name:
        request = replace(request, genome=None)
    axes = ("columns (cells)", "rows (genes)") if lists.cell_axis else ("rows (cells)", "columns (genes)")
    transposed = lists.cell_axis == 1 and not as_cell_ranger and counts.shape[0] != counts.shape[1]
    return Loaded(_chosen_features(adata, request), "10x mtx", *axes, transposed=transposed)


def _joined(frame: pd.DataFrame, table: Sidecar | None, notes: Notes) -> pd.DataFrame:
    """The frame with the table's columns, matched by name."""
    if table is None:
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


def _cells(names: Sidecar | None, size: int) -> pd.DataFrame:
    if names is None:
        return annotation_frame(numbered(size))
    header, columns = names.columns(size)
    return annotation_frame(columns[0], list(zip(header or numbered(len(columns)), columns, strict=True))[1:])


def _features(names: Sidecar | None, size: int) -> pd.DataFrame:
    if names is None:
        return annotation_frame(numbered(size))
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
