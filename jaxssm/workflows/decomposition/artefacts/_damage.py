"""Stretches that no subtraction can repair."""

import numpy as np
import scipy.ndimage

from jaxssm.switching import band_pass

DAMAGE_BAND = (1.0, 40.0)  # Hz

# A band, a length in seconds, and the most power there, in units of the usual. The largest slow
# waves reach about half of the first limit, and have next to nothing in the second band.
_LEFT_OVER = (DAMAGE_BAND, 0.5, 100), ((6.0, 40.0), 0.1, 20)
_SWAMPED = 4  # the level at which a source is 64 times the background in its direction
_SECONDS, _FADE_SECONDS = 0.5, 0.1


def unrepaired(
    rest: np.ndarray, usual: np.ndarray, slow_levels: np.ndarray, sfreq: float
) -> np.ndarray:
    """True where `rest` is still far from EEG, or slow sources swamp most of the directions."""
    width, wild = round(_SECONDS * sfreq) + 1, np.zeros(len(rest), bool)
    for band, seconds, most in _LEFT_OVER:
        rows = (band_pass(row[None], band, sfreq)[0] for row in map(np.ascontiguousarray, rest.T))
        power = sum((row / size) ** 2 for row, size in zip(rows, usual, strict=True)) / len(usual)
        wild |= scipy.ndimage.uniform_filter1d(power, round(seconds * sfreq) + 1) > most
    swamped = np.sum(slow_levels >= _SWAMPED, axis=1) > max(len(usual) / 2, 1)
    grown = scipy.ndimage.maximum_filter1d(wild | swamped, 2 * width)
    return scipy.ndimage.minimum_filter1d(grown, width)


def fading(bad: np.ndarray, sfreq: float) -> np.ndarray:
    """1 outside the bad stretches, and falling to 0 just inside them."""
    width = round(_FADE_SECONDS * sfreq) | 1
    inside = scipy.ndimage.minimum_filter1d(bad, width).astype(float)
    return 1 - np.convolve(np.pad(inside, width // 2, "edge"), np.ones(width), "valid") / width
