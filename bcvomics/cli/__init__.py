"""The command `bcvomics`."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from ._flags import parser, with_negative_values
from ._shell import Given

__all__ = ["main"]

_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = with_negative_values(sys.argv[1:] if argv is None else argv)
    given = Given(**vars(parser().parse_args(words)))
    try:
        # Imported here so that --help does not wait for the numerical libraries.
        with _kept_for_good() if argv is None else nullcontext():
            from ._commands import run

        run(given, words)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, TypeError, OSError) as error:
        return _fail(given.spelled(str(error)), 1)
    except MemoryError:
        return _fail("Out of memory. Use fewer variables, or --backed with an h5ad file.", 1)
    except KeyboardInterrupt:
        return _fail("Interrupted. No file was left half written.", _INTERRUPTED)
    return 0


@contextmanager
def _kept_for_good() -> Iterator[None]:
    """Modules last as long as the process, so the collector need not search them: not now, later or at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"bcvomics: error: {' '.join(message.split())}", file=sys.stderr)
    return status
