"""What is said of a source, whichever model found it: its peak, kind, order and scale."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from jaxssm.separation import KINDS

_DRIFT_BELOW = 1.0  # Hz, where the slowest waves of the waking brain end
_SUPPLIES = (50.0, 60.0)  # Hz
# Hz. A hum is this near its line, and narrower than a rhythm.
_MAINS_SHIFT, _MAINS_WIDTH = 1.0, 2.5
_MOST_SAMPLES = 2**17  # More would cost time, and tell no more of a spectrum.
BROAD = 0.6  # A peak this wide, beside its frequency, is no rhythm.
PRUNED_BELOW = 1.0  # nats of evidence: a source that is worth less is no better than chance


class Peak(NamedTuple):
    frequency: float
    bandwidth: float  # the full width at half power
    kind: str


def welch(pieces: np.ndarray, sfreq: float, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the transforms of windows as (frequencies, windows, channels)."""
    size = int(np.clip(seconds * sfreq, min(64, pieces.shape[1]), pieces.shape[1]))
    windows = np.lib.stride_tricks.sliding_window_view(pieces, size, axis=1)[:, :: size // 2]
    taper = scipy.signal.get_window("hann", size)
    windows = scipy.signal.detrend(windows.reshape(-1, *windows.shape[2:]), type="constant")
    transforms = np.fft.rfft(windows * taper / np.linalg.norm(taper))
    return np.fft.rfftfreq(size, 1 / sfreq), np.moveaxis(transforms, -1, 0)


def _power(pieces: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    frequencies, transforms = welch(pieces[..., None], sfreq, 4)
    return frequencies, np.mean(np.abs(transforms) ** 2, axis=(1, 2))


def measure(pieces: np.ndarray, sfreq: float, hum: list[float]) -> Peak:
    """The peak of a source's own spectrum. One that holds little of the power is only a ripple."""
    frequencies, power = _power(pieces, sfreq)
    for bins in (1.5, 4):
        peak = peak_of(frequencies, scipy.ndimage.gaussian_filter1d(power, bins), hum)
        near = np.abs(frequencies - peak.frequency) <= peak.bandwidth
        if peak.kind == "drift" or power[near].sum() > power.sum() / 2:
            return peak
    smooth = scipy.ndimage.gaussian_filter1d(power, len(power) / 30)
    return peak_of(frequencies, smooth, hum)._replace(kind="broadband")


def as_measured(peak: Peak, pieces: np.ndarray, sfreq: float, hum: list[float]) -> Peak:
    """The peak, checked against the source's own spectrum, which its limits may not let it follow.

    A broad rhythm can be held away from its peak, a spare hum can turn to covering muscle, and a
    true hum with free dynamics can widen over the background.
    """
    frequencies, power = _power(pieces, sfreq)
    own = peak_of(frequencies, scipy.ndimage.gaussian_filter1d(power, 1.5), hum)

    def holds_most(frequency: float) -> bool:
        near = np.abs(frequencies - frequency) <= max(_MAINS_WIDTH, 3 * frequencies[1])
        return power[near].sum() > power.sum() / 2

    if peak.kind == "mains":
        return peak if holds_most(peak.frequency) else own._replace(kind="broadband")
    if own.kind == "mains" and peak.kind != "drift" and holds_most(own.frequency):
        return own
    if peak.kind != "rhythm" or peak.bandwidth < 8 * frequencies[1]:
        return peak
    apart = abs(own.frequency - peak.frequency) > peak.bandwidth / 3
    return own if apart and own.kind in ("rhythm", "broadband") else peak


def peak_of(frequencies: np.ndarray, density: np.ndarray, hum: list[float]) -> Peak:
    top, nyquist = density.argmax(), frequencies[-1]
    low, high = (_half_power(frequencies[top::way], density[top::way]) for way in (-1, 1))
    peak, width = frequencies[top], high - low
    lines = np.concatenate([hum, *(np.arange(line, nyquist + 1, line) for line in _SUPPLIES)])
    slow = density * (frequencies < min(_DRIFT_BELOW, nyquist / 10))
    if np.trapezoid(slow, frequencies) > np.trapezoid(density, frequencies) / 2:
        return Peak(peak, width, "drift")
    if width < _MAINS_WIDTH and np.any(np.abs(lines - peak) < _MAINS_SHIFT):
        return Peak(peak, width, "mains")
    return Peak(peak, width, "rhythm" if low > 0 and width < BROAD * peak else "broadband")


def _half_power(frequencies: np.ndarray, density: np.ndarray) -> float:
    """Where a density that starts at its peak first falls to half, or else where it ends."""
    if not (below := density < density[0] / 2).any():
        return frequencies[-1]
    around = [below.argmax(), below.argmax() - 1]
    return float(np.interp(density[0] / 2, density[around], frequencies[around]))


def share_in_place(source: np.ndarray, sfreq: float, peak: Peak) -> float:
    """How sure a steady source's name is: the share of its power that lies where the name says."""
    course = source.reshape(-1, source.shape[-1])[:, :_MOST_SAMPLES]
    frequencies, power = _power(course, sfreq)
    if peak.kind == "drift":
        # Each window has lost its mean, so the slow power is what the fast leaves of the whole.
        fast = 2 * power[frequencies > min(_DRIFT_BELOW, sfreq / 20)].sum() * frequencies[1] / sfreq
        return max(1 - fast / max(np.mean(course**2), 1e-300), 0)
    reach = max(2 * frequencies[1], 1 if peak.kind == "broadband" else 1.5 * peak.bandwidth)
    share = power[np.abs(frequencies - peak.frequency) <= reach].sum() / max(power.sum(), 1e-300)
    return float(1 - share if peak.kind == "broadband" else share)


class Rows(NamedTuple):
    """One entry for each source. `Decomposition` has attributes of the same names."""

    sources: np.ndarray
    mixing: np.ndarray  # (usable channels, sources)
    kinds: list[str]
    frequencies: np.ndarray
    bandwidths: np.ndarray
    source_sd: np.ndarray
    evidence: np.ndarray
    origins: np.ndarray

    @classmethod
    def of(cls, peaks: Sequence[Peak], **rest: np.ndarray) -> Self:
        frequencies, widths = (np.array([peak[n] for peak in peaks]) for n in range(2))
        kinds = [peak.kind for peak in peaks]
        return cls(kinds=kinds, frequencies=frequencies, bandwidths=widths, **rest)

    @property
    def peaks(self) -> list[Peak]:
        return list(map(Peak, self.frequencies, self.bandwidths, self.kinds))

    def followed_by(self, more: "Rows") -> "Rows":
        sources, mixing = np.vstack([self[0], more[0]]), np.hstack([self[1], more[1]])
        return Rows(sources, mixing, self.kinds + more.kinds, *map(np.append, self[3:], more[3:]))


def place_of(peak: Peak, evidence: float) -> tuple[float, ...]:
    """Sources are sorted by kind, then frequency, then evidence."""
    pitch = round(peak.frequency) if peak.kind in ("rhythm", "mains") else 0
    return KINDS.index(peak.kind), pitch, -evidence


def unit_factors(sources: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What gives each source unit variance, and a positive weight on its strongest channel."""
    strongest = patterns[np.abs(patterns).argmax(axis=0), np.arange(len(sources))]
    return np.sign(strongest) / np.array([row.std() or 1 for row in sources])
