"""The heart's source: one waveform, repeated at each beat."""

import dataclasses

import numpy as np
import scipy

from jaxssm.switching import band_pass

_SPIKE_BAND, _FEWEST_BEATS = (8.0, 30.0), 12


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
    ) -> np.ndarray:
        """The sources, as (steps, sources)."""
        if self.by_ecg and ecg is not None:
            beats = _ecg_beats(ecg, mask, sfreq)
        else:
            beats = _matches(_spiky(y @ self.filter, mask, sfreq), self.spike, sfreq)
        # In data without this heart, chance matches would put spikes in.
        if len(beats) >= _FEWEST_BEATS and _regularity(beats / sfreq, mask.sum() / sfreq) < 0.4:
            beats = beats[:0]
        train = np.zeros((len(y), 1))
        train[beats] = 1
        return scipy.signal.oaconvolve(train, self.waveforms, axes=0)[self.lead :][: len(y)]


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
    if len(beats) < _FEWEST_BEATS:
        return beats
    # A match that splits one usual interval in two is noise.
    usual = scipy.ndimage.median_filter(np.diff(beats), 15, mode="mirror")[1:]
    return np.delete(beats, 1 + np.flatnonzero(beats[2:] - beats[:-2] < 1.2 * usual))


def _regularity(beats: np.ndarray, seconds: float) -> float:
    """The share of the time that lies between beats at a steady, possible interval."""
    intervals = np.diff(beats)
    usual = scipy.ndimage.median_filter(intervals, 9, mode="mirror")
    steady = (np.abs(intervals / usual - 1) < 0.15) & (usual > 0.36) & (usual < 1.7)
    return float(intervals[steady].sum() / seconds)
