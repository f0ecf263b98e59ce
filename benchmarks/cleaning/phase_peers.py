"""Causal estimates of a rhythm's phase. Each takes windows, and gives the phase at their ends."""

import numpy as np
import scipy.linalg
import scipy.signal


def band_pass(windows, band, sfreq, order):
    """A complex causal filter, which delays the band's centre by nothing."""
    turns = np.exp(2j * np.pi * np.mean(band) / sfreq * np.arange(1 - windows.shape[1], 1))
    low = scipy.signal.butter(order, np.ptp(band) / 2, fs=sfreq, output="sos")
    return np.angle(scipy.signal.sosfilt(low, windows / turns)[:, -1])


def forecast(windows, band, sfreq, edge):
    """Filter both ways, drop the edge, and go on by an autoregression (Chen et al., 2013)."""
    sections = scipy.signal.butter(2, band, "band", fs=sfreq, output="sos")
    edge, order = round(edge * sfreq), round(0.06 * sfreq)
    kept = scipy.signal.sosfiltfilt(sections, windows)[:, :-edge]
    covs = np.array(
        [np.vecdot(kept[:, n:], kept[:, : kept.shape[1] - n]) for n in range(order + 1)]
    )
    taps = np.array([scipy.linalg.solve_toeplitz(cov[:-1], cov[1:]) for cov in covs.T])
    for _ in range(edge + round(0.2 * sfreq)):
        kept = np.column_stack([kept, np.vecdot(taps, kept[:, : -order - 1 : -1])])
    return np.angle(scipy.signal.hilbert(kept)[:, windows.shape[1] - 1])


def endpoint_corrected(windows, band, sfreq, order):
    """Hilbert's transform, times a causal filter's response (Schreglmann et al., 2021)."""
    frequencies = np.fft.fftfreq(windows.shape[1], 1 / sfreq)
    response = scipy.signal.freqz(
        *scipy.signal.butter(order, band, "band", fs=sfreq), frequencies, fs=sfreq
    )[1]
    return np.angle(np.fft.ifft(np.fft.fft(scipy.signal.hilbert(windows)) * response)[:, -1])
