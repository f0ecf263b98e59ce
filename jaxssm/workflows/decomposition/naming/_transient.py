"""Transients: slow events that no brain makes, being huge, or confined to one electrode."""

import numpy as np
import scipy.ndimage

from jaxssm.workflows.decomposition.naming._suspect import Suspect, best_correlation, ramp


def transient(suspect: Suspect) -> float:
    scene, sizes = suspect.scene, np.abs(suspect.offer.pattern)
    if suspect.offer.pace != "slow" or len(sizes) == 1:
        return 0.0
    size = np.abs(suspect.slow).max() * sizes.max() / scene.typical[sizes.argmax()]
    alone = ramp(np.sort(sizes)[-2] / sizes.max(), 0.4, 0.15) * (len(sizes) > 2)
    return max(
        ramp(size, 10, 26),  # A large K-complex is about 12 times the waking EEG.
        min(ramp(size, 4, 10), max(alone, _with_motion(suspect))),
    )


def _with_motion(suspect: Suspect) -> float:
    scene = suspect.scene
    if (motion := scene.references.get("motion")) is None:
        return 0.0
    power = scipy.ndimage.uniform_filter1d(
        scene.band(motion, (1, 10)) ** 2, round(scene.sfreq / 3) + 1, 0
    )
    return ramp(best_correlation(np.sqrt(suspect.loudness), np.sqrt(np.abs(power))), 0.3, 0.7)
