"""Spectra to draw."""

import numpy as np
import scipy.fft

_MOST_WINDOWS = 96
_NONE = np.zeros((0, 2))


def spectra(
    rows: np.ndarray, sfreq: float, bad: np.ndarray = _NONE
) -> tuple[np.ndarray, np.ndarray]:
    """Decibels without the bin at zero, from windows all over each row. Gaps count as the mean.

    The windows avoid the `bad` starts and stops, in seconds, if they can.
    """
    times = rows.shape[1]
    size = int(min(times, max(4 * sfreq, 256)))
    starts = np.linspace(0, times - size, min(2 * times // size, _MOST_WINDOWS)).astype(int)
    meets = (starts[:, None] < bad[:, 1] * sfreq) & (starts[:, None] + size > bad[:, 0] * sfreq)
    starts = starts if meets.any(axis=1).all() else starts[~meets.any(axis=1)]
    power, taper = np.zeros((len(rows), size // 2)), np.hanning(size + 1)[:-1]
    for start in starts:
        part = rows[:, start : start + size]
        known = np.isfinite(part)
        mean = part.sum(1, where=known, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
        power += np.abs(scipy.fft.rfft(np.where(known, part - mean, 0) * taper)[:, 1:]) ** 2
    return np.fft.rfftfreq(size, 1 / sfreq)[1:], 10 * np.log10(np.maximum(power, 1e-300))


def median_spectra(
    before: np.ndarray, after: np.ndarray, sfreq: float, bad: np.ndarray = _NONE
) -> tuple[np.ndarray, ...]:
    """The frequencies, and each one's median over the channels, which are first set level."""
    (frequencies, old), (_, new) = spectra(before, sfreq, bad), spectra(after, sfreq, bad)
    return frequencies, *np.median([old, new] - np.median(old, axis=1, keepdims=True), axis=1)
