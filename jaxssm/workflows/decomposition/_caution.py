"""Signs that a cleaning may have taken brain activity."""

import numpy as np

from jaxssm.numerics import warn
from jaxssm.workflows.decomposition.prepare import Data, samples_of

_BANDS = {"theta": (4, 8), "alpha": (8, 13)}  # Hz. Artefacts are seldom most of these for long.
_MOST_LOST, _SECONDS = 0.5, 200
_FEWEST_EVENTS, _REGULAR = 10, 0.7
_ADVICE = "Look at the result, and try a lower strength, or remove fewer kinds."


def band_powers(data: Data, rows: list[int], sfreq: float) -> np.ndarray:
    """As (bands, channels), in the median second. Blinks and knocks are too brief to move that."""
    samples, length = samples_of(data), round(sfreq)
    samples = samples.reshape(-1, *samples.shape[-2:])
    starts = [(n, t) for n in range(len(samples)) for t in range(0, samples.shape[2], length or 1)]
    starts = [(n, t) for n, t in starts if t + length <= samples.shape[2]]
    pieces = [samples[n, rows, t : t + length] for n, t in starts[:: len(starts) // _SECONDS + 1]]
    if length < 30 or not pieces:
        return np.zeros((len(_BANDS), len(rows)))
    steps = np.nan_to_num(np.diff(np.nan_to_num(pieces, posinf=0, neginf=0)))
    power = np.abs(np.fft.rfft(steps * np.hanning(length - 1), length)) ** 2
    return np.median([power[..., low:high].sum(axis=2) for low, high in _BANDS.values()], axis=1)


def warn_of_loss(before: np.ndarray, after: np.ndarray) -> None:
    lost = np.median((before - after) / np.where(before > 0, before, np.inf), axis=1)
    for name, share in zip(_BANDS, lost, strict=True):
        if share > _MOST_LOST:
            warn(f"Cleaning took {share:.0%} of the usual {name} power. {_ADVICE}")


def warn_if_periodic(course: np.ndarray, kind: str, sfreq: float) -> None:
    """Blinks and knocks come at no steady interval, but epileptic discharges may."""
    frame = max(round(sfreq / 10), 1)
    sizes = np.abs(course[: len(course) // frame * frame]).reshape(-1, frame).max(axis=1)
    loud = np.convolve(sizes > np.quantile(sizes, 0.99) / 2, np.ones(4)) > 0
    intervals = np.diff(np.flatnonzero(loud[1:] & ~loud[:-1]))
    if len(intervals) >= _FEWEST_EVENTS:
        usual = np.median(intervals)
        if usual < 40 and np.mean(np.abs(intervals / usual - 1) < 0.2) > _REGULAR:
            warn(
                f"A removed {kind} source repeats every {usual * frame / sfreq:.1f} s, so it may "
                f"be a discharge of the brain. {_ADVICE}"
            )
