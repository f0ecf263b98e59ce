"""Refusing, before any work, a request that the machine cannot hold."""

from jaxssm._memory import check_room
from jaxssm.factorial import Source
from jaxssm.workflows import listed
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition.prepare import LONG_SECONDS

_GB = 1e9


def bytes_to_fit(size: float, seconds: float) -> float:
    """The least that a fit takes beside a recording of this size. A long one is taken in parts."""
    return 3 * size * (seconds <= LONG_SECONDS)


def check_memory(
    channels: int, times: int, sources: tuple[Source, ...], options: Options, budget: float | None
) -> float:
    """The bytes to allow. The fit must be within the machine's limit and any `budget`."""
    orders, count = [source.states for source in sources], len(sources) or channels + 32
    states, fitted = sum(orders), min(times, options.series_samples)
    recording = times * (3 * channels + count)
    parameters = channels * (channels + count) + count**2 + 3 * count * max(orders, default=0) ** 2
    fit = options.restarts * (fitted * 8 * (states + channels) + 200 * states**2 + 100 * parameters)
    if options.factors:
        fit += fitted * 8 * listed.factor_states(options.model, len(sources) or 12)
    series = 6 * min(times * (channels + 24), 2 * 10**7) * options.automatic
    if options.automatic:
        fit += series + 3000 * count**2 + 4 * channels**3
    remedy = "Ask for fewer sources, lower orders, fewer channels or fewer restarts."
    if recording > fit or options.automatic:
        remedy = "Choose fewer channels, or a shorter span (--channels, --start, --stop)."
    check_room(8 * (recording + fit), "This", remedy, held=8 * times * channels)
    needed = 8 * (recording + fit + series)  # A budget also has to hold a batch of fits.
    if budget and needed > budget:
        raise MemoryError(
            f"This needs about {needed / _GB:.2g} GB of memory, and the budget is "
            f"{budget / _GB:.2g} GB. Raise the budget (--memory), or choose fewer channels or a "
            "shorter span."
        )
    return needed
