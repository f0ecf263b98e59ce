"""The table of events."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxssm.workflows.spindles._events import lasting_runs, to_events
from jaxssm.workflows.spindles.features import Measures, Windows, measure


def event_table(
    windows: Windows,
    probability: Float[np.ndarray, " windows"],
    threshold: float,
    band: tuple[float, float],
    names: Sequence[str] | None,
) -> pd.DataFrame:
    spans = lasting_runs(probability > threshold, windows.hop)
    events = to_events(spans, windows.times, windows.hop)
    rows = [
        (*event, probability[first:last].max(), *measures)
        for (first, last), event in zip(spans, events, strict=True)
        if (measures := measure(windows, first, last, band)) is not None
    ]
    columns = ["onset", "duration", "probability", *Measures._fields]
    table = pd.DataFrame(np.reshape(rows, (-1, len(columns))), columns=columns, dtype=float)
    channels = table["channel"].astype(int)
    table["channel"] = channels.map(names.__getitem__).astype(str) if names else channels
    return table


def to_annotations(events: pd.DataFrame) -> mne.Annotations:
    """Spindles in the form that `raw.set_annotations` takes.

    Args:
        events: the table of `detect_spindles` or `SpindleDetector.detect`.

    Returns:
        An annotation named "spindle" for each row.
    """
    onsets, durations = events["onset"].to_numpy(), events["duration"].to_numpy()
    return mne.Annotations(onsets, durations, ["spindle"] * len(events))
