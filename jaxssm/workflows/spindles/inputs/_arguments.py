"""The arguments of `SpindleDetector.fit`, sorted by recording."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np


def by_recording(
    signals: Any, events: Any, sfreq: Any, scored: Any, hypnograms: Any
) -> list[tuple[Any, ...]]:
    """A row of these arguments for each recording. A lone recording need not be in a list."""
    if not isinstance(signals, list | tuple):
        signals, events = [signals], events if _lists_recordings(events) else [events]
    if not signals:
        raise ValueError("signals is empty. Give a list of at least one recording.")
    rates = [sfreq] * len(signals) if np.ndim(sfreq) == 0 else list(sfreq)
    columns = {"events": events, "sfreq": rates, "scored": scored, "hypnograms": hypnograms}
    lists = [_one_each(name, values, len(signals)) for name, values in columns.items()]
    return list(zip(signals, *lists, strict=True))


def _lists_recordings(events: Any) -> bool:
    """Whether this is a list of one recording's events, and not itself those events."""
    if not isinstance(events, list | tuple) or len(events) != 1:
        return False
    return isinstance(events[0], mne.Annotations) or np.shape(events[0]) != (2,)


def _one_each(name: str, values: Any, count: int) -> Sequence[Any]:
    if values is None:
        return [None] * count
    listed = isinstance(values, list | tuple)
    if not listed or len(values) != count:
        found = f"{len(values)} entries" if listed else f"a {type(values).__name__}"
        raise ValueError(
            f"{name} must be a list with an entry for each of {count} recording(s), got {found}."
        )
    return values
