"""Frequency bands that divide a signal's own, in equal ratios."""

import numpy as np
from jaxtyping import Float
from scipy.signal.windows import tukey

from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.features._levelling import center, of_eigenvalues


def channel_units(X: EpochArray) -> Float[np.ndarray, " channels"]:
    """The inverse of each one's size, or zero if it is flat."""
    size = np.median(X.std(axis=2), axis=0)
    alive = size > 1e-12 * np.abs(X).max(axis=(0, 2))
    return np.divide(1, size, out=np.zeros_like(size), where=alive)


def span_of(X: EpochArray) -> Float[np.ndarray, " 2"]:
    """The frequencies between which nine tenths of the whitened power lie, in cycles a sample."""
    X = center(X) * channel_units(X)[:, None]
    cov = np.mean(X @ X.mT, axis=0)
    white = of_eigenvalues(cov, lambda x: np.maximum(x, 1e-9 * x.max()) ** -0.5)
    power = np.mean(np.abs(np.fft.rfft(white @ X * tukey(X.shape[2], 0.1))) ** 2, axis=(0, 1))
    edges = (np.arange(len(power)) + 0.5) / X.shape[2]
    low, high = np.interp([0.05, 0.95], np.cumsum(power) / (power.sum() or 1), edges)
    return np.array([low, max(high, 1.1 * low)])


def band_weights(times: int, span: np.ndarray, bands: int) -> Float[np.ndarray, "bands bins"]:
    """Each one's share of each frequency's power. Neighbours overlap by a quarter of a band."""
    place = np.log(np.maximum(np.fft.rfftfreq(times), 1e-9) / span[0]) / np.log(span[1] / span[0])
    distance = np.clip(bands * place, 0.5, bands - 0.5) - np.arange(bands)[:, None] - 0.5
    return np.clip(1.5 - 2 * np.abs(distance), 0, 1)


def split(X: EpochArray, span: np.ndarray, bands: int) -> list[EpochArray]:
    """The signal in each band. Their powers add up to its own."""
    parts, times = np.fft.rfft(center(X)), X.shape[2]
    return [np.fft.irfft(parts * np.sqrt(w), times) for w in band_weights(times, span, bands)]
