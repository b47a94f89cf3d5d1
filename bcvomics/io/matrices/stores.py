"""AnnData stores and 10x Genomics output."""

import gzip
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from ...core.notices import count, some
from ...core.wording import use
from ..source.content import is_gzipped, opened
from ..source.notes import READ_CORPUS, Notes
from ..tables.assemble import Loaded

_MATRIX = re.compile(r"(.*)matrix\.mtx(?:\.gz)?")


def is_zarr(folder: Path) -> bool:
    """Whether a folder is a zarr group."""
    return (folder / "zarr.json").exists() or (folder / ".zgroup").exists()


def read_zarr(folder: Path, backed: bool) -> Loaded:
    """Read a zarr store; with `backed`, the matrices stay on disk as Dask arrays."""
    if not (folder / "obs").exists():
        raise ValueError("This zarr store is not an AnnData; pass the folder that holds 'obs' and 'var'.")
    if not backed:
        return Loaded(anndata.read_zarr(folder), "zarr")
    import zarr

    group = zarr.open_group(folder, mode="r")
    # Annotations are small, and the rest of scanpy expects them as pandas objects.
    small = ("obs", "var", "uns", "obsm", "varm")
    parts: dict[str, Any] = {key: anndata.io.read_elem(group[key]) for key in small if key in group}
    try:
        lazy = ("X", "layers", "obsp", "varp")
        parts |= {key: _lazily(group[key]) for key in lazy if key in group}
        if isinstance(raw := group.get("raw"), zarr.Group) and "X" in raw:
            parts["raw"] = {key: _lazily(raw[key]) if key == "X" else anndata.io.read_elem(raw[key]) for key in raw}
    except ImportError as error:
        raise ValueError(
            "Opening zarr lazily needs Dask; install bcvomics[dask], or pass " + use(backed=False) + "."
        ) from error
    return Loaded(AnnData(**parts), "zarr")


def _lazily(element: Any) -> Any:
    if element.attrs.get("encoding-type") == "dict":
        return {key: _lazily(element[key]) for key in element}
    return anndata.experimental.read_elem_lazy(element)


def is_h5ad(path: Path) -> bool:
    """Whether an HDF5 file holds an AnnData."""
    with h5py.File(path, "r") as file:
        return "obs" in file and "var" in file


def read_h5ad(path: Path, backed: bool) -> Loaded:
    """Read an h5ad file; with `backed`, `.X` stays on disk."""
    return Loaded(anndata.read_h5ad(path, backed="r" if backed else None), "h5ad")


def read_10x_h5(path: Path, notes: Notes) -> Loaded:
    """Read Cell Ranger's HDF5 matrix."""
    with h5py.File(path, "r") as file:
        if not any(isinstance(group, h5py.Group) and "barcodes" in group for group in file.values()):
            raise ValueError(f"This HDF5 file ({some(list(file))}) is neither h5ad nor 10x; convert it to h5ad.")
    import scanpy

    return _genes_only(scanpy.read_10x_h5(path, gex_only=False), "10x h5", notes)


def tenx_files(matrix: Path) -> tuple[Path, Path] | None:
    """The feature and barcode lists beside a 10x matrix file, if it is one."""
    if not (match := _MATRIX.fullmatch(matrix.name)):
        return None
    features, barcodes = (
        [
            path
            for stem in stems
            for end in ("", ".gz")
            if (path := matrix.with_name(f"{match[1]}{stem}.tsv{end}")).exists()
        ]
        for stems in (("features", "genes"), ("barcodes",))
    )
    return (features[0], barcodes[0]) if features and barcodes else None


def find_10x_matrix(folder: Path) -> Path:
    """The one matrix file of a 10x folder."""
    matrices = {match[1]: path for path in sorted(folder.iterdir()) if (match := _MATRIX.fullmatch(path.name))}
    if len(matrices) > 1:
        raise ValueError(f"There are several matrices; pass one of {some([path.name for path in matrices.values()])}.")
    if not matrices:
        raise ValueError(
            "This folder is neither a zarr store nor 10x output with a matrix.mtx; "
            f"pass something in it ({some(sorted(path.name for path in folder.iterdir()))}), "
            "or read documents with " + READ_CORPUS + "."
        )
    [matrix] = matrices.values()
    if tenx_files(matrix) is None:
        raise ValueError(f"barcodes.tsv and features.tsv (or genes.tsv) must be beside {matrix.name}; add them.")
    return matrix


def read_10x_mtx(matrix: Path, features: Path, barcodes: Path, notes: Notes) -> Loaded:
    """Read Cell Ranger's three text files, under any prefix and gzipped or not."""
    import scanpy

    with opened(features) as file:
        genes = pd.read_csv(file, sep="\t", header=None, dtype=str, na_filter=False)
    if genes.shape[1] < 2:
        raise ValueError(f"{features.name} should have an ID and a symbol on each line; use Cell Ranger's own file.")
    # scanpy knows two arrangements only: version 3 with every file gzipped, and the older one with none.
    modern = genes.shape[1] > 2
    names = (
        ("matrix.mtx.gz", "features.tsv.gz", "barcodes.tsv.gz")
        if modern
        else ("matrix.mtx", "genes.tsv", "barcodes.tsv")
    )
    with tempfile.TemporaryDirectory() as folder:
        for source, name in zip((matrix, features, barcodes), names, strict=True):
            _stage(source, Path(folder, name), modern)
        try:
            adata = scanpy.read_10x_mtx(folder, gex_only=False, make_unique=False)
        except ValueError as error:
            raise ValueError(f"The three 10x files do not fit together ({error}); download them again.") from error
    # scanpy takes the gene "nan" for a missing value.
    adata.var_names = pd.Index(genes[1].tolist())
    return _genes_only(adata, "10x mtx", notes)


def _stage(source: Path, target: Path, gzipped: bool) -> None:
    if is_gzipped(source) == gzipped:
        shutil.copyfile(source, target)
        return
    with opened(source) as old, gzip.open(target, "wb", compresslevel=0) if gzipped else target.open("wb") as new:
        shutil.copyfileobj(old, new)


def _genes_only(adata: AnnData, kind: str, notes: Notes) -> Loaded:
    if "feature_types" in adata.var:
        types = adata.var["feature_types"].astype(str)
        genes = (types == "Gene Expression").to_numpy()
        if genes.any() and not genes.all():
            others = some(list(types[~genes].unique()))
            notes.add(
                "other_features",
                f"Left out {count(int((~genes).sum()), 'feature')} other than gene expression: {others}.",
            )
            adata = adata[:, genes].copy()
    return Loaded(adata, kind, "columns (cells)", "rows (genes)")
