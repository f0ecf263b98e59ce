"""Refusing, before any work, a request that the machine cannot hold."""

import contextlib
from pathlib import Path

import psutil

from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._requests import MemoryNeed
from jaxssm.workflows.decomposition.artefacts import WINDOW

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
    channels: int, times: int, orders: list[int], options: Options, extra_states: int
) -> MemoryNeed:
    """`orders` are the states of each source."""
    sources, states, fitted = len(orders), sum(orders), min(times, options.series_samples)
    recording = times * (3 * channels + sources)
    smoothing = min(times, WINDOW) * 5 * (states + channels)
    parameters = (
        channels * (channels + sources) + sources**2 + 3 * sources * max(orders, default=0) ** 2
    )
    fit = options.restarts * (fitted * 8 * (states + channels) + 200 * states**2 + 100 * parameters)
    fit += fitted * 8 * extra_states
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
    return MemoryNeed(8 * recording, 8 * fit)
