"""The bands that pairs of factors start from, and what is left to the background."""

import collections
import math
from collections.abc import Sequence

import numpy as np

from jaxssm.factorial import Source
from jaxssm.workflows.decomposition.families.aperiodic import Whittle, groups_of, kinds_of

# An iteration's cost grows as the square of the pairs, so only the clearest of each kind get one.
_MOST_PAIRS = {"rhythm": 6, "mains": 4, "drift": 2}
_NARROWEST = 1.0  # Hz, of a starting band
_SLOW = 0.5  # Hz. A band that reaches below this asks for drift.


def band_of(source: Source, sfreq: float) -> tuple[float, float]:
    low, high, margin = min(source.frequencies), max(source.frequencies), source.bandwidth / 2
    return max(low - margin, 0), min(high + margin, sfreq / 2)


def as_pairs(proposed: Sequence[Source], sfreq: float) -> tuple[Source, ...]:
    """The automatic sources, as starts for pairs of factors.

    A pair has two patterns, so it holds two drifts, or both phases of a hum. Broad pairs start from
    the whole spectrum: they take the background, which would otherwise widen the rhythms.
    """
    pairs = []
    for source, count in collections.Counter(proposed).items():
        broad, steady = source.reach == math.inf, source.reach <= 0.5
        start = Source([0, sfreq / 2] if broad else source.frequencies, bandwidth=source.bandwidth)
        pairs += [start] * (-(-count // 2) if steady else count)
    return tuple(pairs)


def pairs_for(model: Whittle) -> tuple[Source, ...]:
    """A pair has two patterns, so it holds two drifts, or both phases of a hum."""
    (kinds, lines), evidence, pairs = kinds_of(model), model.evidence, []
    pitch, width = model.grid.frequencies[model.peaks], model.grid.widths[model.peaks]
    ranked = np.argsort(-evidence)
    groups = [ranked[np.isin(ranked, members)] for members in groups_of(model, kinds, lines)]
    leaders = {
        "rhythm": [group[0] for group in groups if kinds[group[0]] == "rhythm"],
        "mains": [n for group in groups if kinds[group[0]] == "mains" for n in group[::2]],
        "drift": ranked[kinds[ranked] == "drift"][::2],
    }
    for kind, most in _MOST_PAIRS.items():
        for n in ranked[np.isin(ranked, leaders[kind])][:most]:
            pairs.append(Source([round(pitch[n], 3)], bandwidth=max(float(width[n]), _NARROWEST)))
    return tuple(pairs) or (Source([0, model.spectra.sfreq / 2]),)


def left_to_background(model: Whittle, pairs: Sequence[Source]) -> np.ndarray:
    """The broad humps that no band covers, and the drifts for which there are too few pairs."""
    kinds, pitch = kinds_of(model)[0], model.grid.frequencies[model.peaks, None]
    low, high = np.array([band_of(pair, model.spectra.sfreq) for pair in pairs]).T
    uncovered = ~((low <= pitch) & (pitch <= high)).any(axis=1)
    ranked = np.argsort(-model.evidence)
    drifts = ranked[kinds[ranked] == "drift"][2 * np.sum(low < _SLOW) :]
    return np.union1d(np.flatnonzero((kinds == "broadband") & uncovered), drifts)
