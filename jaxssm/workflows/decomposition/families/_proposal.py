"""Sources for `sources="auto"`: more than the spectrum calls for, since the model prunes."""

import math

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.signal

from jaxssm.factorial import Source
from jaxssm.workflows.decomposition.prepare import seen_at, welch

_MOST_DRIFTS, _MOST_WEAK_DRIFTS = 64, 16
_MOST_BROADBAND, _MOST_PEAKS, _MOST_PER_PEAK = 4, 6, 4
_MOST_HARMONICS, _MOST_ALIASES = 10, 5
_LOWEST_RHYTHM = 2.0  # Hz
_MUSCLE_ABOVE = 45.0  # Hz. Bursts of muscle leave ripples there that look like peaks.


class _Spectrum:
    def __init__(self, pieces: np.ndarray, sfreq: float) -> None:
        self.frequencies, self.transforms = welch(pieces, sfreq, 4)
        self.resolution = self.frequencies[1]
        self.windows, self.channels = self.transforms.shape[1:]
        # Bursts of muscle or movement would otherwise decide the spectrum's ripples.
        bursts = np.median(np.abs(self.transforms), axis=0) / np.median(
            np.abs(self.transforms), axis=(0, 1)
        )
        self.transforms /= np.maximum(bursts.max(axis=1), 1)[:, None]
        power = np.mean(np.abs(self.transforms) ** 2, axis=1)
        loudness = np.mean(power / np.median(power, axis=0), axis=1)
        noise = self.cross(loudness <= np.median(loudness))
        self.transforms = self.transforms @ np.linalg.inv(np.linalg.cholesky(noise)).T

    def near(self, frequency: float, outer: float, inner: float = -1) -> np.ndarray:
        distance = np.abs(self.frequencies - frequency)
        return (distance <= outer + self.resolution / 2) & (distance > inner)

    def cross(self, bins: np.ndarray) -> np.ndarray:
        rows = self.transforms[bins].reshape(-1, self.channels)
        cross = (rows.conj().T @ rows).real / len(rows)
        return cross + 1e-9 * np.trace(cross) * np.eye(self.channels)

    def chance(self, bins: np.ndarray) -> float:
        """The largest eigenvalue that noise alone gives (Marchenko and Pastur), with a margin."""
        return (1 + (math.sqrt(self.channels) + 2) / math.sqrt(bins.sum() * self.windows)) ** 2

    def standing_out(self, frequency: float, width: float, contrast: float) -> np.ndarray:
        """How far each direction's power here exceeds that on both sides, where it clearly does."""
        width = max(width, self.resolution)
        peak = self.near(frequency, width)
        sides = self.near(frequency, 4 * width + 2, 2 * width)
        around = self.cross(sides if sides.any() else ~peak)
        doubt = min(1, self.channels / max(sides.sum() * self.windows, 1))
        around += doubt * np.median(np.diag(around)) * np.eye(self.channels)
        ratios = scipy.linalg.eigvalsh(self.cross(peak), around)
        return ratios[ratios > contrast * self.chance(peak)]


