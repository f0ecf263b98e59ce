"""What the cards of a page draw: each source's pattern, spectrum and activity."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate

from jaxssm.report._packing import extremes, pack
from jaxssm.report._spectra import spectra

_SIDE = 41  # pixels of a scalp map
_BINS = 250  # across a plot


class Card(NamedTuple):
    index: int  # type: ignore[assignment]
    label: str
    detail: str
    color: str
    removed: bool


def cards_content(
    courses: np.ndarray,
    sfreq: float,
    start: float,
    patterns: np.ndarray,
    names: Sequence[str],
    positions: np.ndarray | None,
) -> dict[str, Any]:
    """`courses` are (sources, times), and `patterns` (channels, sources)."""
    frequencies, decibels = spectra(courses, sfreq)
    edges = np.unique(np.geomspace(1, len(frequencies), _BINS).astype(int)) - 1
    decibels = np.maximum.reduceat(decibels, edges, axis=1)
    size = -(-courses.shape[1] // _BINS)
    drawn = patterns.T if positions is None else _maps(patterns, positions)
    return {
        "patterns": pack(_normalized(drawn), 0.02),
        "side": 0 if positions is None else _SIDE,
        "names": [re.sub(r"^(EXG Channel|EEG|MEG) ", "", name)[:5] for name in names],
        "spectra": pack(decibels - decibels.max(axis=1, keepdims=True), 0.25),
        "frequencies": frequencies[edges].round(3).tolist(),
        "courses": pack(_normalized(extremes(courses, size)), 0.01),
        "start": start,
        "step": max(size / 2, 1) / sfreq,
    }


def _normalized(rows: np.ndarray) -> np.ndarray:
    return rows / np.fmax.reduce(np.abs(rows), axis=1, keepdims=True, initial=1e-300)


def _maps(patterns: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each pattern on a square grid, with NaN outside the head."""
    known, axis = np.isfinite(positions).all(axis=1), np.linspace(-1, 1, _SIDE)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    if not patterns.size:
        return np.zeros((0, len(grid)))
    # Unlike a spline, this kernel does not grow beyond the outermost electrodes.
    maps = scipy.interpolate.RBFInterpolator(positions[known], patterns[known], kernel="linear")(
        grid
    )
    return np.where(np.hypot(*grid.T) <= 1, maps.T, np.nan)
