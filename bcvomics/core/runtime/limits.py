"""Refuse at once what would not fit in memory or would not finish."""

import os

import psutil

from .cgroups import room_in_groups

MEMORY_VARIABLE = "BCVOMICS_MEMORY_GB"
MOST_HOLDOUTS = 1_000_000
MOST_OPERATIONS = 5e14
_OPERATIONS_PER_HOUR = 1e10 * 3600


def free_memory() -> float:
    """Bytes that this process can still take, under the machine's, its container's and the user's limits."""
    process = psutil.Process()
    room = [float(psutil.virtual_memory().available), *room_in_groups()]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(cap - process.memory_info().vms)
    if setting := os.environ.get(MEMORY_VARIABLE):
        try:
            room.append(float(setting) * 1e9)
        except ValueError:
            raise ValueError(f"{MEMORY_VARIABLE} is {setting!r}; set it to a number of gigabytes, such as 8.") from None
    return max(min(room), 0.0)


def require_memory(needed: float, what: str, remedy: str, *, free: float | None = None) -> float:
    """Refuse `what` if it needs more bytes than are free; otherwise return the bytes left over."""
    free = free_memory() if free is None else free
    if needed > free:
        raise ValueError(
            what
            + f" would need about {needed / 1e9:,.2f} GB of memory, and the limit here is {free / 1e9:,.2f} GB. "
            + remedy
        )
    return free - needed


def require_time(operations: float, what: str, remedy: str) -> None:
    """Refuse `what` if it takes more arithmetic than one core does in about half a day."""
    if operations > MOST_OPERATIONS:
        raise ValueError(
            what + f" would take about {operations / _OPERATIONS_PER_HOUR:,.0f} core-hours, and the limit is "
            f"{MOST_OPERATIONS / _OPERATIONS_PER_HOUR:,.0f}. " + remedy
        )
