"""The decorators through which every compiled function goes.

numba's cache watches only a function's own file, though machine code also holds the callees and constants of other
files. So each function's cached name carries a fingerprint of all of them.
"""

import hashlib
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from types import ModuleType
from typing import Any

import numba
from numba.core import event
from numba.extending import overload

from ..notices import logger

JIT_IS_ON = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_NOTICED_SECONDS = 1.5
_COMPILING = "bcvomics is compiling code for this machine. That takes a few seconds the first time each model runs."
_COMPILING_EACH_TIME = (
    "bcvomics is compiling code, which takes a few seconds in each process because no cache folder is writable. "
    "Set NUMBA_CACHE_DIR to a folder that is."
)
_fingerprints: dict[str, str] = {}


class _Announcer(event.Listener):
    """Says once why the first call is slow, when compiling has taken long enough to be noticed."""

    def __init__(self) -> None:
        self.seconds, self.announced, self.is_cached = 0.0, False, True
        self._starts: list[float] = []

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__ not in _fingerprints:
            return
        if self.seconds > _NOTICED_SECONDS and not self.announced:
            self.announced = True
            logger.warning(_COMPILING if self.is_cached else _COMPILING_EACH_TIME)
        self._starts.append(time.thread_time())

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"].py_func.__module__ in _fingerprints and self._starts:
            taken = time.thread_time() - self._starts.pop()
            if not self._starts:
                self.seconds += taken


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def _source(module: ModuleType) -> bytes:
    loader: Any = module.__loader__
    return loader.get_data(module.__file__)


def _fingerprint(module_name: str) -> str:
    """A digest of a module's source, and of the numbers and the modules with compiled code that it has imported."""
    if module_name not in _fingerprints:
        module = sys.modules[module_name]
        digest = hashlib.sha256(_source(sys.modules[__name__]) + _source(module))
        for name, value in sorted(vars(module).items()):
            home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            if isinstance(value, int | float):
                digest.update(f"{name}={value!r}".encode())
            elif isinstance(home, str) and home in _fingerprints:
                digest.update(_fingerprints[home].encode())
        _fingerprints[module_name] = digest.hexdigest()[:12]
    return _fingerprints[module_name]


def _jit(function: Callable[..., Any], fastmath: bool, **options: Any) -> Any:
    if not JIT_IS_ON:
        return function
    function.__qualname__ += "_" + _fingerprint(function.__module__)
    return numba.njit(function, fastmath=_FAST_MATH if fastmath else False, **_OPTIONS, **options)


def _save_if_possible(save: Callable[..., None], *arguments: Any) -> None:
    # A full disk or quota costs only a later compilation.
    with suppress(OSError):
        save(*arguments)


def compiled(function: Callable[..., Any] | None = None, *, fastmath: bool = True) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk if any place can be written to."""
    if function is None:
        return partial(compiled, fastmath=fastmath)
    dispatcher = _jit(function, fastmath)
    if JIT_IS_ON:
        try:
            dispatcher.enable_caching()
        except (RuntimeError, OSError):
            _announcer.is_cached = False
        with suppress(AttributeError):
            dispatcher._cache.save_overload = partial(_save_if_possible, dispatcher._cache.save_overload)
    return dispatcher


def inlined(function: Callable[..., Any] | None = None, *, fastmath: bool = True) -> Any:
    """Compile a helper into the compiled functions that call it. Python itself must not call it."""
    if function is None:
        return partial(inlined, fastmath=fastmath)
    return _jit(function, fastmath, forceinline=True, no_cpython_wrapper=True)


def inlined_as(fast: Callable[..., Any], usable: Callable[[], bool]) -> Callable[[Callable[..., Any]], Any]:
    """As `inlined`, but `fast` is compiled in the function's place if `usable()`, asked only when compiling."""

    def register(plain: Callable[..., Any]) -> Any:
        @wraps(plain)
        def choose(*types: Any) -> Callable[..., Any]:
            return fast if usable() else plain

        fast.__qualname__ += "_" + _fingerprint(plain.__module__)
        options: Any = {**_OPTIONS, "fastmath": _FAST_MATH, "forceinline": True}
        overload(plain, jit_options=options, strict=False)(choose)
        return plain

    return register
