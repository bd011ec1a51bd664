"""The share of the machine that Linux grants this process, as in a container or a Slurm job.

A control group is bound by its own limits and by those of every group above it. Version 1 has a tree of folders for
each controller, and version 2 has one for all.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _folders(controller: str) -> Iterator[Path]:
    """The folders of this process's group, and of the groups above it that are mounted."""
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:\n]*):(.*)", _text(PROCESS / "cgroup"), re.MULTILINE):
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", _text(PROCESS / "mountinfo"), re.MULTILINE
    )
    for root, place, kind, options in mounts:
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            group, root = groups[kind], _unescaped(root)
            inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from (Path(_unescaped(place), folder) for folder in (inside, *inside.parents))


def _limits(*files: Path) -> list[int]:
    """The numbers in these files. No limit is written as max or as -1."""
    return [int(word) for file in files for word in _text(file).split() if word.isdecimal() and int(word)]


def cores() -> int | None:
    """The CPU quota, rounded up to whole cores."""
    shares = []
    for folder in _folders("cpu"):
        match _limits(folder / "cpu.max", folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            case [quota, period]:
                shares.append(math.ceil(quota / period))
    return min(shares, default=None)


def memory() -> int | None:
    """The limit on memory, in bytes."""
    limits = []
    for folder in _folders("memory"):
        limits += _limits(folder / "memory.max", folder / "memory.limit_in_bytes")
        limits += map(int, re.findall(r"hierarchical_memory_limit (\d+)", _text(folder / "memory.stat")))  # unmounted
    return min(limits, default=None)
