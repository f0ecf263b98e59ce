"""The table of events."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxssm.workflows.spindles.features import Measures
from jaxssm.workflows.spindles.training import Bursts


def event_table(
    bursts: Bursts,
    chances: Float[np.ndarray, " bursts"],
    threshold: float,
    names: Sequence[str] | None,
) -> pd.DataFrame:
    measures = np.reshape(bursts.measures, (-1, len(Measures._fields)))
    rows = np.column_stack([bursts.events, chances, measures])[chances > threshold]
    table = pd.DataFrame(rows, columns=["onset", "duration", "probability", *Measures._fields])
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
