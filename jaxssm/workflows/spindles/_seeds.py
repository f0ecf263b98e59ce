"""What plain band power says: labels to start from, and whether there are spindles at all."""

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage, stats

from jaxssm.workflows.spindles._scoring import Events, lasting_runs, to_events
from jaxssm.workflows.spindles._settings import WINDOW
from jaxssm.workflows.spindles._table import measure
from jaxssm.workflows.spindles._windows import Windows

_STRONG, _WEAK = 4, 2  # times the median power in the band
_DOMINANT = 0.5  # of the broad band's power
_NEIGHBOURHOOD = 30  # seconds
_FALSE_ALARM = 1e-3


def _bursts(windows: Windows) -> Bool[np.ndarray, "windows channels"]:
    return (windows.power > _STRONG) & (windows.share > _DOMINANT) & ~windows.drowned


def _seeds(windows: Windows) -> Int[np.ndarray, "runs 2"]:
    return lasting_runs(np.count_nonzero(_bursts(windows), axis=1) > 0, windows.hop)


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


def has_spindles(windows: Windows, band: tuple[float, float]) -> bool:
    """Whether bursts in the band are stronger or more frequent than Gaussian background allows.

    Any background has strongest stretches, and a detector that scales each recording to itself
    would report them. In such a background a window's power is close to a gamma variable, so the
    k-th strongest burst is tested against the Poisson count expected at its strength.
    """
    shape = (band[1] - band[0]) * WINDOW
    strengths = []
    for power, burst in zip(windows.power.T, _bursts(windows).T, strict=True):
        seen = power > 0
        local = np.ones(len(power))
        size = round(_NEIGHBOURHOOD / windows.hop)
        local[seen] = ndimage.median_filter(power[seen], size, mode="mirror") if seen.any() else 1
        relative = power / np.maximum(local, 1)
        for first, last in lasting_runs(burst, windows.hop):
            if measure(windows, first, last, band) is not None:
                strengths.append(relative[first:last].max())
    tail = stats.gamma.sf(np.sort(strengths)[::-1] * stats.gamma.median(shape), shape)
    # Overlapping windows give about two independent chances in each window's length.
    chances = 2 * np.count_nonzero(windows.power) * windows.hop / WINDOW
    return bool(np.any(stats.poisson.sf(np.arange(len(tail)), chances * tail) < _FALSE_ALARM))
