"""Where independent fits run: on the active `distributed` cluster, or else on this process's threads."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .workers import Workers, one_blas_thread

Value = TypeVar("Value")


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


def spread(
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
