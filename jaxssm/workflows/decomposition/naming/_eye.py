"""Eyes: slow events that are strongest beside the eyes, or that have the shape of blinks.

A K-complex can pass for a blink in time, but not in place: it is broad, and strongest near Fz.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

from jaxssm.workflows.decomposition.naming._candidate import (
    NAMED_FROM,
    SLOW_BAND,
    Candidate,
    best_correlation,
    ramp,
    robust_sd,
)
from jaxssm.workflows.decomposition.naming._kind import Kind

_EYES = np.array([[-0.35, 0.87, -0.35], [0.35, 0.87, -0.35]])
# Cosines of the angle to an eye. Fp1, AF3 and F7 are near, F3 is in front, and C3 and TP9 are far.
_NEAR, _IN_FRONT, _FAR = 0.55, 0.35, 0.15


class Blinks(NamedTuple):
    number: int
    confidence: float


def _eye(candidate: Candidate, candidates: Sequence[Candidate]) -> float:
    if candidate.offer.pace != "slow":
        return 0.0
    shape = _by_shape(candidate)
    lids = shape >= NAMED_FROM and candidate is _busiest(candidates)
    return max(_by_place(candidate), _by_reference(candidate), shape if lids else 0)


EYE = Kind("eye", "Eyes", "Blinks and eye movements.", _eye)


def _busiest(candidates: Sequence[Candidate]) -> Candidate:
    """A head has one pair of lids. Of those that only look like blinks, these are the blinks."""
    alike = [c for c in candidates if c.offer.pace == "slow" and _by_shape(c) >= NAMED_FROM]
    return max(alike, key=lambda candidate: blinks(candidate).number)


def _by_place(candidate: Candidate) -> float:
    """The pattern peaks beside the eyes, and the back of the head has under half of it."""
    closeness, pattern = _placed(candidate)
    if not (closeness < _FAR).any() or closeness[np.abs(pattern).argmax()] < _NEAR:
        return 0.0
    return ramp(np.sqrt(np.mean(pattern[closeness < _FAR] ** 2)) / np.abs(pattern).max(), 0.8, 0.2)


def _by_shape(candidate: Candidate) -> float:
    """It blinks, and what is known of its pattern allows an eye."""
    closeness, pattern = _placed(candidate)
    far = closeness < _FAR
    if 2 * len(pattern) < len(candidate.offer.pattern):
        # Without places, a blink is at least confined to some channels. One channel cannot tell.
        sizes = np.abs(candidate.offer.pattern)
        allowed = 0.8 * ramp(np.quantile(sizes, 0.25, method="lower") / sizes.max(), 0.6, 0.3)
    elif far.all() or not far.any():
        allowed = 0.9 * (closeness[np.abs(pattern).argmax()] > _NEAR)
    else:
        # With the reference on the forehead, as on a Muse, a blink is largest at the back.
        sizes = np.abs(pattern - np.median(pattern[far]))
        in_front = closeness[sizes.argmax()] > min(_NEAR, max(closeness.max() - 0.1, _IN_FRONT))
        allowed = in_front * ramp(sizes.max() / np.abs(pattern).max(), 0.2, 0.5)
    return min(float(allowed), blinks(candidate).confidence)


def blinks(candidate: Candidate) -> Blinks:
    """Blinks are brief, stand well out, and all point one way. Slow waves swing both ways."""
    z, sfreq = candidate.slow / robust_sd(candidate.slow), candidate.searched.sfreq
    rules = {"height": max(4, np.percentile(np.abs(z), 99.9) / 3), "distance": max(sfreq / 4, 1)}
    events = z[scipy.signal.find_peaks(np.abs(z), **rules)[0]]
    z = z * np.sign(np.sum(events**3))
    peaks = scipy.signal.find_peaks(z, **rules)[0]
    if not len(peaks):
        return Blinks(0, 0.0)
    ends = (np.clip(peaks + round(way * sfreq), 0, len(z) - 1) for way in (-1, 1))
    width = np.median(scipy.signal.peak_widths(z, peaks, 0.5, (z[peaks], *ends))[0]) / sfreq
    quiet = candidate.loudness <= np.median(candidate.loudness)
    tests = (
        ramp(np.sum(z[peaks] ** 2) / np.sum(events**2), 0.65, 0.95),  # one-sided
        # Against the quiet half, since frequent blinks raise any measure of the whole.
        ramp(np.median(z[peaks]) / robust_sd(z[quiet]), 3, 7),
        ramp(width, 0.04, 0.07),  # seconds: longer than a heartbeat's spike
        ramp(width, 0.3, 0.15),  # and shorter than a slow wave
        ramp(len(peaks), 0, 4),  # not a single knock
    )
    return Blinks(len(peaks), min(tests))


def _by_reference(candidate: Candidate) -> float:
    """An EOG channel also sees frontal brain, so only a close match counts."""
    if (eog := candidate.searched.references.get("eog")) is None:
        return 0.0
    return ramp(
        best_correlation(candidate.slow, candidate.searched.band(eog, SLOW_BAND)), 0.45, 0.85
    )


def _placed(candidate: Candidate) -> tuple[np.ndarray, np.ndarray]:
    """For the channels with a place: how close each is to an eye, and the pattern there."""
    known = np.isfinite(candidate.searched.places).all(axis=1)
    places = candidate.searched.places[known]
    closeness = (places @ _EYES.T).max(axis=1) / np.maximum(np.linalg.norm(places, axis=1), 1e-12)
    return closeness, candidate.offer.pattern[known]
