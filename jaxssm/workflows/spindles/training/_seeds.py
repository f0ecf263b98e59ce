"""Labels to start from, by a rule on band power."""

import numpy as np
from jaxtyping import Bool, Int

from jaxssm.workflows.spindles._events import Events, lasting_runs, to_events
from jaxssm.workflows.spindles.features import Windows

_STRONG, _WEAK = 4, 2  # times the median power in the band
_DOMINANT = 0.5  # of the broad band's power


def bursts(windows: Windows) -> Bool[np.ndarray, "windows channels"]:
    return (windows.power > _STRONG) & (windows.share > _DOMINANT) & ~windows.drowned


def _seeds(windows: Windows) -> Int[np.ndarray, "runs 2"]:
    return lasting_runs(np.count_nonzero(bursts(windows), axis=1) > 0, windows.hop)


def seed_events(windows: Windows) -> Events:
    """The seed rule: in some channel, the band is strong and dominant for a spindle's length."""
    return to_events(_seeds(windows), windows.times, windows.hop)


def seed_labels(windows: Windows) -> Int[np.ndarray, " windows"]:
    """1 in a seed; 0 where the band is weak in every channel that is not drowned; else −1."""
    quiet = (windows.power < _WEAK) | windows.drowned
    labels = np.where(quiet.all(axis=1) & windows.usable, 0, -1)
    for first, last in _seeds(windows):
        labels[first:last] = 1
    return labels
