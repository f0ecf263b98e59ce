"""From samples to overlapping windows, and the frequency and amplitude of a run of them."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal

from jaxssm import lattice
from jaxssm.numerics import bridge
from jaxssm.workflows.spindles._settings import BROAD_BAND, WINDOW, Setting
from jaxssm.workflows.spindles.features._lattice import describe

_FLAT = 0.25  # seconds of equal samples that count as a gap
_DRIFT = 0.3  # Hz
_FLANK = 3.0  # Hz on either side of the band, in which a higher peak disowns an event
_SLACK = 0.5  # Hz
_RESOLUTION = 0.05  # Hz


@dataclass(frozen=True)
class Windows:
    """A recording cut into windows. Powers are relative to the channel's median."""

    trace: Float[np.ndarray, "channels times"]  # without drift, at `sfreq`
    envelope: Float[np.ndarray, "channels times"]  # of the spindle band of `trace`
    sfreq: float
    times: Float[np.ndarray, " windows"]  # the centres, in seconds
    hop: float
    features: lattice.Features
    power: Float[np.ndarray, "windows channels"]  # in the spindle band; zero where missing
    share: Float[np.ndarray, "windows channels"]  # of the broad band's power
    drowned: Bool[np.ndarray, "windows channels"]  # in a stretch of loud white noise

    @property
    def usable(self) -> Bool[np.ndarray, " windows"]:
        return np.count_nonzero(self.features.observed, axis=1) > 0


def cut(
    data: Float[np.ndarray, "channels samples"],
    sfreq: float,
    setting: Setting,
    band: tuple[float, float],
    included: Bool[np.ndarray, " samples"] | None = None,
) -> Windows:
    """Window a recording. Gaps (NaN), flat stretches and what is not `included` are missing."""
    ratio = Fraction(setting.sfreq / sfreq).limit_denominator(2000)
    rate = float(sfreq * ratio)
    width = round(WINDOW * setting.sfreq)
    hop = width // setting.phases
    count = (int(data.shape[1] * ratio) - width) // hop + 1
    starts = np.arange(count) * hop / rate
    spans = np.rint(np.stack([starts, starts + width / rate]) * sfreq).astype(int)
    spans = spans.clip(max=data.shape[1])

    def windows(series: np.ndarray) -> np.ndarray:
        return sliding_window_view(series, width)[::hop][:count]

    traces, envelopes, channels = [], [], []
    for samples in data:
        good = _good_samples(samples, sfreq)
        trace = _resample(samples, good, sfreq, ratio)
        sigma = _band_pass(trace, rate, band)
        before = np.concatenate([[0], np.cumsum(~(good if included is None else good & included))])
        observed = before[spans[0]] == before[spans[1]]
        broad = _band_pass(trace, rate, BROAD_BAND)
        narrow, wide = (windows(x**2).mean(axis=1) for x in (sigma, broad))
        channels.append(describe(windows(trace), narrow, wide, observed, setting, band))
        traces.append(trace)
        envelopes.append(np.abs(signal.hilbert(sigma, fft.next_fast_len(len(sigma))))[: len(sigma)])
    described = jax.tree.map(lambda *x: np.stack(x, axis=1), *channels)
    times = starts + width / rate / 2
    return Windows(np.stack(traces), np.stack(envelopes), rate, times, hop / rate, *described)


def _band_pass(trace: np.ndarray, sfreq: float, band: tuple[float, float]) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), trace)


def _good_samples(samples: np.ndarray, sfreq: float) -> np.ndarray:
    repeats = np.concatenate([[False], samples[1:] == samples[:-1]])
    flat = ndimage.binary_opening(repeats, np.ones(round(_FLAT * sfreq), bool))
    return np.isfinite(samples) & ~flat


def _resample(samples: np.ndarray, good: np.ndarray, sfreq: float, ratio: Fraction) -> np.ndarray:
    samples = bridge(samples, ~good)
    high_pass = signal.butter(2, _DRIFT, "highpass", fs=sfreq, output="sos")
    samples = signal.sosfiltfilt(high_pass, samples - np.median(samples))
    return signal.resample_poly(samples, ratio.numerator, ratio.denominator, window=("kaiser", 7))


class Measures(NamedTuple):
    frequency: float
    amplitude: float
    channel: int


def measure(windows: Windows, first: int, last: int, band: tuple[float, float]) -> Measures | None:
    """Describe a run of windows in the channel where it is clearest.

    It is None if the spectrum peaks beside the band, as when alpha leaks into it.
    """
    during = slice(first, last)
    clarity = windows.share[during] * np.where(windows.drowned[during], 1e-3, 1)
    channel = int(clarity.sum(axis=0).argmax())
    edges = windows.times[[first, last - 1]] + np.array([-1, 1]) * WINDOW / 2
    span = slice(*np.rint(edges * windows.sfreq).astype(int))
    trace = windows.trace[channel, span]
    size = max(round(windows.sfreq / _RESOLUTION), len(trace))
    spectrum = np.abs(np.fft.rfft((trace - trace.mean()) * np.hanning(len(trace)), size))
    frequencies = np.fft.rfftfreq(size, 1 / windows.sfreq)
    near = (frequencies >= band[0] - _FLANK) & (frequencies <= band[1] + _FLANK)
    frequency = frequencies[near][spectrum[near].argmax()]
    if not band[0] - _SLACK <= frequency <= band[1] + _SLACK:
        return None
    return Measures(frequency, 2 * float(windows.envelope[channel, span].max()), channel)