def propose(
    pieces: np.ndarray, sfreq: float, supplies: tuple[float, ...]
) -> tuple[list[Source], list[float]]:
    """The sources, and the frequencies of the hum."""
    spectrum = _Spectrum(pieces, sfreq)
    hum = _hum(spectrum, sfreq, supplies)
    slow = spectrum.near(0, min(0.5, sfreq / 50))
    excess = np.linalg.eigvalsh(spectrum.cross(slow)) / spectrum.chance(slow)
    drifts = max(min(len(excess[excess > 2]) + 1, _MOST_WEAK_DRIFTS), len(excess[excess > 50]))
    width = min(0.2, sfreq / 200)
    sources = [_oscillator(0, width, 2.5 * width)] * min(drifts, spectrum.channels, _MOST_DRIFTS)
    for frequency, bandwidth in _peaks(spectrum, list(hum)):
        count = len(spectrum.standing_out(frequency, bandwidth / 2, 1.2)) + 1
        reach = max(min(frequency / 5, 4), spectrum.resolution)
        count = min(count, spectrum.channels + 1, _MOST_PER_PEAK)
        sources += [_oscillator(frequency, min(bandwidth, reach), reach)] * count
    for frequency, count in hum.items():
        sources += [_oscillator(frequency, 0.2, 0.5)] * count
    broad = _oscillator(0, min(8, sfreq / 8), math.inf)
    return sources + [broad] * min(-(-spectrum.channels // 2), _MOST_BROADBAND), list(hum)


def _oscillator(frequency: float, bandwidth: float, reach: float) -> Source:
    frequencies = [round(float(frequency), 4)]
    return Source(
        frequencies, dynamics="oscillator", bandwidth=float(bandwidth), reach=float(reach)
    )


def _hum(spectrum: _Spectrum, sfreq: float, supplies: tuple[float, ...]) -> dict[float, int]:
    """How many sources each harmonic gets. One hum takes two, as its phase differs by channel."""

    def harmonics(line: float) -> dict[float, np.ndarray]:
        found: dict[float, np.ndarray] = {}
        for k in range(1, _MOST_HARMONICS + 1):
            frequency = seen_at(k * line, sfreq)
            aliased = k * line > sfreq / 2
            if aliased and (
                k > _MOST_ALIASES or frequency < 25 or not any(map(len, found.values()))
            ):
                continue
            ratios = spectrum.standing_out(frequency, 0.25, 2 if aliased else 1.3)
            if len(ratios) or not aliased:
                found.setdefault(frequency, ratios)
        return found

    def strength(line: float) -> float:
        direct = [x for f, x in harmonics(line).items() if abs(math.remainder(f, line)) < 1e-6]
        return sum(np.log(ratios).sum() for ratios in direct)

    line = max(supplies, key=strength)
    found = harmonics(line) if strength(line) else {}
    most = [2 * _MOST_PER_PEAK] + [_MOST_PER_PEAK] * len(found)
    return {
        frequency: min(len(ratios) + (len(ratios) < 2), spectrum.channels, limit)
        for (frequency, ratios), limit in zip(found.items(), most, strict=False)
    }


def _peaks(spectrum: _Spectrum, hum: list[float]) -> list[tuple[float, float]]:
    """The frequency and width of the clearest peaks in the whitened power."""
    frequencies, resolution = spectrum.frequencies, spectrum.resolution
    clear = np.ones(len(frequencies), bool)
    for frequency in hum:
        clear &= ~spectrum.near(frequency, max(1.25, 2 * resolution))
    power = np.mean(np.abs(spectrum.transforms) ** 2, axis=(1, 2))
    level = np.interp(frequencies, frequencies[clear], np.log(power[clear]))
    smoothing = max(0.3 / resolution, 0.7) if frequencies[-1] > 20 else 1
    level = scipy.ndimage.gaussian_filter1d(level, smoothing)
    # A peak may rest on one direction, so the bar is what one direction's scatter could reach.
    scatter = 1 / math.sqrt(spectrum.windows * 2 * smoothing * math.sqrt(spectrum.channels))
    bar = max(4.5 * scatter, 1.2 / math.sqrt(spectrum.channels))
    found, shape = scipy.signal.find_peaks(
        level,
        prominence=bar * np.where(frequencies > _MUSCLE_ABOVE, 2, 1),
        width=0,
        wlen=max(9, 16 / resolution),
    )
    lowest = min(_LOWEST_RHYTHM, frequencies[-1] / 20)
    order = [
        n
        for n in np.argsort(-shape["prominences"])
        if frequencies[found[n]] >= lowest and clear[found[n]]
    ]
    return sorted(
        (frequencies[found[n]], shape["widths"][n] * resolution / 2) for n in order[:_MOST_PEAKS]
    )
