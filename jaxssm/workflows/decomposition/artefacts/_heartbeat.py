"""The heart's source: one waveform, repeated at each beat.

Beats are alike, so their average gives the whole waveform, with the T wave, far better than any
one beat could. A switching variance would find the spike alone.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from jaxssm.switching import band_pass, bursty_directions
from jaxssm.workflows.decomposition.naming import (
    FEWEST_BEATS,
    NAMED_FROM,
    Searched,
    heart,
    regularity,
)

_SPIKE_BAND, _WAVE_BAND = (8.0, 30.0), (0.5, 100.0)  # Hz
_SPIKE_SECONDS = 0.06  # on each side of the beat
_MOST_PATTERNS, _STARTS, _ROUNDS = 3, 3, 3


@dataclasses.dataclass(frozen=True)
class Heartbeat:
    patterns: np.ndarray  # (channels, sources)
    waveforms: np.ndarray  # (steps, sources)
    lead: int  # the step of the waveforms at which the beat is
    filter: np.ndarray  # (channels,): where the spike is clearest
    spike: np.ndarray  # its shape there, scaled so that a beat matches it at 1
    by_ecg: bool  # The beats were those of an ECG channel.

    def separate(
        self, y: np.ndarray, mask: np.ndarray, sfreq: float, ecg: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sources as (steps, sources), and True around each spike."""
        if self.by_ecg and ecg is not None:
            beats = _ecg_beats(ecg, mask, sfreq)
        else:
            beats = _matches(_spiky(y @ self.filter, mask, sfreq), self.spike, sfreq)
        # In data without this heart, chance matches would put spikes in.
        if len(beats) >= FEWEST_BEATS and regularity(beats / sfreq, mask.sum() / sfreq) < 0.4:
            beats = beats[:0]
        train = np.zeros((len(y), 1))
        train[beats] = 1
        sources = scipy.signal.oaconvolve(train, self.waveforms, axes=0)[self.lead :][: len(y)]
        return sources, scipy.ndimage.maximum_filter1d(train[:, 0], len(self.spike)) > 0


class FoundHeart(NamedTuple):
    model: Heartbeat
    confidence: float
    evidence: np.ndarray
    errors: np.ndarray  # the standard error of each waveform


def fit_heartbeat(searched: Searched) -> FoundHeart | None:
    sfreq, mask, y = (
        searched.sfreq,
        searched.mask.ravel(),
        searched.y.reshape(-1, searched.y.shape[-1]),
    )
    if sfreq < 2 * _SPIKE_BAND[1]:
        return None
    spiky, seconds = _spiky(y, mask, sfreq), mask.sum() / sfreq

    def steadiness(beats: np.ndarray) -> float:
        return regularity(beats / sfreq, seconds) * (len(beats) >= FEWEST_BEATS)

    if (ecg := searched.references.get("ecg")) is not None:
        beats = _ecg_beats(ecg.reshape(len(y), -1), mask, sfreq)
        if steadiness(beats) and (found := _averaged(y, spiky, mask, beats, sfreq, True)):
            return found
    filters = bursty_directions(spiky[mask], max(round(sfreq / 20), 1), 24)[1]
    starts = sorted((_peaks(spiky @ row, sfreq) for row in filters), key=steadiness)[-_STARTS:]
    for _ in range(_ROUNDS):
        shapes = [_spike(spiky, mask, beats, sfreq) for beats in starts if steadiness(beats)]
        starts = [_matches(spiky @ filters[0], spike, sfreq) for filters, _, spike in shapes]
    beats = max(starts, key=steadiness, default=np.zeros(0, int))
    return _averaged(y, spiky, mask, beats, sfreq, False) if steadiness(beats) > 0.45 else None


