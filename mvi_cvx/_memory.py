"""How much memory a stage may still ask for.

On Linux an allocation that is too large usually succeeds, and the process is killed when it uses
it. So large requests are compared beforehand with each limit that the system reports. Where it
reports none, none is assumed.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from mvi_cvx._errors import TooLargeError

# Smaller requests are granted unseen, since looking costs some system calls.
_ALWAYS_FITS = 1e8


class _Hierarchy(NamedTuple):
    """A version of Linux's control groups: its usual mount point, and the names of its figures."""

    mount: str
    limit: str
    usage: str
    #: In `memory.stat`: cached files, which count as usage but are given up on demand.
    cache: tuple[str, str]


_V2 = _Hierarchy("/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))
_V1 = _Hierarchy(
    "/sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
# Version 1 writes "no limit" as a number near 2^63.
_NO_LIMIT = 2.0**62


def require_bytes(needed: float, what: str) -> None:
    if needed > _ALWAYS_FITS and needed > (free := available_bytes()):
        raise TooLargeError(
            f"The model is too large for this machine. {what} needs about {needed / 1e9:.3g} GB, "
            f"and {free / 1e9:.3g} GB are free."
        )


def available_bytes() -> float:
    """The least of what the machine, the process's cgroups and its own limits leave; or inf."""
    in_cgroups = (_left_in_cgroup(*group) for group in _cgroups())
    return max(min([_left_in_machine(), *in_cgroups, *_left_by_resource_limits()]), 0.0)


def _left_in_machine() -> float:
    if (free := _figure(_text("/proc/meminfo"), "MemAvailable:")) is not None:
        return 1024 * free
    with suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    return inf


def _cgroups() -> Iterator[tuple[_Hierarchy, PurePosixPath]]:
    """The folders of the process's cgroup and of its ancestors, whose limits bind it too."""
    own = {_V2: "/", _V1: "/"}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text("/proc/self/cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            own[_V1 if controllers else _V2] = path
    mounts = dict(_mounts())
    for hierarchy, path in own.items():
        # A container may mount only a part of the tree, such as its own cgroup.
        root, mount = mounts.get(hierarchy, ("/", hierarchy.mount))
        group = PurePosixPath(path)
        is_visible = group.is_relative_to(root) and ".." not in group.parts
        below = group.relative_to(root) if is_visible else PurePosixPath()
        yield from ((hierarchy, mount / folder) for folder in (below, *below.parents))


def _mounts() -> Iterator[tuple[_Hierarchy, tuple[str, str]]]:
    """For each hierarchy that is mounted: which of its cgroups, and where."""
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, mount, kind, options in re.findall(pattern, _text("/proc/self/mountinfo"), re.M):
        if kind == "cgroup2" or "memory" in options.split(","):
            yield _V2 if kind == "cgroup2" else _V1, (root, mount)


def _left_in_cgroup(hierarchy: _Hierarchy, folder: PurePosixPath) -> float:
    """The limit, less what all processes in the cgroup use."""
    limit = _figure(_text(folder / hierarchy.limit))
    if limit is None or limit > _NO_LIMIT:
        return inf
    usage, statistics = _figure(_text(folder / hierarchy.usage)), _text(folder / "memory.stat")
    if usage is None:
        return limit - _own_bytes(field=1)
    return limit - max(usage - sum(_figure(statistics, name) or 0 for name in hierarchy.cache), 0)


def _left_by_resource_limits() -> Iterator[float]:
    with suppress(ImportError):
        import resource

        for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - _own_bytes(field)


def _own_bytes(field: int) -> float:
    """The process's address space (field 0), resident memory (1) or data (5); 0 if unknown."""
    pages = _text("/proc/self/statm").split()
    return float(pages[field]) * os.sysconf("SC_PAGE_SIZE") if field < len(pages) else 0.0


def _text(path: str | PurePosixPath) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _figure(text: str, label: str = "") -> float | None:
    """The whole number after `label` at the start of a line."""
    found = re.search(rf"^{label}\s*(\d+)", text, re.M)
    return float(found[1]) if found else None
