"""The spectrum that all channels share beneath their sources.

EEG's background falls with frequency, while the model's noise is white. Left alone, sources would
widen to cover it. So the model is fitted to data that one filter has whitened. A filter that is the
same on every channel commutes with the mixing and with the smoother, so the fitted smoother then
serves the unfiltered data as it is.
"""

import itertools

import numpy as np
import scipy

from jaxssm.workflows.sources import welch

_ORDER = 12
_KNEE = 1.5  # Hz. The background is taken as flat below it, so that what is slower counts as drift.
_BAND_RATIO = 1.3  # of a band's upper edge to its lower
_RANGE = 1e-8  # the least power, relative to the lowest band


def whitening_filter(pieces: np.ndarray, sfreq: float) -> np.ndarray:
    """A monic filter that flattens the background. Its Jacobian is one, so bounds compare."""
    frequencies, transforms = welch(pieces, sfreq, 2)
    flat = pieces.reshape(-1, pieces.shape[-1])
    power = np.mean(np.abs(transforms @ np.linalg.eigh(flat.T @ flat)[1]) ** 2, axis=1)
    power = np.log(np.maximum(power, power.max() * 1e-30))

    edges = [max(min(_KNEE, sfreq / 40), 2 * frequencies[1])]
    while edges[-1] < frequencies[-2]:
        step = min(edges[-1] * (_BAND_RATIO - 1), sfreq / 50)
        edges.append(edges[-1] + max(step, 2 * frequencies[1]))
    bands = [(frequencies >= a) & (frequencies < b) for a, b in itertools.pairwise(edges)]
    centers = [frequencies[band].mean() for band in bands]
    levels = np.array([np.median(power[band], axis=0) for band in bands])
    levels -= np.median(levels[len(levels) // 2 :], axis=0)
    # Sources lift some components and some bands. The floor is under most of both, and never rises.
    floor = np.quantile(levels, 0.4, axis=1, method="lower")
    top = floor.argmax() if floor.max() - floor[0] > np.log(100) else 0
    floor[:top] = np.maximum(floor[:top], floor[top])
    floor = np.minimum.accumulate(floor) - floor[0]

    spectrum = np.exp(np.interp(np.linspace(0, sfreq / 2, 4097), centers, floor)) + _RANGE
    order = min(_ORDER, pieces.shape[1] // 16)
    lags = np.fft.irfft(spectrum)[: order + 1]
    return np.concatenate([[1], -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])])


def whiten(pieces: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return scipy.signal.lfilter(taps, 1, pieces, axis=1)[:, len(taps) - 1 :]
