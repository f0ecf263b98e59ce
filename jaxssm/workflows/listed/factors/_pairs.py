"""The bands that pairs of factors start from, and what is left to the background."""

from collections.abc import Sequence

import numpy as np

from jaxssm.factorial import Source
from jaxssm.separation import KINDS, Model

# An iteration's cost grows as the square of the pairs, so only the clearest of each kind get one.
_MOST_PAIRS = {"rhythm": 6, "mains": 4, "drift": 2}
_NARROWEST = 1.0  # Hz, of a starting band
_SLOW = 0.5  # Hz. A band that reaches below this asks for drift.


def band_of(source: Source, sfreq: float) -> tuple[float, float]:
    low, high, margin = min(source.frequencies), max(source.frequencies), source.bandwidth / 2
    return max(low - margin, 0), min(high + margin, sfreq / 2)


def _steady(model: Model) -> tuple[np.ndarray, ...]:
    """The kinds, frequencies and widths of the steady sources, and their order by evidence."""
    used = np.flatnonzero(model._steady.active)
    kinds, *peaks, evidence = (np.asarray(each)[used] for each in model._columns[:4])
    return np.array(KINDS)[kinds], *peaks, np.argsort(-evidence)


def pairs_for(model: Model) -> tuple[Source, ...]:
    """A pair has two patterns, so it holds two drifts, or both phases of a hum."""
    (kinds, pitch, width, ranked), pairs = _steady(model), []
    narrowest = _NARROWEST * model.sfreq / model._steady.sfreq
    for kind, most in _MOST_PAIRS.items():
        own = ranked[kinds[ranked] == kind]
        if kind == "mains":
            lines = np.rint(pitch[own])
            own = own[np.tril(lines[:, None] == lines).sum(axis=1) % 2 == 1]
        for n in own[:: 2 if kind == "drift" else 1][:most]:
            pairs.append(Source([round(pitch[n], 3)], bandwidth=max(float(width[n]), narrowest)))
    return tuple(pairs)


def left_to_background(model: Model, pairs: Sequence[Source]) -> np.ndarray:
    """The broad humps that no band covers, and the drifts for which there are too few pairs."""
    kinds, pitch, _, ranked = _steady(model)
    low, high = np.array([band_of(pair, model.sfreq) for pair in pairs]).T
    uncovered = ~((low <= pitch[:, None]) & (pitch[:, None] <= high)).any(axis=1)
    drifts = ranked[kinds[ranked] == "drift"][2 * np.sum(low < _SLOW) :]
    return np.union1d(np.flatnonzero((kinds == "broadband") & uncovered), drifts)
