"""Eyes: slow events that are strongest beside the eyes, or that have the shape of blinks.

A K-complex can pass for a blink in time, but not in place: it is broad, and strongest near Fz.
"""

from typing import NamedTuple

import numpy as np
import scipy.signal

from jaxssm.workflows.decomposition.naming._suspect import (
    SLOW_BAND,
    Suspect,
    best_correlation,
    ramp,
    robust_sd,
)

_EYES = np.array([[-0.35, 0.87, -0.35], [0.35, 0.87, -0.35]])
# Cosines of the angle to an eye. Fp1, AF3 and F7 are near, F3 is in front, and C3 and TP9 are far.
_NEAR, _IN_FRONT, _FAR = 0.55, 0.35, 0.15


class Blinks(NamedTuple):
    number: int
    confidence: float


def eye(suspect: Suspect) -> float:
    if suspect.offer.pace != "slow":
        return 0.0
    return max(_by_place(suspect), _by_reference(suspect))


def _by_place(suspect: Suspect) -> float:
    """The pattern peaks beside the eyes, and the back of the head has under half of it."""
    closeness, pattern = _placed(suspect)
    if not (closeness < _FAR).any() or closeness[np.abs(pattern).argmax()] < _NEAR:
        return 0.0
    return ramp(np.sqrt(np.mean(pattern[closeness < _FAR] ** 2)) / np.abs(pattern).max(), 0.8, 0.2)


def by_shape(suspect: Suspect) -> float:
    """It blinks, and what is known of its pattern allows an eye."""
    closeness, pattern = _placed(suspect)
    far = closeness < _FAR
    if 2 * len(pattern) < len(suspect.offer.pattern):
        # Without places, a blink is at least confined to some channels. One channel cannot tell.
        sizes = np.abs(suspect.offer.pattern)
        allowed = 0.8 * ramp(np.quantile(sizes, 0.25, method="lower") / sizes.max(), 0.6, 0.3)
    elif far.all() or not far.any():
        allowed = 0.9 * (closeness[np.abs(pattern).argmax()] > _NEAR)
    else:
        # With the reference on the forehead, as on a Muse, a blink is largest at the back.
        sizes = np.abs(pattern - np.median(pattern[far]))
        in_front = closeness[sizes.argmax()] > min(_NEAR, max(closeness.max() - 0.1, _IN_FRONT))
        allowed = in_front * ramp(sizes.max() / np.abs(pattern).max(), 0.2, 0.5)
    return min(float(allowed), blinks(suspect).confidence)


def blinks(suspect: Suspect) -> Blinks:
    """Blinks are brief, stand well out, and all point one way. Slow waves swing both ways."""
    z, sfreq = suspect.slow / robust_sd(suspect.slow), suspect.scene.sfreq
    rules = {"height": max(4, np.percentile(np.abs(z), 99.9) / 3), "distance": max(sfreq / 4, 1)}
    events = z[scipy.signal.find_peaks(np.abs(z), **rules)[0]]
    z = z * np.sign(np.sum(events**3))
    peaks = scipy.signal.find_peaks(z, **rules)[0]
    if not len(peaks):
        return Blinks(0, 0.0)
    ends = (np.clip(peaks + round(way * sfreq), 0, len(z) - 1) for way in (-1, 1))
    width = np.median(scipy.signal.peak_widths(z, peaks, 0.5, (z[peaks], *ends))[0]) / sfreq
    quiet = suspect.loudness <= np.median(suspect.loudness)
    tests = (
        ramp(np.sum(z[peaks] ** 2) / np.sum(events**2), 0.65, 0.95),
        # Against the quiet half, since frequent blinks raise any measure of the whole.
        ramp(np.median(z[peaks]) / robust_sd(z[quiet]), 3, 7),
        ramp(width, 0.04, 0.07),
        ramp(width, 0.3, 0.15),
        ramp(len(peaks), 0, 4),
    )
    return Blinks(len(peaks), min(tests))


def _by_reference(suspect: Suspect) -> float:
    """An EOG channel also sees frontal brain, so only a close match counts."""
    if (eog := suspect.scene.references.get("eog")) is None:
        return 0.0
    return ramp(best_correlation(suspect.slow, suspect.scene.band(eog, SLOW_BAND)), 0.45, 0.85)


def _placed(suspect: Suspect) -> tuple[np.ndarray, np.ndarray]:
    """For the channels with a place: how close each is to an eye, and the pattern there."""
    known = np.isfinite(suspect.scene.places).all(axis=1)
    places = suspect.scene.places[known]
    closeness = (places @ _EYES.T).max(axis=1) / np.maximum(np.linalg.norm(places, axis=1), 1e-12)
    return closeness, suspect.offer.pattern[known]
