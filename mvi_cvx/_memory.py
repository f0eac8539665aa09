"""How much memory a stage may still ask for."""

import os
from contextlib import suppress
from math import inf
from pathlib import Path

from mvi_cvx._errors import TooLargeError

# Smaller requests are granted unseen, since looking costs a few system calls.
_ALWAYS_FITS = 1e8
# What a machine is taken to have if it does not say.
_ASSUMED = 8e9


def require_bytes(needed: float, what: str) -> None:
    if needed > _ALWAYS_FITS and needed > (free := available_bytes()):
        raise TooLargeError(
            f"The model is too large for this machine. {what} needs about {needed / 1e9:.3g} GB, "
            f"and {free / 1e9:.3g} GB are free."
        )


def available_bytes() -> float:
    """The least of what the machine, the container and the process's own limit leave."""
    return max(min(_in_machine(), _in_container(), _in_address_space()), 0.0)


def _in_machine() -> float:
    with suppress(OSError, IndexError, ValueError):
        return 1024 * float(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return _ASSUMED


def _in_container() -> float:
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            return float(Path("/sys/fs/cgroup", name).read_text()) - _own_bytes(resident=True)
    return inf


def _in_address_space() -> float:
    with suppress(ImportError, OSError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY:
            return limit - _own_bytes(resident=False)
    return inf


def _own_bytes(resident: bool) -> float:
    pages = Path("/proc/self/statm").read_text().split()[1 if resident else 0]
    return float(pages) * os.sysconf("SC_PAGE_SIZE")
