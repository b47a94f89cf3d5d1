"""Refuse at once what would not fit in memory or would not finish.

Containers and job schedulers limit memory with Linux control groups, so those are read too.
"""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

MEMORY_VARIABLE = "BCVOMICS_MEMORY_GB"
MOST_HOLDOUTS = 1_000_000
MOST_OPERATIONS = 5e14
_OPERATIONS_PER_HOUR = 1e10 * 3600

PROCESS = Path("/proc/self")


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


class _Names(NamedTuple):
    """A version's files, and the entries of memory.stat that count file pages, which the kernel can take back."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]


_VERSION_1 = _Names("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file"))
_VERSION_2 = _Names("memory.max", "memory.current", ("active_file", "inactive_file"))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _number(path: Path) -> int | None:
    text = "".join(_lines(path))
    return int(text) if text.isdigit() else None


def _folders() -> Iterator[tuple[Path, _Names]]:
    """The process's own memory group, and each one above it that can be seen."""
    groups = {}
    for line in _lines(PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        groups.update(dict.fromkeys(controllers.split(","), PurePosixPath(group)))
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        if filesystem[:1] == ["cgroup2"] and "" in groups:
            own, names = groups[""], _VERSION_2
        elif filesystem[:1] == ["cgroup"] and "memory" in filesystem[-1].split(",") and "memory" in groups:
            own, names = groups["memory"], _VERSION_1
        else:
            continue
        # A container mounts only its own branch of the tree.
        branch, mount_point = (field.replace(r"\040", " ") for field in mount[3:5])
        below = own.relative_to(branch) if own.is_relative_to(branch) else PurePosixPath()
        for level in (below, *below.parents):
            yield Path(mount_point) / level, names


def room_in_groups() -> Iterator[float]:
    """The bytes left under each limit that applies to this process."""
    for folder, names in _folders():
        limit = _number(folder / names.limit)
        if limit is None:
            continue
        stat = {name: int(value) for name, value in map(str.split, _lines(folder / "memory.stat"))}
        # Version 1 also reports the tightest limit above, which a container cannot see.
        limit = min(limit, stat.get("hierarchical_memory_limit", limit))
        reclaimable = sum(stat.get(name, 0) for name in names.reclaimable)
        yield limit - max((_number(folder / names.usage) or 0) - reclaimable, 0)
