"""All that a steady model needs of a recording, in a size that does not grow with its length."""

import dataclasses

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from jaxssm.numerics import bridge
from jaxssm.workflows.decomposition.prepare._mains import AMONG_RHYTHMS, seen_at
from jaxssm.workflows.decomposition.prepare._pieces import Frame, signal_basis
from jaxssm.workflows.decomposition.prepare._recording import Recording
from jaxssm.workflows.decomposition.prepare._screening import Screening, stretches
from jaxssm.workflows.decomposition.prepare._timeline import TREND_SECONDS, trend

_WINDOW_SECONDS = (4, 2, 1)  # The longest that uses most of the data is taken.
_SLOWEST, _FEWEST_SECONDS = 40, 10  # Hz, and seconds
_CORNER = 0.5  # Hz, of the filter that keeps drift from leaking over the spectrum
_LOUDEST = 3  # A window with more than this times the usual power counts for less.
_FLOOR = 1e-7  # of the usual power: what a band that was filtered out is taken to hold
_AT_ONCE = 2**22  # values
_HARMONICS, _ALIASES, _LOWEST_ALIAS = 10, 5, 25  # two multiples of the supply, and Hz


@dataclasses.dataclass(frozen=True)
class Windows:
    size: int
    spans: np.ndarray  # the starts and stops of the stretches that hold them
    starts: np.ndarray
    used: np.ndarray  # (times,)


