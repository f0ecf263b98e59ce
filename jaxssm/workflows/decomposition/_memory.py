"""Refusing, before any work, a request that the machine cannot hold."""

import contextlib
from pathlib import Path

import psutil

from jaxssm.workflows.decomposition.families import WINDOW, Claim

_GB = 1e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that this process may have."""
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(
    channels: int, times: int, orders: list[int], fitted: int, restarts: int = 1, units: int = 0
) -> Claim:
    """`orders` are the sources', `fitted` is the most samples to fit, and `units` are DFA's."""
    sources, states = len(orders), sum(orders)
    recording = times * (3 * channels + sources)
    smoothing = min(times, WINDOW) * 5 * (states + channels)
    parameters = (
        channels * (channels + sources) + sources**2 + 3 * sources * max(orders, default=0) ** 2
    )
    fit = restarts * (
        min(times, fitted) * 8 * (states + channels) + 200 * states**2 + 100 * parameters
    )
    fit += min(times, fitted) * 16 * units
    needed, limit = 8 * (recording + max(fit, smoothing)), memory_limit()
    if needed > limit:
        remedy = (
            "Choose fewer channels, or a shorter span (--channels, --start, --stop)."
            if recording > fit
            else "Ask for fewer sources, lower orders, fewer channels or fewer restarts."
        )
        raise MemoryError(
            f"This needs about {needed / _GB:,.1f} GB of memory, and the limit is "
            f"{limit / _GB:,.1f} GB. {remedy}"
        )
    return Claim(8 * recording, 8 * fit)
