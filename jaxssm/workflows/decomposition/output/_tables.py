"""What a cleaning met in a whole recording, as tables."""

import mne
import numpy as np
import pandas as pd

from jaxssm.workflows.decomposition._activity import annotations_of
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._quality import Quality


def annotation_table(found: FittedSources, quality: Quality, sfreq: float) -> pd.DataFrame:
    """When each kind of artefact is on, in the columns of BIDS's events."""
    events = quality.events
    spans = np.rint(events.spans * [1, sfreq, sfreq]).astype(int)
    times = round(events.duration * sfreq)
    marks = annotations_of(spans, found.kinds, found._usable_names, times, sfreq, 0)
    rows = [(0.0, events.duration, "electrode", name) for name in found.bad_channels]
    for onset, duration, kind, names in zip(
        marks.onset, marks.duration, marks.description, marks.ch_names, strict=True
    ):
        if not set(names) & set(found.bad_channels):
            rows.append((onset, duration, str(kind), names[0] if names else "n/a"))
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type", "channel"])


def repair_table(
    annotations: pd.DataFrame, raw: mne.io.BaseRaw, cleaned: mne.io.BaseRaw, repairing: bool
) -> pd.DataFrame:
    """Each channel that is bad for a while or throughout, and whether it was repaired."""
    noisy = annotations[annotations.trial_type == "electrode"]
    seconds = noisy.groupby("channel").duration.sum().to_dict()
    seconds |= dict.fromkeys(raw.info["bads"], raw.n_times / raw.info["sfreq"])
    rows = [
        (
            name,
            "repaired" if repairing and name not in cleaned.info["bads"] else "bad",
            seconds[name],
        )
        for name in raw.ch_names
        if name in seconds
    ]
    return pd.DataFrame(rows, columns=["name", "status", "duration"])
