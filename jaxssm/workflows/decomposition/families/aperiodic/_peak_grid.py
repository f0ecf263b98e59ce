"""The frequencies and widths that a steady source may take."""

import dataclasses

import numpy as np
import scipy.spatial

from jaxssm.workflows.decomposition.prepare import CrossSpectra

_DRIFT_WIDTHS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # Hz, as is all below
_RHYTHM_WIDTHS = (0.1, 0.25, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6)
_HUM_WIDTHS = (1e-4, 1e-3, 0.004, 0.015, 0.05, 0.15, 0.5)
_HUM_SHIFTS = np.arange(-24, 25) * 0.025
_LOWEST_RHYTHM, _HIGHEST_RHYTHM, _STEP = 2.0, 100.0, 0.1
_SHARPEST = 0.12  # A peak this narrow, and this near a harmonic, is left to the hum.
_WIDEST = 0.5  # of a rhythm's frequency
_NEIGHBORS = 13


@dataclasses.dataclass(frozen=True)
class PeakGrid:
    frequencies: np.ndarray
    widths: np.ndarray  # in full, at half power
    kinds: np.ndarray
    lines: np.ndarray  # the harmonic that a hum belongs to, and zero for the others
    shapes: np.ndarray  # (peaks, bins), as they would be measured
    neighbors: np.ndarray  # (peaks, a few), each itself first
    tried: np.ndarray  # the indices at which new sources are looked for


def peak_grid(spectra: CrossSpectra) -> PeakGrid:
    top, lines = min(_HIGHEST_RHYTHM, 0.47 * spectra.sfreq), spectra.lines
    rows = [(0.0, width, "drift", 0.0, 0, n, n in (1, 4)) for n, width in enumerate(_DRIFT_WIDTHS)]
    pitches = [*np.arange(_LOWEST_RHYTHM, min(top, 45), _STEP), *np.arange(45, top, 5 * _STEP)]
    direct = np.array([np.inf, *(line for line, aliased in lines.items() if not aliased)])
    harmonics = np.array([np.inf, *(k * x for x in spectra.supplies for k in range(1, 5))])
    for at, pitch in enumerate(pitches):
        for n, width in enumerate(_RHYTHM_WIDTHS):
            resolved = width >= (pitch / 45 if pitch >= 45 else 0)
            resolved &= width > _SHARPEST or np.abs(harmonics - pitch).min() > _SHARPEST
            if resolved and width <= _WIDEST * pitch and np.abs(direct - pitch).min() > 1.5:
                tried = (width == 1 and at % 5 == 0) or (width == 4 and at % 15 == 0)
                rows.append((pitch, width, "rhythm", 0.0, 1000 + at, n, tried))
    for k, (line, aliased) in enumerate(lines.items()):
        for at, shift in enumerate(_HUM_SHIFTS):
            for n, width in enumerate(_HUM_WIDTHS[: 5 if aliased else None]):
                tried = width == 0.015 and at % 8 == 0
                rows.append((line + shift, width, "mains", line, 2000 + 100 * k + at, n, tried))
    frequencies, widths, kinds, belongs, *places, coarse = map(np.array, zip(*rows, strict=True))
    points = np.column_stack(places)
    distances, near = scipy.spatial.KDTree(points).query(points, _NEIGHBORS)
    near = np.where(distances < 10, near, near[:, :1])
    shapes = spectra.of_peaks(frequencies, widths)
    return PeakGrid(frequencies, widths, kinds, belongs, shapes, near, np.flatnonzero(coarse))


def density(
    frequencies: np.ndarray, peaks: np.ndarray, widths: np.ndarray, sfreq: float
) -> np.ndarray:
    """The spectra of oscillators of unit variance, as (frequencies, peaks)."""
    radii = np.exp(-np.pi * widths / sfreq)
    sides = (np.sin(np.pi * (frequencies[:, None] + way * peaks) / sfreq) ** 2 for way in (1, -1))
    return np.sum([(1 - radii**2) / ((1 - radii) ** 2 + 4 * radii * x) for x in sides], axis=0) / 2
