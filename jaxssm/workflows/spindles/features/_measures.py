"""The frequency and amplitude of an event."""

from typing import NamedTuple

import numpy as np

from jaxssm.workflows.spindles._settings import WINDOW
from jaxssm.workflows.spindles.features._windows import Windows

_FLANK = 3.0  # Hz on either side of the band, in which a higher peak disowns an event
_SLACK = 0.5  # Hz
_RESOLUTION = 0.05  # Hz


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
