"""What `sources=` and the other options mean for dynamical factor analysis."""

import collections
import math
from collections.abc import Sequence
from typing import Any

from jaxssm.factorial import Source

# What each model gives to `dfa.initialize`. NDFA's 30 units are those of Chiappa and Barber.
FACTOR_MODELS: dict[str, dict[str, Any]] = {
    "dfa": {"hidden": 6, "mixing_hidden": 0, "joint": False},
    "ndfa": {"hidden": 30, "mixing_hidden": 30, "joint": True},
}


def check_factor_options(options: dict[str, Any], listed: Sequence[Source], known: bool) -> None:
    """Refuse what only the factorial model can do."""
    refused = {
        "a known mixing=": known,
        "noise='full'": options["noise"] == "full",
        "a source with order= and no frequencies": any(source.order for source in listed),
    } | {f"dynamics={source.dynamics!r}": source.dynamics != "free" for source in listed}
    if asked := [name for name, given in refused.items() if given]:
        raise ValueError(
            f"The model {options['model']!r} cannot take {asked[0]}. Leave it out, or use 'vb'."
        )


def band_of(source: Source, sfreq: float) -> tuple[float, float]:
    low, high, margin = min(source.frequencies), max(source.frequencies), source.bandwidth / 2
    return max(low - margin, 0), min(high + margin, sfreq / 2)


def as_pairs(proposed: Sequence[Source], sfreq: float) -> list[Source]:
    """The automatic sources, as starts for pairs of factors.

    A pair has two patterns, so it holds two drifts, or both phases of a hum. Broad pairs start from
    the whole spectrum: they take the background, which would otherwise widen the rhythms.
    """
    pairs = []
    for source, count in collections.Counter(proposed).items():
        broad, steady = source.reach == math.inf, source.reach <= 0.5
        start = Source([0, sfreq / 2] if broad else source.frequencies, bandwidth=source.bandwidth)
        pairs += [start] * (-(-count // 2) if steady else count)
    return pairs


def count_units(model: str, pairs: int) -> int:
    """All the tanh units of a model."""
    if (shape := FACTOR_MODELS.get(model)) is None:
        return 0
    return shape["hidden"] * (1 if shape["joint"] else pairs) + shape["mixing_hidden"]
