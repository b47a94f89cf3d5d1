"""Write CSV and h5ad files, whole or not at all."""

import errno
import io
import os
import re
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from ..core.notices import alert, warn

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# A spreadsheet that splits on semicolons or tabs ignores our quotes, so a cell can begin after either, or a break.
TABBED = (".tsv", ".txt")
_FORMULA = re.compile(r"""^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[ "]*[=+@-])""")

# HDF5 may read its own bookkeeping back, but never a write as large as this.
_LARGEST_KEPT = 2**26

_MAPPINGS = ("obsm", "varm", "obsp", "varp", "layers", "uns")
_INDEX = "_index"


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
        with _removed_if_terminated(draft):
            yield draft
            if target.is_file():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(
            f"There is no room for {target} ({os.strerror(error.errno)}), and nothing was changed. "
            "Free some space, or write to another disk."
        ) from error
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _removed_if_terminated(draft: Path) -> Iterator[None]:
    """A scheduler's SIGTERM, or a closed terminal, ends Python without running any `finally`."""

    def remove_and_end(number: int, frame: Any) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with handling({number: remove_and_end for number in numbers if signal.getsignal(number) is signal.SIG_DFL}):
        yield


@contextmanager
def handling(handlers: dict[signal.Signals, Callable[[int, Any], None]]) -> Iterator[None]:
    """Handle these signals for a while. Only the main thread may, and only it is interrupted by them."""
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()} if is_main else {}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame as UTF-8 CSV, atomically, with its index unless that is the unnamed default.

    A name that ends in one of `TABBED` gets tabs in place of commas.
    Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers are left alone.
    """
    with atomic_path(path) as draft:
        _safe_csv(frame, draft, "\t" if Path(path).suffix.lower() in TABBED else ",")


def csv_text(frame: pd.DataFrame) -> str:
    """What `write_csv` would write."""
    return str(_safe_csv(frame, None))


def _safe_csv(frame: pd.DataFrame, path: Path | None, sep: str = ",") -> str | None:
    safe = frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(position, pd.array([_as_text(value) for value in frame.iloc[:, position]], dtype=object))
    safe.index, safe.columns = _labels(frame.index), _labels(frame.columns)
    numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    # With CRLF line ends, text that holds either character is quoted and cannot start a new row.
    return safe.to_csv(path, sep=sep, index=not numbered, encoding="utf-8", lineterminator="\r\n")


def _labels(index: pd.Index) -> pd.Index:
    escaped = index.map(lambda label: tuple(map(_as_text, label)) if isinstance(label, tuple) else _as_text(label))
    return escaped.set_names([_as_text(name) for name in index.names])


def _as_text(value: Any) -> Any:
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


class _DeferringFile(io.FileIO):
    """From its first fault on, this file keeps what is written in memory.

    After one failed write the HDF5 library cannot close its file, and crashes the process when it tries. So it is
    given a stream that never fails, and the fault is raised once the library has let go.
    """

    fault: BaseException | None = None

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        content, start = memoryview(data).cast("B"), self.tell()
        done = 0
        while done < len(content) and self.fault is None:
            try:
                done += super().write(content[done:])
            except OSError as error:
                self.fault = error.with_traceback(None)
        if done < len(content) <= _LARGEST_KEPT:
            self._unwritten.append((start, bytes(content)))
        self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        target, start = memoryview(buffer).cast("B"), self.tell()
        done = super().readinto(target) or 0
        target[done:] = bytes(len(target) - done)
        for offset, content in self._unwritten:
            low, high = max(start, offset), min(start + len(target), offset + len(content))
            if low < high:
                target[low - start : high - start] = content[low - offset : high - offset]
        return len(target)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error.with_traceback(None)
            return size or 0

    def interrupt(self, number: int, frame: Any) -> None:
        self.fault = KeyboardInterrupt()

    def check(self) -> None:
        if self.fault is not None:
            raise self.fault


@contextmanager
def writable(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """The file, new or existing, and a function that raises any fault so far, to be called between writes."""
    exists = path.exists()
    interruptible = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with _DeferringFile(path, "r+" if exists else "w+") as stream:
        try:
            # Ctrl-C inside a write would be a failed write too.
            with (
                handling({signal.SIGINT: stream.interrupt} if interruptible else {}),
                h5py.File(stream, "r+" if exists else "w") as file,
            ):
                yield file, stream.check
        finally:
            stream.check()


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
        warn(alert("odd_names", f"h5ad reserves the name {_INDEX!r}, so that column of {where} is now {name!r}."))
        value = value.rename(columns={_INDEX: name})
    return value


def _checking_between_chunks(check: Callable[[], None]) -> AbstractContextManager[Any]:
    """Stop a lazy matrix at the first fault, since all that follows it would pile up in memory."""
    if "dask" not in sys.modules:
        return nullcontext()
    from dask.callbacks import Callback

    return Callback(pretask=lambda *task: check())
