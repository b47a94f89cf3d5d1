"""An HDF5 file that survives a full disk.

After one failed write the HDF5 library cannot close its file, and crashes the process when it tries. So it is given a
stream that never fails, and the fault is raised once the library has let go.
"""

import io
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from .atomic import handling

# HDF5 may read its own bookkeeping back, but never a write as large as this.
_LARGEST_KEPT = 2**26


class _Forgiving(io.FileIO):
    """From its first fault on, this file keeps what is written in memory."""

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
    with _Forgiving(path, "r+" if exists else "w+") as stream:
        try:
            # Ctrl-C inside a write would be a failed write too.
            with (
                handling({signal.SIGINT: stream.interrupt} if interruptible else {}),
                h5py.File(stream, "r+" if exists else "w") as file,
            ):
                yield file, stream.check
        finally:
            stream.check()
