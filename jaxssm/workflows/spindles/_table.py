"""The table of events."""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np
import pandas as pd

from jaxssm.workflows.spindles._scoring import lasting_runs, to_events
from jaxssm.workflows.spindles._settings import WINDOW
from jaxssm.workflows.spindles._windows import Windows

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


def event_table(
    windows: Windows,
    probability: np.ndarray,
    threshold: float,
    band: tuple[float, float],
    names: Sequence[str] | None,
) -> pd.DataFrame:
    spans = lasting_runs(probability > threshold, windows.hop)
    rows = [
        (*event, probability[first:last].max(), *measures)
        for (first, last), event in zip(
            spans, to_events(spans, windows.times, windows.hop), strict=True
        )
        if (measures := measure(windows, first, last, band)) is not None
    ]
    columns = ["onset", "duration", "probability", *Measures._fields]
    table = pd.DataFrame(np.reshape(rows, (-1, len(columns))), columns=columns, dtype=float)
    channels = table["channel"].astype(int)
    table["channel"] = channels.map(names.__getitem__).astype(str) if names else channels
    return table


def to_annotations(events: pd.DataFrame) -> mne.Annotations:
    """The events of `detect_spindles` or `SpindleDetector.detect`, for `raw.set_annotations`."""
    return mne.Annotations(
        events["onset"].to_numpy(), events["duration"].to_numpy(), ["spindle"] * len(events)
    )
