"""Choosing the probability above which there is a spindle."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from jaxssm import lattice
from jaxssm.workflows.spindles import _sampling
from jaxssm.workflows.spindles._scoring import Events, count_matches, lasting_runs, to_events
from jaxssm.workflows.spindles._windows import Windows

_CANDIDATES = special.expit(np.linspace(-4, 3, 57))
_SEED_SHARE = 0.8


def threshold_from_marks(examples: Sequence[tuple[Windows, np.ndarray, Events]]) -> float:
    """The one with the best event F1, smoothed so that a lucky spike does not win.

    Each example is a recording, its probabilities (NaN where it has no labels) and its marks.
    """
    matches, sizes = np.zeros((2, len(_CANDIDATES)))
    for windows, chance, marks in examples:
        centres = np.searchsorted(windows.times, marks[:, 0] + marks[:, 1] / 2)
        marks = marks[~np.isnan(chance[centres.clip(max=len(chance) - 1)])]
        for n, threshold in enumerate(_CANDIDATES):
            spans = lasting_runs(chance > threshold, windows.hop)
            matches[n] += count_matches(to_events(spans, windows.times, windows.hop), marks)
            sizes[n] += len(spans) + len(marks)
    scores = ndimage.gaussian_filter1d(2 * matches / np.maximum(sizes, 1), 2, mode="constant")
    best = np.flatnonzero(scores >= scores.max() - 1e-3)
    return float(_CANDIDATES[best[len(best) // 2]])


def threshold_from_seeds(posterior: lattice.Posterior, runs: Sequence[_sampling.Labelled]) -> float:
    """Somewhat below the seeds' typical probability, which is lower the fewer they are."""
    chances = [
        _sampling.predict(posterior, features).probabilities[labels == 1, 1]
        for features, labels in runs
    ]
    return _SEED_SHARE * float(np.median(np.concatenate(chances)))
