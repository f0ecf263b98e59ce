"""Without marks: labels by a rule on band power, and whether a recording has any spindles."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, stats

from jaxssm.workflows.spindles._events import Events, lasting_runs, to_events
from jaxssm.workflows.spindles._settings import STRONG, WINDOW
from jaxssm.workflows.spindles.features import Windows, measure

_WEAK = 2  # times the median power in the band
_DOMINANT = 0.5  # of the broad band's power
_NEIGHBORHOOD = 30  # seconds
_FALSE_ALARM = 1e-3  # Bursts less probable than this under noise are not chance.
_LOUD = 3  # times the median power outside the band, as from muscle or movement
_PURE = 0.9  # a share of the power at which the rest is only the burst's own leakage


def _bursts(windows: Windows) -> Bool[np.ndarray, "windows channels"]:
    return (windows.power > STRONG) & (windows.share > _DOMINANT) & ~windows.drowned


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
    columns = windows.power.T, windows.share.T, _bursts(windows).T
    for power, share, burst in zip(*columns, strict=True):
        relative = _over_background(power, share, windows.hop)
        for first, last in lasting_runs(burst, windows.hop):
            if measure(windows, first, last, band) is not None:
                strengths.append(relative[first:last].max())
    tail = stats.gamma.sf(np.sort(strengths)[::-1] * stats.gamma.median(shape), shape)
    # Overlapping windows give about two independent chances in each window's length.
    chances = 2 * np.count_nonzero(windows.power) * windows.hop / WINDOW
    return bool(np.any(stats.poisson.sf(np.arange(len(tail)), chances * tail) < _FALSE_ALARM))


def _over_background(
    power: Float[np.ndarray, " windows"], share: Float[np.ndarray, " windows"], hop: float
) -> Float[np.ndarray, " windows"]:
    """The band's power over that of its neighbourhood; zero where all bands are loud."""
    seen, relative = power > 0, np.zeros(len(power))
    if seen.any():
        power, share = power[seen], share[seen]
        local = ndimage.median_filter(power, round(_NEIGHBORHOOD / hop), mode="mirror")
        outside = power * np.maximum(1 / share - 1, 1e-2)
        outside = ndimage.uniform_filter1d(outside, 2 * round(WINDOW / hop) + 1)
        artefact = (outside > _LOUD * np.median(outside)) & (share < _PURE)
        relative[seen] = np.where(artefact, 0, power / np.maximum(local, 1))
    return relative
