"""Breathing and heartbeat, told apart by their scales in time and amplitude."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial.distance import cdist

from jaxssm.bcg import lpnr
from jaxssm.io import computing
from jaxssm.workflows.beats._result import BCGComponents
from jaxssm.workflows.beats._signal import (
    Samples,
    Signal,
    SignalLike,
    as_signal,
    filtered,
    resampled,
)

_SLOW_RATE, _FAST_RATE = 12.0, 64.0  # Hz
_BREATH_EDGE, _HEART_EDGE = 3.5, 0.6  # Hz
_ROUGH_EDGE, _FINE_EDGE = 1.5, 2.0  # Hz; of the breathing that each pass returns
_STEADY = 30  # seconds over which an amplitude is taken as constant
_SLOW_DIMENSION, _FAST_DIMENSION = 24, 32
_REACH = 1.8  # the radius of a neighbourhood, over the amplitude of what is to be removed


def separate_bcg(
    signal: SignalLike, sfreq: float | None = None, *, channel: str | None = None
) -> BCGComponents:
    """Split a ballistocardiogram into breathing and heartbeat, though their spectra overlap.

    Locally projective noise reduction first treats the heartbeat as noise on the breathing, and
    then removes the noise from what is left. Both amplitudes are estimated as they change.
    The arguments and errors are those of `detect_beats`.

    Returns:
        The `respiratory` and `cardiac` parts, at the signal's rate and in its unit.

    Examples:
        >>> import jaxssm
        >>> import numpy as np
        >>> from jaxssm import simulate
        >>> bed = simulate.bcg(seconds=30)
        >>> parts = jaxssm.separate_bcg(bed.signal, bed.sfreq)
        >>> print(np.corrcoef(parts.respiratory, bed.respiratory)[0, 1] > 0.95)
        True

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 3.4.
    """
    return separate(as_signal(signal, sfreq, channel))


def separate(signal: Signal) -> BCGComponents:
    values, sfreq = signal.bridged(), signal.sfreq
    level, scale = np.median(values), np.ptp(values) or 1.0
    values = (values - level) / scale
    with computing():
        # Where breathing is faint the axes follow the heart, so the rough pass is kept slow.
        cardiac = _heartbeat(values - _breathing(values, sfreq, rank=2, edge=_ROUGH_EDGE), sfreq)
        # With most of the heartbeat gone, the breathing can be followed more closely.
        respiratory = _breathing(values - cardiac, sfreq, rank=3, edge=_FINE_EDGE)
        cardiac = _heartbeat(values - respiratory, sfreq)
    scale = np.where(np.isnan(signal.values), np.nan, scale)
    return BCGComponents(level + scale * respiratory, scale * cardiac, sfreq)


def _breathing(values: Samples, sfreq: float, rank: int, edge: float) -> Samples:
    slow = resampled(filtered(values, sfreq, None, _BREATH_EDGE), sfreq, _SLOW_RATE)
    # Drift would keep like breaths from being neighbours.
    drift = ndimage.gaussian_filter1d(slow, 5 * _SLOW_RATE)
    ripple = np.abs(filtered(slow, _SLOW_RATE, 0.8, None))
    radius = _REACH * 1.48 * ndimage.median_filter(ripple, round(_STEADY * _SLOW_RATE))
    clean = lpnr(slow - drift, _SLOW_DIMENSION, rank, radius, horizon=720)
    smooth = filtered(drift + np.asarray(clean), _SLOW_RATE, None, edge)
    return resampled(smooth, _SLOW_RATE, sfreq, len(values))


def _heartbeat(values: Samples, sfreq: float) -> Samples:
    values = filtered(values, sfreq, _HEART_EDGE, None)
    narrow = filtered(values, sfreq, None, 0.4 * _FAST_RATE)
    rate = _FAST_RATE if narrow.var() >= 0.9 * values.var() else 2 * _FAST_RATE
    fast = resampled(filtered(values, sfreq, None, 0.4 * rate), sfreq, rate)
    radius = _REACH * _scatter(fast, _FAST_DIMENSION, round(_STEADY * rate))
    clean = lpnr(fast, _FAST_DIMENSION, 2, radius, horizon=1920, hop=4)
    return resampled(np.asarray(clean), rate, sfreq, len(values))


def _scatter(y: Samples, dimension: int, block: int) -> Samples:
    """How far a delay vector typically is from its best match elsewhere, which noise decides."""
    parts = np.array_split(np.arange(len(y)), max(len(y) // block, 1))
    scatters = []
    for part in parts:
        vectors = sliding_window_view(y[part], dimension)
        probes = np.linspace(0, len(vectors) - 1, 64).astype(int)
        distances = cdist(vectors[probes], vectors)
        distances[np.abs(probes[:, None] - np.arange(len(vectors))) < dimension] = np.inf
        scatters.append(np.median(distances.min(axis=1)) / np.sqrt(dimension))
    return np.interp(np.arange(len(y)), [part.mean() for part in parts], scatters)
