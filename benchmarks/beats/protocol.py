"""The reference recordings, and how detected beats are scored against an ECG's."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import data_folder


def folder() -> Path:
    return data_folder() / "cardiac"


def recordings() -> Iterator[tuple[str, np.ndarray, float, np.ndarray]]:
    for path in [*sorted(folder().glob("scg_*.npz")), *sorted(folder().glob("bcg_*.npz"))]:
        with np.load(path) as file:
            yield path.stem, file["signal"].astype(float), float(file["sfreq"]), file["r_times"]


def nearest(times: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.searchsorted((times[1:] + times[:-1]) / 2, targets)


def interval_errors(found: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each reference interval's error in seconds, NaN if it is missed, and the interval found."""
    valid = (np.diff(reference) >= 0.3) & (np.diff(reference) <= 2)
    if len(found) < 2:
        return np.full(valid.sum(), np.nan), np.zeros(valid.sum(), int)

    def distance(delay: float) -> float:
        apart = found[nearest(found, reference + delay)] - reference - delay
        return np.minimum(np.abs(apart), 0.25).mean()

    delayed = reference + min(np.arange(-0.1, 0.6, 0.002), key=distance)
    partner = nearest(found, delayed)
    paired = nearest(delayed, found)[partner] == np.arange(len(reference))
    paired &= np.abs(found[partner] - delayed) <= 0.25
    recovered = paired[1:] & paired[:-1] & (np.diff(partner) == 1)
    errors = np.where(recovered, np.diff(found[partner]) - np.diff(reference), np.nan)
    return errors[valid], partner[:-1][valid]
