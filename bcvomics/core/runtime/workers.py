"""Run independent pieces of work in order: on threads under a progress bar, or on a `distributed` cluster."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS before the thread pools are listed)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Value = TypeVar("Value")

_BAR_DELAY_SECONDS = 3.0
_this_thread = threading.local()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold every BLAS to one thread: hold-outs in parallel beat threaded BLAS, and rounding stays the same.

    OpenMP builds keep the limit for each calling thread, so every thread that does arithmetic has to enter this.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


def _on_one_blas_thread(task: Callable[[], Value]) -> Value:
    with one_blas_thread():
        return task()


def checkpoint(steps: int = 0) -> None:
    """From inside a long task: advance its bar by `steps`, and stop if the run was interrupted."""
    if (report := getattr(_this_thread, "report", None)) is not None:
        report(steps)


@dataclass(frozen=True)
class Workers:
    """How many threads a run may use, and whether it shows progress."""

    n_jobs: int = 1
    progress: bool | None = False

    def within(self, spare_bytes: float, bytes_per_task: float) -> "Workers":
        """As many threads as fit, given the memory that is spare once one task is running."""
        return replace(self, n_jobs=min(self.n_jobs, 1 + int(spare_bytes // max(bytes_per_task, 1))))

    def together(self, main: Callable[[], Value], side: Callable[[], Item]) -> tuple[Value, Item]:
        """Both results. Given a second thread, the short task `side` runs on it meanwhile."""
        if self.n_jobs == 1:
            return main(), side()
        with one_blas_thread(), ThreadPoolExecutor(1) as pool:
            future = pool.submit(_on_one_blas_thread, side)
            return main(), future.result()

    def bar_options(self, label: str) -> dict[str, Any]:
        """The arguments of this run's progress bars."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return {
            "desc": label,
            "disable": not (watched if self.progress is None else self.progress),
            "delay": 0.0 if self.progress else _BAR_DELAY_SECONDS,
            "leave": False,
        }

    def nth(self, fits: Iterator[Value], position: int, steps: int) -> Value:
        """The fit at this position of a path, which calls `checkpoint(1)` `steps` times on the way there."""
        (fit,) = self.map(next, [islice(fits, position, None)], "Fitting", steps=steps)
        return fit

    def map(
        self, task: Callable[[Item], Value], items: Iterable[Item], label: str, *, steps: int = 0
    ) -> Iterator[Value]:
        """Yield `task(item)` in order, with few results waiting at any time.

        A task that calls `checkpoint(1)` as it goes declares how often with `steps`.
        """
        items = list(items)
        stopped, lock = threading.Event(), threading.Lock()

        def report(done: int) -> None:
            if stopped.is_set():
                raise CancelledError
            if done:
                with lock:
                    bar.update(done)

        def run(item: Item) -> Value:
            _this_thread.report = report
            with one_blas_thread():
                value = task(item)
            report(1)
            return value

        with (
            one_blas_thread(),
            tqdm(total=len(items) * (steps + 1), **self.bar_options(label)) as bar,
            ThreadPoolExecutor(self.n_jobs) as pool,
        ):
            waiting: deque[Future[Value]] = deque()
            try:
                for item in items:
                    waiting.append(pool.submit(run, item))
                    if len(waiting) > self.n_jobs:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            finally:
                stopped.set()
                pool.shutdown(cancel_futures=True)


class Opaque:
    """Hides a value from Dask, which would otherwise look inside it and copy its arrays into every task."""

    def __init__(self, value: Any) -> None:
        self.value = value


def active_client() -> Any:
    """The `distributed` client that Dask would use now, or None."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def _inside_a_task() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True


def _fit_holdout(task: Opaque, arguments: Opaque) -> Any:
    with one_blas_thread():
        return task.value(*arguments.value)


def distribute(
    task: Callable[..., Value],
    arguments_at: Callable[[int], Sequence[Any]],
    count: int,
    workers: Workers,
    label: str,
    *,
    steps: int = 0,
) -> list[Value]:
    """`task(*arguments_at(i))` for each i below `count`. On threads, arguments are made only as they are needed."""
    # A task that waited for further tasks could hold the last thread that they might run on.
    client = None if _inside_a_task() else active_client()
    if client is None:
        return list(workers.map(lambda i: task(*arguments_at(i)), range(count), label, steps=steps))
    futures = []
    try:
        for i in range(count):
            futures.append(client.submit(_fit_holdout, Opaque(task), Opaque(arguments_at(i)), pure=False))
        return client.gather(futures)
    finally:
        client.cancel(futures)
