"""Muscle: bursts whose added power is broad, and does not fall from beta to gamma."""

from collections.abc import Sequence

import numpy as np

from jaxssm.workflows.decomposition.naming._candidate import Candidate, ramp
from jaxssm.workflows.decomposition.naming._kind import Kind

_BANDS = (10, 18), (20, 30), (30, 45), (45, 70)  # Hz


def _muscle(candidate: Candidate, _: Sequence[Candidate]) -> float:
    loudness, searched = candidate.loudness, candidate.searched
    if candidate.offer.pace != "fast":
        return 0.0
    loud, quiet = loudness >= min(3, loudness.max()), loudness < 1.5

    def added(low: float, high: float) -> float:
        if (high := min(high, 0.45 * searched.sfreq)) < low + 3:
            return 1e-300
        power = searched.band(candidate.course, (low, high)) ** 2
        return max((power[loud].mean() - power[quiet].mean()) / (high - low), 1e-300)

    sigma, beta, gamma, above = np.log2([added(*band) for band in _BANDS])
    parts = [added(low, low + 5) for low in range(20, 45, 5) if low + 3 < 0.45 * searched.sfreq]
    return min(
        ramp(np.sort(parts)[-3:][0] / max(parts), 0.1, 0.4),  # not a narrow rhythm
        ramp(gamma - sigma, -2, 0.5),  # not a spindle, nor the edge of a slow wave
        ramp(gamma - beta, -2.5, -0.5),  # not a burst of beta
        ramp(above - gamma, 3.5, 1.5),  # not a hum that swells
    )


MUSCLE = Kind(
    "muscle",
    "Muscle",
    "Bursts of broad, fast activity. One clench often takes several sources.",
    _muscle,
)
