"""Time and peak memory of calls that take turns in one process, and Markdown tables of the outcome."""

import ctypes
import gc
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple


class Cost(NamedTuple):
    """The best time, the highest resident memory above that at the start, and what the call returned."""

    seconds: float
    megabytes: float
    value: Any

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def peak_megabytes() -> float:
    """The most memory that this process has had resident; NaN on systems other than Linux."""
    if sys.platform != "linux":
        return float("nan")
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _once(call: Callable[[], Any]) -> Cost:
    gc.collect()
    if sys.platform == "linux":
        # Memory that malloc kept from an earlier call would hide this one's. The 5 resets the peak.
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
        Path("/proc/self/clear_refs").write_text("5")
    before, start = peak_megabytes(), time.perf_counter()
    value = call()
    return Cost(time.perf_counter() - start, peak_megabytes() - before, value)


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
