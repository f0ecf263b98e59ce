"""From samples to overlapping windows, each with uncertain features."""

from dataclasses import dataclass
from fractions import Fraction

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, signal, special, stats

from jaxssm import lattice
from jaxssm.workflows.spindles._settings import BROAD_BAND, ORDER, WINDOW, Setting

_FLAT = 0.25  # seconds of equal samples that count as a gap
_STRETCH = 8  # window lengths, over which a channel is judged to be drowned
_LOUD = 4  # times the power of its quiet stretches
_DRIFT = 0.3  # Hz
_BLOCK = 2048  # windows filtered at once: one compiled shape, and bounded memory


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
        sigma = band_pass(trace, rate, band)
        before = np.concatenate([[0], np.cumsum(~(good if included is None else good & included))])
        observed = before[spans[0]] == before[spans[1]]
        broad = band_pass(trace, rate, BROAD_BAND)
        narrow, wide = (windows(x**2).mean(axis=1) for x in (sigma, broad))
        channels.append(_describe(windows(trace), narrow, wide, observed, setting, band))
        traces.append(trace)
        envelopes.append(np.abs(signal.hilbert(sigma, fft.next_fast_len(len(sigma))))[: len(sigma)])
    features, *measures = jax.tree.map(lambda *x: np.stack(x, axis=1), *channels)
    times = starts + width / rate / 2
    return Windows(
        np.stack(traces), np.stack(envelopes), rate, times, hop / rate, features, *measures
    )


def band_pass(trace: np.ndarray, sfreq: float, band: tuple[float, float]) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=sfreq, output="sos"), trace)


def _good_samples(samples: np.ndarray, sfreq: float) -> np.ndarray:
    repeats = np.concatenate([[False], samples[1:] == samples[:-1]])
    flat = ndimage.binary_opening(repeats, np.ones(round(_FLAT * sfreq), bool))
    return np.isfinite(samples) & ~flat


def _resample(samples: np.ndarray, good: np.ndarray, sfreq: float, ratio: Fraction) -> np.ndarray:
    if not good.any():
        samples = np.zeros(len(samples))
    elif not good.all():  # A straight line across each gap keeps the filters from ringing.
        samples = samples.copy()
        samples[~good] = np.interp(np.flatnonzero(~good), np.flatnonzero(good), samples[good])
    high_pass = signal.butter(2, _DRIFT, "highpass", fs=sfreq, output="sos")
    samples = signal.sosfiltfilt(high_pass, samples - np.median(samples))
    return signal.resample_poly(samples, ratio.numerator, ratio.denominator, window=("kaiser", 7))


def lattice_features(
    segments: Float[np.ndarray, "windows samples"], order: int
) -> tuple[lattice.Features, Float[np.ndarray, " windows"]]:
    """Each segment's features about its own mean, and the probability that it is not white."""
    parts = []
    for first in range(0, len(segments), _BLOCK):
        block = segments[first : first + _BLOCK]
        block = np.where(np.ptp(block, axis=1)[:, None] > 0, block - block.mean(axis=1)[:, None], 0)
        parts.append(_filter_block(np.pad(block, ((0, _BLOCK - len(block)), (0, 0))), order))
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(segments)], *parts)


@jax.jit(static_argnames="order")
def _filter_block(block: jax.Array, order: int) -> tuple[lattice.Features, jax.Array]:
    found = lattice.reflections(block, order)
    return found.fisher(), found.probability


def _describe(
    segments: np.ndarray,
    sigma: np.ndarray,
    broad: np.ndarray,
    observed: np.ndarray,
    setting: Setting,
    band: tuple[float, float],
) -> tuple[lattice.Features, np.ndarray, np.ndarray, np.ndarray]:
    """One channel's columns of `Windows`: features, power, share and drowned."""
    found, coloured = lattice_features(segments, ORDER)
    observed = observed & found.observed & (sigma > 0) & (broad > 0)
    sigma, broad = np.where(observed, sigma, 1), np.where(observed, broad, 1)
    drowned = _drowned(observed, coloured, broad, _STRETCH * setting.phases + 1)
    typical = observed & ~drowned if observed.any() else ~observed
    power, share = sigma / np.median(sigma[typical]), sigma / broad
    means, variances, log_weight = map(np.asarray, (found.means, found.variances, found.log_weight))
    if setting.adapted:
        rest = np.maximum(broad - sigma, sigma / 100)
        logs = np.log(np.column_stack([power, share]))
        errors = _log_power_variances(power / (rest / np.median(rest[typical])), share, band)
        means, variances = np.hstack([means, logs]), np.hstack([variances, errors])
        centre = np.median(means[typical], axis=0)
        scale = stats.median_abs_deviation(means[typical], scale="normal")
        scale = np.maximum(scale, np.sqrt(np.median(variances[typical], axis=0)) / 2)
        means, variances = (means - centre) / scale, variances / scale**2
        # Noise may have any power, so its two band features get a wide, heavy-tailed density.
        reference = stats.cauchy.logpdf(means[:, ORDER:], scale=2).sum(axis=1)
        log_weight = log_weight - np.log(scale[:ORDER]).sum() - reference
    features = lattice.Features(means, variances, log_weight, observed)  # type: ignore[arg-type]
    return features, np.where(observed, power, 0), np.where(observed, share, 0), drowned


def _drowned(
    observed: np.ndarray, coloured: np.ndarray, broad: np.ndarray, span: int
) -> np.ndarray:
    """The stretches that are mostly white, and far louder than the channel's quiet ones."""
    drowned = np.zeros(len(observed), bool)
    if observed.any():
        colour = ndimage.uniform_filter1d(coloured[observed], span)
        level = ndimage.median_filter(broad[observed], span)
        drowned[observed] = (colour < 0.5) & (level > _LOUD * np.percentile(level, 10))
    return drowned


def _log_power_variances(
    contrast: np.ndarray, share: np.ndarray, band: tuple[float, float]
) -> Float[np.ndarray, "windows 2"]:
    """The sampling variances of log power and log share, for a rhythm in Gaussian background.

    `contrast` is the band's power over the background's; the more, the surer the estimate.
    """
    background = 1 / np.maximum(contrast, 1)
    inside = special.polygamma(1, (band[1] - band[0]) * WINDOW + 1) * background * (2 - background)
    outside = special.polygamma(1, (band[0] - BROAD_BAND[0]) * WINDOW + 1)
    return np.column_stack([inside, (1 - np.minimum(share, 0.9)) ** 2 * (inside + outside)])
