"""How much memory there is. This imports no numerical library, since they crash without enough."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_GB = 1e9
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# What the libraries and the compiler take before any data: in use, and reserved for threads too.
_RESIDENT, _RESERVED, _BY_CORE, _BY_BLAS_THREAD = 0.55e9, 1e9, 0.03e9, 0.08e9
_M_ARENA_MAX = -8


def _limits(held: float) -> Iterator[tuple[float, float, str]]:
    """Each limit's bytes, those of them that are not for data, and the way to raise it."""
    process = psutil.Process()
    used = process.memory_info()
    resident = max(used.rss - held, _RESIDENT)
    yield psutil.virtual_memory().total, resident, "Use a machine with more memory"
    for file in _group_files():
        with contextlib.suppress(OSError, ValueError):
            yield int(file.read_text()), resident, "Give the job or container more memory"
    if not hasattr(psutil, "RLIMIT_AS"):
        return
    for kind, size, flag in (psutil.RLIMIT_AS, used.vms, "v"), (psutil.RLIMIT_DATA, used.data, "d"):
        if (limit := process.rlimit(kind)[0]) > 0:
            # Or else glibc reserves 64 MB for each thread, and the last ones find none.
            with contextlib.suppress(AttributeError):
                ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
            cores = len(process.cpu_affinity())
            asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
            threads = min(int(asked) if asked.isdecimal() else cores, cores)
            reserved = _RESERVED + _BY_CORE * cores + _BY_BLAS_THREAD * threads
            yield limit, max(size - held, reserved), f"Raise the limit (ulimit -{flag})"


def _group_files() -> Iterator[Path]:
    """A scheduler or a container may limit the process's control group, or any above it."""
    with contextlib.suppress(OSError):
        for _, kinds, place in (x.split(":", 2) for x in _OWN_GROUPS.read_text().splitlines()):
            group = Path(place.lstrip("/"))
            for folder in (group, *group.parents):
                if not kinds:
                    yield _GROUPS / folder / "memory.max"
                elif "memory" in kinds.split(","):
                    yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


def memory_limit() -> float:
    """The bytes that this process may have."""
    return min(limit for limit, *_ in _limits(0))


def check_room(needed: float, what: str, remedy: str = "", held: float = 0) -> None:
    """Refuse a task that needs more bytes than there are, of which some may be `held` already."""
    limit, taken, raising = min(_limits(held), key=lambda each: each[0] - each[1])
    if taken + needed > limit:
        remedy = f"{remedy} Or {raising.lower()}" if remedy else raising
        raise MemoryError(
            f"{what} needs about {(taken + needed) / _GB:.3g} GB of memory, and the limit is "
            f"{limit / _GB:.3g} GB. {remedy}."
        )
