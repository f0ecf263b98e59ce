"""Transients: slow events that no brain makes, being huge, or confined to one electrode."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from jaxssm.workflows.decomposition.naming._candidate import Candidate, best_correlation, ramp
from jaxssm.workflows.decomposition.naming._kind import Kind


def _transient(candidate: Candidate, _: Sequence[Candidate]) -> float:
    searched, sizes = candidate.searched, np.abs(candidate.offer.pattern)
    if candidate.offer.pace != "slow" or len(sizes) == 1:
        return 0.0
    size = np.abs(candidate.slow).max() * sizes.max() / searched.typical[sizes.argmax()]
    alone = ramp(np.sort(sizes)[-2] / sizes.max(), 0.4, 0.15) * (len(sizes) > 2)
    return max(
        ramp(size, 10, 26),  # A large K-complex is about 12 times the waking EEG.
        min(ramp(size, 4, 10), max(alone, _with_motion(candidate))),
    )


TRANSIENT = Kind(
    "transient", "Transients", "Pops of one electrode, knocks and movements.", _transient
)


def _with_motion(candidate: Candidate) -> float:
    searched = candidate.searched
    if (motion := searched.references.get("motion")) is None:
        return 0.0
    power = scipy.ndimage.uniform_filter1d(
        searched.band(motion, (1, 10)) ** 2, round(searched.sfreq / 3) + 1, 0
    )
    return ramp(best_correlation(np.sqrt(candidate.loudness), np.sqrt(np.abs(power))), 0.3, 0.7)
