"""The heart: a spike that returns at a steady pulse, though not by the clock."""

import numpy as np
import scipy.ndimage

from jaxssm.workflows.decomposition.naming._candidate import ramp
from jaxssm.workflows.decomposition.naming._kind import Kind

HEART = Kind("heart", "Heart", "The mean heartbeat, at each beat.")  # It has a search of its own.

FEWEST_BEATS = 12  # With fewer, a mean beat would hold much of the brain's activity.


def regularity(beats: np.ndarray, seconds: float) -> float:
    """The share of the time that lies between beats at a steady, possible interval."""
    if len(intervals := np.diff(beats)) < 2:
        return 0.0
    usual = scipy.ndimage.median_filter(intervals, 9, mode="mirror")
    # Within 15% of its neighbours, at a pulse from 35 to 167 a minute.
    steady = (np.abs(intervals / usual - 1) < 0.15) & (usual > 0.36) & (usual < 1.7)
    return float(intervals[steady].sum() / seconds)


def heart(beats: np.ndarray, seconds: float, sharpness: float) -> float:
    """`beats` are in seconds, and `sharpness` is the share of a beat's energy in its spike."""
    if len(beats) < FEWEST_BEATS:
        return 0.0
    return min(
        ramp(regularity(beats, seconds), 0.45, 0.85),
        ramp(sharpness, 0.03, 0.17),  # not regular blinks
        ramp(float(np.std(np.diff(beats))), 0.002, 0.008),  # not a response to a stimulus
    )
