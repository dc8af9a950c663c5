"""The processors and the memory that this process may use, within a container's or a batch job's limits."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

PROCESS_FILES, CGROUP_FILES = Path("/proc"), Path("/sys/fs/cgroup")
# The files of a control group's limit, and the line of memory.stat with what it uses and cannot give back.
_MEMORY_LIMITS = {"memory.max": "anon", "memory.limit_in_bytes": "total_rss"}  # cgroup v2 and v1
_KILOBYTE = 1024  # the unit of /proc/meminfo and /proc/self/status


def usable_cpus() -> int:
    """The CPUs that the process may run on, or its quota of CPU time rounded up, if that is less."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu"):
        v1 = f"{_text(group / 'cpu.cfs_quota_us')} {_text(group / 'cpu.cfs_period_us')}"
        # A quota and its period. Without a limit, the quota is "max" (v2) or -1 (v1).
        if limit := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", _text(group / "cpu.max") or v1):
            count = min(count, math.ceil(int(limit[1]) / int(limit[2])))
    return count


def free_memory() -> float:
    """The bytes that the process could still take. Infinite if the system does not say."""
    available = _KILOBYTE * _number(PROCESS_FILES / "meminfo", "MemAvailable", math.inf)
    bounds = [_physical_memory(), available, _below_ulimit("Max data size", "VmData")]
    for group in _control_groups("memory"):
        for name, used in _MEMORY_LIMITS.items():
            bounds.append(_number(group / name, "", math.inf) - _number(group / "memory.stat", used, 0))
    return max(min(bounds), 0)


def free_address_space() -> float:
    """The bytes that `ulimit -v` leaves. It also counts what libraries and threads merely reserve."""
    return _below_ulimit("Max address space", "VmSize")


def _below_ulimit(limit: str, use: str) -> float:
    if (allowed := _number(PROCESS_FILES / "self/limits", limit, math.inf)) == math.inf:
        return allowed
    return max(allowed - _KILOBYTE * _number(PROCESS_FILES / "self/status", use, 0), 0)


def _physical_memory() -> float:
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX: its own size in bytes, the total physical memory, the available part, and more.
        status = (ctypes.c_uint64 * 8)(64)
        return status[2] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else math.inf
    with suppress(OSError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the groups whose limits bind this process: its own, and all above it.

    In a container, the top folder is often the process's own group, and the others do not exist.
    """
    memberships = re.findall(r"^\d+:([^:]*):/(.*)", _text(PROCESS_FILES / "self/cgroup"), re.MULTILINE)
    for controllers, name in memberships:
        if not controllers or controller in controllers.split(","):  # v2 has one tree for all controllers
            top = CGROUP_FILES / controller if controllers else CGROUP_FILES
            yield from (top / group for group in (Path(name), *Path(name).parents))


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text(errors="replace")
    return ""


def _number(file: Path, label: str, default: float) -> float:
    """The whole number that follows `label` at the start of a line."""
    found = re.search(rf"^{label}[:\s]*(\d+)", _text(file), re.MULTILINE)
    return int(found[1]) if found else default
