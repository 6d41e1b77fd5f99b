"""How much memory this process may use, on a laptop, in a container or in a cluster's job."""

import ctypes
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# This size is assumed where the system does not say, so that only absurd requests are refused.
_UNKNOWN_SIZE = 2**40
# The keys are the file system types of cgroup v1 and cgroup v2.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
_USUAL_MOUNTS = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]


@functools.cache
def host_memory(root: Path = Path("/")) -> int:
    """Returns the bytes of the machine's memory, or the tightest limit of a container or job."""
    return min([physical_memory(), *_cgroup_limits(root)])


def physical_memory() -> int:
    """Returns the bytes of the machine's memory, on Linux, macOS or Windows."""
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        answered = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return status.total_physical if answered else _UNKNOWN_SIZE
    try:
        page_size, pages = os.sysconf("SC_PAGE_SIZE"), os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _UNKNOWN_SIZE
    return page_size * pages if min(page_size, pages) > 0 else _UNKNOWN_SIZE


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yields the memory limits of this process's control group and of those above it.

    Slurm puts the limit on the job, several levels above the task that holds the process.
    """
    groups = _own_groups(root)
    for version, mounted_group, mount_point in _mounts(root):
        group = PurePosixPath(groups.get(version, "/"))
        # A container may be told its full path, although only its own group is mounted.
        inside = group.is_relative_to(mounted_group) and ".." not in group.parts
        below = group.relative_to(mounted_group) if inside else PurePosixPath()
        for level in (below, *below.parents):
            limit = _text(root / mount_point.lstrip("/") / level / _LIMIT_FILES[version]).strip()
            if limit.isdecimal():
                yield int(limit)


def _own_groups(root: Path) -> dict[str, str]:
    """Returns this process's group for memory, under each version of cgroups."""
    groups = {}
    for controllers, group in re.findall(r"(?m)^\d+:(.*?):(.*)$", _text(root / "proc/self/cgroup")):
        if not controllers:
            groups["cgroup2"] = group
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group
    return groups


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """Returns the version, top group and mount point of each hierarchy that can limit memory."""
    # The fields of a line are described in proc_pid_mountinfo(5).
    lines = re.findall(
        r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$",
        _text(root / "proc/self/mountinfo"),
    )
    return [
        (version, group, mount_point)
        for group, mount_point, version, options in lines
        if version == "cgroup2" or "memory" in options.split(",")
    ] or _USUAL_MOUNTS


def _text(path: Path) -> str:
    """Returns a file's text, or an empty string if it cannot be read."""
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
