"""Each channel's aperiodic spectrum as a power law, with or without a knee, beneath the peaks."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxssm.separation import KINDS, Model, plain_kinds, seen_through

_BANDS = (2, 40), (1, 45)  # Hz: for a plain law, and for one with a knee
_WORTH_A_KNEE = 1  # nats
_KNEES = 0.05, 20  # Hz


class PowerLaw(NamedTuple):
    """The density is 10**offset / (knee**exponent + f**exponent), in units squared per hertz."""

    exponent: np.ndarray
    offset: np.ndarray
    knee: np.ndarray


def power_laws(model: Model, knees: bool) -> PowerLaw:
    """By Whittle's likelihood. A bin counts for less, the more of its power the peaks have."""
    steady, said, (scale, _, empty) = model._steady, model._judged, model._sensors
    hertz, slower, top = steady.bins.hertz, model.sfreq / steady.sfreq, 0.45 * steady.sfreq
    inside = (hertz >= _BANDS[knees][0]) & (hertz <= min(_BANDS[knees][1], top))
    spread = (np.eye(len(scale)) - empty) @ np.linalg.inv(steady.unmixing)
    smooth = steady.background_at(hertz[inside]) @ spread.T**2
    counts, data, peaks = steady.bins.shares[inside], smooth, 0 * smooth
    if said:
        peaked = np.isin(plain_kinds(steady, np), [KINDS.index("rhythm"), KINDS.index("mains")])
        shapes = seen_through(steady)[inside]
        peaks = shapes * peaked @ (spread @ steady.patterns).T ** 2
        counts, data = np.asarray(said.counts)[inside], np.asarray(said.spectra)[inside]
    weights = counts[:, None] * (smooth / (smooth + peaks)) ** 2
    logs = np.log(hertz[inside] * slower)
    each = [_fit(logs, *x, knees) for x in zip(data.T, peaks.T, weights.T, strict=True)]
    exponent, level, knee = np.transpose(each)
    return PowerLaw(exponent, np.log10(np.exp(level) * scale**2 * 2 / model.sfreq), knee)


def _fit(
    logs: np.ndarray, data: np.ndarray, peaks: np.ndarray, weights: np.ndarray, knees: bool
) -> tuple[float, float, float]:
    data = np.maximum(data, np.finfo(float).tiny)

    def deviances(x: np.ndarray) -> np.ndarray:
        bend = np.logaddexp(x[0] * logs, x[0] * x[2]) if len(x) > 2 else x[0] * logs
        excess = np.log(data / (np.exp(x[1] - bend) + peaks))
        return np.sign(excess) * np.sqrt(2 * weights * np.maximum(np.expm1(excess) - excess, 0))

    slope, level = np.polyfit(logs, np.log(data), 1, w=np.sqrt(weights))
    plain = scipy.optimize.least_squares(deviances, [-slope, level])
    if knees:
        limits = [0, -np.inf, np.log(_KNEES[0])], [8, np.inf, np.log(_KNEES[1])]
        start = np.clip(plain.x[0], 0.1, 7), plain.x[1], np.log(3)
        bent = scipy.optimize.least_squares(deviances, start, bounds=limits)
        if plain.cost - bent.cost > _WORTH_A_KNEE:
            return bent.x[0], bent.x[1], np.exp(bent.x[2])
    return plain.x[0], plain.x[1], 0
