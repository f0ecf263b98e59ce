"""A recording as one track with neither hum nor offsets, in which to look for bursts."""

import dataclasses

import numpy as np
import scipy

from jaxssm.numerics import bridge, stretches, trend
from jaxssm.workflows.listed import Screened

_GAP_SECONDS = 0.5  # between stretches, so that no source reaches from one into the next
_TREND_SECONDS = 30  # Any shorter, and the trend would take part of each blink.
_SHORTEST = 16  # samples
_HUM_BLOCK, _HUM_SECONDS = 0.05, 0.3  # seconds: a block of sums, and their smoothing


@dataclasses.dataclass(frozen=True)
class Timeline:
    y: np.ndarray  # (steps, channels)
    index: np.ndarray  # (steps,): each step's sample in the recording, or -1 in a gap
    absences: list[tuple[slice, np.ndarray]]  # where some channels are absent, and which
    times: int  # of the recording

    @property
    def mask(self) -> np.ndarray:
        return self.index >= 0

    def along(self, rows: np.ndarray) -> np.ndarray:
        """(rows, times) of the recording, as (steps, rows). Gaps hold the last sample."""
        return rows.take(np.maximum.accumulate(self.index), axis=1, mode="clip").T

    def back(self, columns: np.ndarray) -> np.ndarray:
        """(steps, rows) as (rows, times) of the recording, with zeros where it was left out."""
        rows = np.zeros((columns.shape[1], self.times), columns.dtype)
        rows[:, self.index[self.mask]] = columns[self.mask].T
        return rows


def lay_out(data: Screened, supplies: tuple[float, ...]) -> Timeline:
    sfreq, absent = data.sfreq, data.absent
    spans = stretches(data.breaks, absent, data.jumps, data.bad)
    lengths, void = spans[:, 1] - spans[:, 0], absent[:, spans[:, 0]].all(axis=0)
    spans = spans[(lengths >= _SHORTEST) & ~void & ~data.jumps[spans[:, 0]]]
    sizes = spans[:, 1] - spans[:, 0] + round(_GAP_SECONDS * sfreq)
    y = np.zeros((max(sizes.sum(), _SHORTEST), len(absent)))
    index, absences = np.full(len(y), -1), []
    firsts = np.cumsum(sizes) - sizes
    places = [slice(at, at + b - a) for at, (a, b) in zip(firsts, spans, strict=True)]
    for place, (start, stop) in zip(places, spans, strict=True):
        rows = zip(data.samples[:, start:stop], data.missing[:, start:stop], strict=True)
        part = np.array([bridge(*row) for row in rows]).T
        y[place] = part - trend(part, round(_TREND_SECONDS * sfreq), robust=True)
        index[place] = range(start, stop)
        if absent[:, start].any():
            absences.append((place, absent[:, start]))
    for frequency, filters, patterns in _lines(y, sfreq, supplies):
        for place in places:
            y[place] -= _hum(y[place] @ filters, frequency, sfreq) @ patterns.T
    return Timeline(y, index, absences, absent.shape[1])


def _lines(
    y: np.ndarray, sfreq: float, supplies: tuple[float, ...]
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The supplies' harmonics, aliased or not, and the directions in which each stands out.

    The other directions keep that frequency, so that a burst of muscle is seen whole.
    """
    size = min(round(2 * sfreq), len(y))
    starts = np.unique(np.linspace(0, len(y) - size, min(2 * len(y) // size, 128)).astype(int))
    frames = y[starts[:, None] + np.arange(size)] * scipy.signal.get_window("hann", size)[:, None]
    frequencies, transforms = np.fft.rfftfreq(size, 1 / sfreq), scipy.fft.rfft(frames, axis=1)

    def cross(bins: np.ndarray) -> np.ndarray:
        rows = transforms[:, bins].reshape(-1, y.shape[1])
        return (rows.conj().T @ rows).real / len(rows)

    found, chance = [], (1 + np.sqrt(y.shape[1] / (3 * len(starts)))) ** 2
    harmonics = np.outer(supplies, range(1, 6))
    for line in np.unique(np.abs((harmonics + sfreq / 2) % sfreq - sfreq / 2)):
        distance = np.abs(frequencies - line)
        sides = (distance > 1) & (distance < 5)
        if not (15 < line < sfreq / 2 - 1.5 and sides.any()):
            continue
        around = cross(sides)
        around += np.diag(1e-3 * np.diag(around) + 1e-200)
        ratios, filters = scipy.linalg.eigh(cross(distance <= max(0.5, distance.min())), around)
        if (filters := filters[:, ratios > 2 * chance]).size:
            found.append((line, filters, around @ filters))
    return found


def _hum(y: np.ndarray, frequency: float, sfreq: float) -> np.ndarray:
    """A sinusoid whose size and phase wander. Unlike a notch filter's, its ends do not ring."""
    block = max(round(_HUM_BLOCK * sfreq), 1)
    angles = 2 * np.pi * frequency / sfreq * np.arange(len(y))[:, None]
    edges, hum = np.arange(0, len(y), block), np.zeros_like(y)

    def local(x: np.ndarray) -> np.ndarray:
        sums, width = np.add.reduceat(x, edges), _HUM_SECONDS * sfreq / block
        return scipy.ndimage.gaussian_filter1d(sums, width, axis=0, mode="constant")

    for wave in (np.cos(angles), np.sin(angles)):
        hum += wave * np.repeat(local(y * wave) / local(wave**2), block, axis=0)[: len(y)]
    return hum
