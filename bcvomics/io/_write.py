"""Writing files: whole or not at all, and safe to open in a spreadsheet."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary sibling of `path`, with the same suffix, that takes its place only on success."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target.name}: there is no folder {target.parent}; create it first.")
    if target.is_dir():
        raise ValueError(f"{target} is a folder; give the name of a file to write.")
    draft = target.with_name(f".new-{secrets.token_hex(4)}-{target.name}")
    try:
        yield draft
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Write all of the object, atomically."""
    with atomic_path(path) as draft:
        if not adata.isbacked:
            with anndata.settings.override(allow_write_nullable_strings=True):
                adata.write_h5ad(draft)
            return
        # Only .uns has changed, so the file is copied and the matrix never loaded.
        shutil.copyfile(str(adata.filename), draft)
        with h5py.File(draft, "r+") as file:
            anndata.io.write_elem(file, "uns", dict(adata.uns))
        adata.file.close()


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame as UTF-8 CSV, atomically, with its index unless that is the unnamed default.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers are left alone.
    """
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, pd.array([_as_text(value) for value in frame.iloc[:, position]], dtype=object))
    safe.index, safe.columns = _labels(frame.index), _labels(frame.columns)
    numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    with atomic_path(path) as draft:
        # With CRLF line ends, text that holds either character is quoted and cannot start a new row.
        safe.to_csv(draft, index=not numbered, encoding="utf-8", lineterminator="\r\n")


def _labels(index: pd.Index) -> pd.Index:
    escaped = index.map(lambda label: tuple(map(_as_text, label)) if isinstance(label, tuple) else _as_text(label))
    return escaped.set_names([_as_text(name) for name in index.names])


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
