"""Write all of an AnnData, wherever its matrix is."""

import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from ...core.notices import alert, warn
from .atomic import atomic_path
from .hdf5 import writable

_MAPPINGS = ("obsm", "varm", "obsp", "varp", "layers", "uns")
_INDEX = "_index"


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write every slot, atomically. A backed object's matrices are copied from its file, which is then closed."""
    with atomic_path(path) as draft, anndata.settings.override(allow_write_nullable_strings=True):
        if adata.isbacked:
            shutil.copyfile(str(adata.filename), draft)
        else:
            adata.strings_to_categoricals()
        with writable(draft) as (file, check), _checking_between_chunks(check):
            _leave_old_layout(file)
            file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
            if adata.raw is not None:
                file.require_group("raw").attrs.update({"encoding-type": "raw", "encoding-version": "0.1.0"})
            for key, value in _slots(adata):
                check()
                parent, _, name = key.rpartition("/")
                anndata.io.write_elem(file[parent or "/"], name, _storable(value, key))
        if adata.isbacked:
            adata.file.close()


def _slots(adata: AnnData) -> Iterator[tuple[str, Any]]:
    """What has to be written, by its place in the file."""
    if not adata.isbacked and adata.X is not None:
        yield "X", adata.X
    yield from (("obs", adata.obs), ("var", adata.var))
    for key in _MAPPINGS:
        # From anndata 0.13 on, .X is among the layers as None.
        yield key, {name: value for name, value in getattr(adata, key).items() if name is not None}
    if adata.raw is not None:
        if not adata.isbacked:
            yield "raw/X", adata.raw.X
        yield from (("raw/var", adata.raw.var), ("raw/varm", dict(adata.raw.varm)))


def _leave_old_layout(file: h5py.File) -> None:
    """Before anndata 0.7, .raw was stored flat and matrices had other marks. A file must keep to one layout."""
    if "raw.X" in file:
        file.move("raw.X", "raw/X")
    for key in [key for key in file if key.startswith("raw.")]:
        del file[key]
    for matrix in (file[key] for key in ("X", "raw/X") if key in file and "encoding-type" not in file[key].attrs):
        if isinstance(matrix, h5py.Dataset):
            matrix.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
        else:
            kind = matrix.attrs.pop("h5sparse_format")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            shape = matrix.attrs.pop("h5sparse_shape")
            matrix.attrs.update({"encoding-type": f"{kind}_matrix", "encoding-version": "0.1.0", "shape": shape})


def _storable(value: Any, where: str) -> Any:
    """The value, with no column under the name that anndata keeps for the index. SeuratDisk writes such columns."""
    if isinstance(value, Mapping):
        return {key: _storable(each, f"{where}/{key}") for key, each in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value
    if value.index.name in value.columns and list(value[value.index.name]) != list(value.index):
        value = value.rename_axis(None)
    if _INDEX in value.columns:
        name = "index"
        while name in value.columns or name == value.index.name:
            name += "_"
        warn(alert("renamed_column", f"h5ad reserves the name {_INDEX!r}, so that column of {where} is now {name!r}."))
        value = value.rename(columns={_INDEX: name})
    return value


def _checking_between_chunks(check: Callable[[], None]) -> AbstractContextManager[Any]:
    """Stop a lazy matrix at the first fault, since all that follows it would pile up in memory."""
    if "dask" not in sys.modules:
        return nullcontext()
    from dask.callbacks import Callback

    return Callback(pretask=lambda *task: check())
