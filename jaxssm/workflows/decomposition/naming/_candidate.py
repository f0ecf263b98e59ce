"""What the rules know of a source that comes and goes, and how they weigh it.

Each rule gives a confidence from 0 to 1, and a source takes a name at a half or more. It says how
clearly the rule's tests were passed, and is not a calibrated probability.
"""

import dataclasses
import functools

import numpy as np

from jaxssm.switching import Offer, band_pass

NAMED_FROM = 0.5
SLOW_BAND = (0.5, 15.0)  # Hz: the shape of a blink, without drift or most muscle


@dataclasses.dataclass(frozen=True)
class Searched:
    """The samples that were searched, in pieces, and what is known of their channels."""

    y: np.ndarray  # (pieces, steps, channels)
    mask: np.ndarray  # (pieces, steps)
    sfreq: float
    places: np.ndarray  # (channels, 3), NaN where unknown
    references: dict[str, np.ndarray]  # "eog", "ecg" and "motion", each (pieces, steps, channels)

    def band(self, rows: np.ndarray, band: tuple[float, float]) -> np.ndarray:
        """The observed samples of anything that is shaped like y, filtered."""
        return band_pass(rows, band, self.sfreq)[self.mask]

    @functools.cached_property
    def typical(self) -> np.ndarray:
        """The size of each channel's slow activity."""
        return robust_sd(self.band(self.y, SLOW_BAND))


@dataclasses.dataclass(frozen=True)
class Candidate:
    searched: Searched
    offer: Offer

    @functools.cached_property
    def course(self) -> np.ndarray:
        return self.searched.y @ self.offer.filter

    @functools.cached_property
    def slow(self) -> np.ndarray:
        return self.searched.band(self.course, SLOW_BAND)

    @property
    def loudness(self) -> np.ndarray:
        return self.offer.loudness[self.searched.mask]


def robust_sd(x: np.ndarray) -> np.ndarray:
    return np.maximum(np.median(np.abs(x), axis=0) / 0.6745, 1e-300)


def ramp(value: float, none: float, sure: float) -> float:
    """0 at `none`, 1 at `sure`, and straight between. The threshold is thus half way."""
    return float(np.clip((value - none) / (sure - none), 0, 1))


def best_correlation(course: np.ndarray, references: np.ndarray) -> float:
    """With the combination of the references' columns that fits best."""
    course, references = course - course.mean(), references - references.mean(axis=0)
    fitted = references @ np.linalg.lstsq(references, course)[0]
    return float(np.linalg.norm(fitted) / (np.linalg.norm(course) + 1e-300))