@dataclasses.dataclass(frozen=True)
class CrossSpectra:
    """Of (channels / scale) @ basis, after y[t] − pole·y[t − 1]. White noise has its variance."""

    cross: np.ndarray  # (bins, rank, rank), the real part
    counts: np.ndarray  # of independent complex coefficients in each bin
    binning: np.ndarray  # (bins, frequencies of a window), with rows that sum to one
    lines: dict[float, bool]  # where hum may be, and whether only by aliasing
    size: int
    pole: float
    sfreq: float
    supplies: tuple[float, ...]
    lifts: np.ndarray | float = 0.0  # log gains by which `cross` undoes a low-pass filter

    @property
    def fine(self) -> np.ndarray:
        return np.fft.rfftfreq(self.size, 1 / self.sfreq)

    @property
    def frequencies(self) -> np.ndarray:
        return self.binning @ self.fine

    def of_smooth(self, densities: np.ndarray) -> np.ndarray:
        """What spectra at the frequencies `fine` would measure as."""
        color = np.abs(1 - self.pole * np.exp(2j * np.pi * self.fine / self.sfreq)) ** 2
        return (densities * color) @ self.binning.T

    def of_peaks(self, frequencies: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """What oscillators of unit variance would measure as, with the window's leakage."""
        taper, lags, rows = _taper(self.size), np.arange(-1, self.size + 1), []
        overlap = scipy.signal.correlate(taper, taper)[self.size - 1 :] * np.where(lags[1:-1], 2, 1)
        for part in np.array_split(np.arange(len(widths)), len(widths) * self.size // _AT_ONCE + 1):
            rates = np.pi / self.sfreq * np.abs(lags)
            cov = np.exp(-np.outer(widths[part], rates)) * np.cos(
                np.outer(frequencies[part], 2 * rates)
            )
            cov = (1 + self.pole**2) * cov[:, 1:-1] - self.pole * (cov[:, :-2] + cov[:, 2:])
            rows.append(scipy.fft.rfft(cov * overlap).real @ self.binning.T)
        return np.maximum(np.concatenate(rows), 1e-14)


def plan_windows(recording: Recording, screening: Screening, most: int | None) -> Windows | None:
    """Half-overlapping windows over the clean stretches; None if they hold too little."""
    unusable = recording.bad | screening.jumps | screening.absent.any(axis=0)
    spans, sfreq = stretches(recording.breaks, unusable), recording.sfreq
    spans = spans[~unusable[spans[:, 0]]]
    lengths = spans[:, 1] - spans[:, 0]
    sizes = [2 * round(0.499 * seconds * sfreq - 0.5) for seconds in _WINDOW_SECONDS]
    size = next((n for n in sizes if lengths[lengths > n].sum() > 0.7 * lengths.sum()), None)
    if sfreq < _SLOWEST or size is None:
        return None
    spans = spans[lengths > size]
    starts = np.concatenate(
        [
            np.linspace(a, b - size - 1, -(-2 * (b - a - 1) // size) - 1).astype(int)
            for a, b in spans
        ]
    )
    if most is not None and most < np.sum(spans[:, 1] - spans[:, 0]):
        starts = starts[np.linspace(0, len(starts) - 1, most // (size + 1)).astype(int)]
    used = np.zeros(len(unusable), bool)
    for start in starts:
        used[start : start + size + 1] = True
    # Each hertz must hold about as many real values as there are channels.
    enough = used.sum() / sfreq >= max(_FEWEST_SECONDS, len(recording.samples) / 4)
    return Windows(size, spans, starts, used) if enough else None


def cross_spectra(
    recording: Recording, screening: Screening, windows: Windows
) -> tuple[CrossSpectra, Frame]:
    sfreq, size = recording.sfreq, windows.size
    pole, y = np.exp(-2 * np.pi * _CORNER / sfreq), np.zeros(recording.samples.shape)
    for a, b in windows.spans:
        for out, row, missing in zip(y, recording.samples, screening.missing, strict=True):
            part = bridge(row[a:b], missing[a:b])
            part = part - trend(part[:, None], round(TREND_SECONDS * sfreq))[:, 0]
            out[a : b - 1] = part[1:] - pole * part[:-1]
    power = np.array([np.mean(y[:, start : start + size] ** 2, axis=1) for start in windows.starts])
    scale = np.sqrt(np.median(power, axis=0))
    scale = np.where(scale > 0, scale, scale.max())
    loudness = np.mean(power / scale**2, axis=1)
    weights = 1 / np.maximum(loudness / (_LOUDEST * np.median(loudness)), 1) ** 2

    fine, lines = np.fft.rfftfreq(size, 1 / sfreq), _lines(sfreq, recording.supplies)
    binning = _binning(fine, list(lines))
    edges = np.append(np.argmax(binning > 0, axis=1), len(fine))
    cross = np.zeros((len(binning), len(y), len(y)))
    for part in np.array_split(
        np.arange(len(weights)), len(weights) * size * len(y) // _AT_ONCE + 1
    ):
        frames = y[:, windows.starts[part, None] + np.arange(size)]
        frames *= np.sqrt(weights[part, None] / weights.sum()) * _taper(size) / scale[:, None, None]
        transforms = np.ascontiguousarray(scipy.fft.rfft(frames).mT)
        for n, out in enumerate(cross):
            rows = transforms[:, edges[n] : edges[n + 1]].reshape(len(y), -1).view(float)
            out += rows @ rows.T / (edges[n + 1] - edges[n])
    basis = signal_basis(cross.mean(axis=0))
    cross = basis.T @ cross @ basis
    passed = np.median(np.trace(cross[binning @ fine < 25], axis1=1, axis2=2)) / len(y)
    cross += _FLOOR * passed * np.eye(basis.shape[1])
    shares = np.where((fine == 0) | (fine == fine[-1]), 0.5, 1) @ (binning > 0).T
    counts = shares * windows.used.sum() * weights.mean() / size
    spectra = CrossSpectra(cross, counts, binning, lines, size, pole, sfreq, recording.supplies)
    return _without_low_pass(spectra), Frame(scale, basis)


def _without_low_pass(spectra: CrossSpectra) -> CrossSpectra:
    """Lift what a low-pass filter took out, to fall as 1/f.

    No smooth background can follow a filter's edge, and what it missed would pass for peaks. A
    filter that all channels share does not change the smoother, so this need not be undone.
    """
    pitch = np.maximum(spectra.frequencies, 1)
    level = np.linalg.slogdet(spectra.cross)[1] / len(spectra.cross[0])
    level -= np.log(spectra.of_smooth(np.ones(len(spectra.fine))))
    level = scipy.ndimage.median_filter(level, 11, mode="nearest")
    flat = level + 2 * np.log(pitch)
    earlier = (pitch > 0.4 * pitch[:, None]) & (pitch < 0.8 * pitch[:, None])
    fallen = (flat < np.where(earlier, flat, np.inf).min(axis=1) - np.log(10)) & (pitch > 15)
    if not np.any(fallen):
        return spectra
    edge = np.searchsorted(pitch, 0.75 * pitch[fallen.argmax()])
    lifts = np.where(pitch > pitch[edge], level[edge] - np.log(pitch / pitch[edge]) - level, 0)
    return dataclasses.replace(
        spectra, cross=spectra.cross * np.exp(lifts)[:, None, None], lifts=lifts
    )


def _taper(size: int) -> np.ndarray:
    taper = scipy.signal.get_window("hann", size)
    return taper / np.linalg.norm(taper)


def _lines(sfreq: float, supplies: tuple[float, ...]) -> dict[float, bool]:
    """Each harmonic's frequency, and whether rhythms may lie there too."""
    lines: dict[float, bool] = {}
    for k in range(1, _HARMONICS + 1):
        for supply in supplies:
            seen, aliased = seen_at(k * supply, sfreq), k * supply > sfreq / 2
            if not aliased or (k <= _ALIASES and _LOWEST_ALIAS <= seen < sfreq / 2 - 1):
                lines.setdefault(seen, aliased or seen < AMONG_RHYTHMS)
    return lines


def _binning(fine: np.ndarray, lines: list[float]) -> np.ndarray:
    """Bins are finest for drift and hum, 0.5 Hz wide for rhythms, and wider above them."""
    distance = np.abs(fine[:, None] - np.array([0, *lines])).min(axis=1)
    widths = np.where(distance < 1.3, 0, np.where(fine < 45, 0.5, fine / 30))
    labels = np.floor(np.cumsum(1 / np.maximum(np.rint(widths / fine[1]), 1)) + 1e-6)
    member = np.unique(labels)[:, None] == labels
    return member / member.sum(axis=1, keepdims=True)
