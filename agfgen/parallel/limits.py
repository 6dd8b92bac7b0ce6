"""What the system allows this process: the machine's size, its control groups, ulimit and the affinity mask."""

import os
import re
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS_FOLDER = Path("/proc/self")  # where Linux describes this process
_GROUP = "the container or job (its cgroup)"


@dataclass(frozen=True)
class Limit:
    """The most that may be used of one resource, by one rule."""

    amount: float  # bytes, or cores
    source: str  # as a message names it
    pool: str | None  # processes of one machine that name the same pool share the amount; None is this one's alone


def _text(path: Path) -> str:
    """Empty if the system has no such file."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """The positive ones in these files. The kernel writes "max" or -1 for no limit."""
    words = [word for path in paths for word in _text(path).split()]
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _group_folders(process: Path, controller: str) -> Iterator[Path]:
    """The process's control group and all above it that are mounted, since each one's limit applies. See cgroups(7)."""
    memberships = re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _text(process / "cgroup"))
    groups: dict[str, PurePosixPath] = {}  # by controller
    for controllers, path in memberships:
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    mounts = re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)$", _text(process / "mountinfo"))
    for root, mount_point, kind, options in mounts:
        if kind == "cgroup" and controller not in options.split(","):
            continue
        group = groups.get(controller if kind == "cgroup" else "")  # version 2 has one tree, with no name
        # A container mounts only its own part of the tree.
        if group is None or not group.is_relative_to(_unescaped(root)):
            continue
        inner = group.relative_to(_unescaped(root))
        if ".." not in inner.parts:
            yield from (Path(_unescaped(mount_point), level) for level in (inner, *inner.parents))


@cache
def _group_memory(process: Path) -> list[Limit]:
    limits = []
    for folder in _group_folders(process, "memory"):
        # Above memory.high, a process is not killed but all but stopped.
        sizes = _numbers(folder / "memory.max", folder / "memory.high", folder / "memory.limit_in_bytes")
        # Version 1 also tells the limit of the groups above those that are mounted.
        sizes += map(int, re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat")))
        if sizes:
            limits.append(Limit(min(sizes), _GROUP, str(folder)))
    return limits


@cache
def _idle_address_space(process: Path, counter: str) -> int:
    """Bytes that ulimit counts though they hold nothing, such as the unread parts of libraries. Measured once."""
    kilobytes = {name: int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", _text(process / "status"))}
    return 1024 * max(0, kilobytes.get(counter, 0) - kilobytes.get("VmRSS", 0))


def ulimits() -> list[Limit]:
    """The memory that is left for use under each that is set."""
    limits = []
    for kind, flag, counter in ((resource.RLIMIT_AS, "-v", "VmSize"), (resource.RLIMIT_DATA, "-d", "VmData")):
        size = resource.getrlimit(kind)[0]
        if size != resource.RLIM_INFINITY:
            limits.append(Limit(max(0, size - _idle_address_space(PROCESS_FOLDER, counter)), f"ulimit {flag}", None))
    return limits


def memory_limits() -> list[Limit]:
    """In bytes. The first is the machine's own."""
    machine = Limit(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the machine", "machine")
    return [machine, *_group_memory(PROCESS_FOLDER), *ulimits()]


def core_quotas() -> list[Limit]:
    """Processor time, in cores, as `docker run --cpus` sets it."""
    limits = []
    for folder in _group_folders(PROCESS_FOLDER, "cpu"):
        match _numbers(folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            case [quota, period]:
                limits.append(Limit(quota / period, _GROUP, str(folder)))
    return limits


def allowed_cores(process: int = 0) -> set[int]:
    """The numbers of those that a process may run on, by default this one. A cgroup's cpuset shows here too."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))