def _spiky(y: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    return (band_pass(y[None], _SPIKE_BAND, sfreq)[0].T * mask).T


def _peaks(course: np.ndarray, sfreq: float) -> np.ndarray:
    """Those over half of the usual highest in 1.5 s, on whichever side is higher."""
    edges = np.arange(0, len(course), round(1.5 * sfreq))
    tops = [np.maximum.reduceat(side * course, edges) for side in (1, -1)]
    up, down = (np.median(top[top > 0]) if (top > 0).any() else 0 for top in tops)
    side = course if up >= down else -course
    return scipy.signal.find_peaks(side, height=0.55 * max(up, down), distance=0.3 * sfreq)[0]


def _ecg_beats(ecg: np.ndarray, mask: np.ndarray, sfreq: float) -> np.ndarray:
    return _peaks(_spiky(ecg[:, 0], mask, sfreq), sfreq)


def _matches(course: np.ndarray, spike: np.ndarray, sfreq: float) -> np.ndarray:
    match = np.correlate(course, spike, "same")
    beats = scipy.signal.find_peaks(match, height=0.55, distance=0.3 * sfreq)[0]
    if len(beats) < FEWEST_BEATS:
        return beats
    # A match that splits one usual interval in two is noise.
    usual = scipy.ndimage.median_filter(np.diff(beats), 15, mode="mirror")[1:]
    return np.delete(beats, 1 + np.flatnonzero(beats[2:] - beats[:-2] < 1.2 * usual))


def _average(y: np.ndarray, beats: np.ndarray, before: int, after: int) -> np.ndarray:
    """Around the beats. One that falls in a blink or a clench counts for less."""
    epochs = y[np.clip(beats[:, None] + np.arange(-before, after + 1), 0, len(y) - 1)]
    power = np.mean(epochs**2, axis=(1, 2))
    return np.average(epochs, axis=0, weights=1 / np.maximum(power, np.median(power)))


def _whitener(samples: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(samples.T @ samples / len(samples))
    return vectors / np.sqrt(np.maximum(values, 1e-7 * values[-1]))


def _spike(
    spiky: np.ndarray, mask: np.ndarray, beats: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filters for the average spike's components, their sizes, and the first one's shape."""
    reach, whitener = round(_SPIKE_SECONDS * sfreq), _whitener(spiky[mask])
    shapes, sizes, axes = np.linalg.svd(_average(spiky, beats, reach, reach) @ whitener, False)
    return axes @ whitener.T, sizes / np.sqrt(len(shapes)), shapes[:, 0] / sizes[0]


def _averaged(
    y: np.ndarray,
    spiky: np.ndarray,
    mask: np.ndarray,
    beats: np.ndarray,
    sfreq: float,
    by_ecg: bool,
) -> FoundHeart | None:
    filters, sizes, spike = _spike(spiky, mask, beats, sfreq)
    # Noise alone leaves a mean of this size. A spike's length holds about five free values.
    chance = (1 + np.sqrt(y.shape[1] / 5)) / np.sqrt(len(beats))
    if not (count := min(int(np.sum(sizes > 1.5 * chance)), _MOST_PATTERNS)):
        return None
    reach = len(spike) // 2
    mean = _average(spiky, beats, reach, reach)
    patterns = np.linalg.lstsq(mean @ filters[:count].T, mean)[0].T

    wide = band_pass(y[None], _WAVE_BAND, sfreq)[0]
    whitener = _whitener(wide[mask])
    courses = wide @ (whitener @ np.linalg.pinv(whitener.T @ patterns).T)
    interval = min(np.median(np.diff(beats)), sfreq)
    before, after = round(0.35 * interval), round(0.65 * interval)
    waveforms = _average(courses, beats, before, after)
    waveforms -= (waveforms[0] + waveforms[-1]) / 2
    waveforms *= scipy.signal.windows.tukey(len(waveforms), 0.1)[:, None]

    sharpness = np.sum((mean @ filters[0]) ** 2) / np.sum(waveforms[:, 0] ** 2)
    confidence = 1.0 if by_ecg else heart(beats / sfreq, mask.sum() / sfreq, sharpness)
    if confidence < NAMED_FROM:
        return None
    model = Heartbeat(patterns, waveforms, before, filters[0], spike, by_ecg)
    evidence = 5 * len(beats) * sizes[:count] ** 2 / 2
    return FoundHeart(model, confidence, evidence, courses[mask].std(axis=0) / np.sqrt(len(beats)))
