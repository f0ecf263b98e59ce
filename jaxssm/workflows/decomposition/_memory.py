"""Refusing, before any work, a request that the machine cannot hold."""

import contextlib
from pathlib import Path

import psutil

from jaxssm.factorial import Source
from jaxssm.workflows import listed
from jaxssm.workflows.decomposition._options import Options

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
    channels: int, times: int, sources: tuple[Source, ...], options: Options, budget: float | None
) -> float:
    """The bytes that are needed, which must be within the machine's limit and any `budget`."""
    orders, count = [source.states for source in sources], len(sources) or channels + 32
    states, fitted = sum(orders), min(times, options.series_samples)
    recording = times * (3 * channels + count)
    parameters = channels * (channels + count) + count**2 + 3 * count * max(orders, default=0) ** 2
    fit = options.restarts * (fitted * 8 * (states + channels) + 200 * states**2 + 100 * parameters)
    if options.factors:
        fit += fitted * 8 * listed.factor_states(options.model, len(sources) or 12)
    if options.automatic:
        fit += 12 * min(times * (channels + 24), 2 * 10**7) + 3000 * count**2 + 4 * channels**3
    needed, limit = 8 * (recording + fit), memory_limit()
    if needed > (allowed := min(limit, budget or limit)):
        name = "limit"
        remedy = "Ask for fewer sources, lower orders, fewer channels or fewer restarts."
        if allowed < limit:
            name = "budget"
            remedy = "Raise the budget (--memory), or choose fewer channels or a shorter span."
        elif recording > fit or options.automatic:
            remedy = "Choose fewer channels, or a shorter span (--channels, --start, --stop)."
        raise MemoryError(
            f"This needs about {needed / _GB:.2g} GB of memory, and the {name} is "
            f"{allowed / _GB:.2g} GB. {remedy}"
        )
    return needed
