"""Time and peak memory of calls that take turns in one process, and Markdown tables of the outcome."""

import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import psutil

_SAMPLE_SECONDS = 0.005


class Cost(NamedTuple):
    """The best time, the highest resident memory above that at the start, and what the call returned."""

    seconds: float
    megabytes: float
    value: Any

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def _once(call: Callable[[], Any]) -> Cost:
    gc.collect()
    if sys.platform == "linux":
        # Memory that malloc kept from an earlier call would hide this one's.
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    process, done = psutil.Process(), threading.Event()
    resident = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(_SAMPLE_SECONDS):
            resident.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    value = call()
    seconds = time.perf_counter() - start
    done.set()
    watcher.join()
    return Cost(seconds, (max(resident) - resident[0]) / 1e6, value)


def compare(*calls: Callable[[], Any], turns: int = 3) -> list[Cost]:
    """Each call's cost. With more than one turn, compilation and cold caches do not count."""
    rounds = [[_once(call) for call in calls] for _ in range(turns)]
    return [
        Cost(min(cost.seconds for cost in costs), max(cost.megabytes for cost in costs), costs[-1].value)
        for costs in zip(*rounds, strict=True)
    ]


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    header = list(header)
    print(f"\n{title}\n")
    for part in ((header, ["---"] * len(header)), rows):
        for row in part:
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
