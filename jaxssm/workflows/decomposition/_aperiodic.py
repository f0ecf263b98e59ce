"""Each channel's aperiodic spectrum as a power law, with or without a knee, beneath the peaks."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxssm.separation import KINDS, Model, Verdicts, best_filters, density, plain_kinds

_BANDS = (2, 40), (1, 45)  # Hz: for a plain law, and for one with a knee
_WORTH_A_KNEE = 1  # nats
_KNEES, _STEEPEST = (0.05, 20), 8  # Hz, and an exponent
_MOST_FILTERS, _MOST_STEPS = 8, 20  # for fitting the peaks again
_WIDEST = 8  # Hz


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
    smooth = steady.background_at(hertz) @ spread.T**2
    counts, data, peaks = steady.bins.shares, smooth, 0 * smooth
    if said:
        counts, data = np.asarray(said.counts), np.asarray(said.spectra)
        peaks = _peaks(model, said, spread)
    weights = counts[:, None] * (smooth / (smooth + peaks)) ** 2
    logs, columns = np.log(hertz[inside] * slower), (x[inside].T for x in (data, peaks, weights))
    fit = functools.partial(_fit, logs, knees=knees)
    exponent, level, knee = np.transpose(list(map(fit, *columns)))
    return PowerLaw(exponent, np.log10(np.exp(level) * scale**2 * 2 / model.sfreq), knee)


def _peaks(model: Model, said: Verdicts, spread: np.ndarray) -> np.ndarray:
    """Their power in each bin and channel, fitted again above power laws where they are clearest.

    The model's own background can take up a peak's skirts, and a real peak's may be shorter than a
    damped rotation's. So each may move, grow and widen, and all may tend to a Gaussian.
    """
    steady = model._steady
    hertz, kinds = steady.bins.hertz, plain_kinds(steady, np)
    low, high = _BANDS[True][0], min(_BANDS[True][1], 0.45 * steady.sfreq)
    own = np.isin(kinds, [KINDS.index("rhythm"), KINDS.index("mains")])
    own &= (steady.frequencies < high + _WIDEST) & (steady.evidence > 0)
    if not own.any():
        return np.zeros(said.spectra.shape)
    pitches, widths = steady.frequencies[own], np.hypot(steady.widths[own], 0.25)
    patterns = spread @ steady.patterns[:, own]
    patterns *= np.diag(density(pitches, pitches, widths, steady.sfreq, np)) ** 0.5
    few = np.flatnonzero(own)[np.argsort(-steady.evidence[own])[:_MOST_FILTERS]]
    heights = (best_filters(steady, steady.background_at(steady.frequencies))[few] @ patterns) ** 2

    def shapes(x: np.ndarray) -> np.ndarray:
        (size, width, shift), tail = x[1:].reshape(3, -1), x[0]
        away = (2 * ((hertz[:, None] - pitches) / widths - shift) / np.exp(width)) ** 2
        return np.exp(size) * (1 + away * (2**tail - 1)) ** (-1 / tail)

    inside, start = (hertz >= low) & (hertz <= high), np.r_[0.8, np.zeros(3 * len(pitches))]
    logs, weights = np.log(hertz[inside, None]), np.asarray(said.counts)[inside, None]
    seen = np.asarray(said.filtered)[inside][:, few]
    first = shapes(start)[inside] @ heights.T
    laws = [_fit(logs[:, 0], *x, weights[:, 0], True) for x in zip(seen.T, first.T, strict=True)]
    exponent, level, knee = np.transpose(laws)

    def misfits(x: np.ndarray) -> np.ndarray:
        moved, law = x[: len(start)], x[len(start) :].reshape(3, -1)
        whole = _law(logs, law) + shapes(moved)[inside] @ heights.T
        return np.append(_deviances(seen, whole, weights), moved - start)

    def each(tail: float, size: float, width: Any, shift: float, *law: float) -> np.ndarray:
        peaks = np.broadcast_arrays(size, width, shift, pitches)[:3]
        return np.r_[tail, np.ravel(peaks), np.repeat(law, len(few))]

    least = each(0.05, -3, -1, -1, 0, -np.inf, np.log(_KNEES[0]))
    most = each(
        1, 3, np.log(_WIDEST / widths).clip(0.1, 2), 1, _STEEPEST, np.inf, np.log(_KNEES[1])
    )
    x = np.r_[start, exponent, level, np.log(knee + 0.5)].clip(least, most)
    found = scipy.optimize.least_squares(misfits, x, bounds=(least, most), max_nfev=_MOST_STEPS)
    return shapes(found.x[: len(start)]) @ patterns.T**2


def _law(logs: np.ndarray, x: np.ndarray) -> np.ndarray:
    """x has the exponent, the log level, and perhaps the log of a knee."""
    return np.exp(x[1] - (np.logaddexp(x[0] * logs, x[0] * x[2]) if len(x) > 2 else x[0] * logs))


def _deviances(data: np.ndarray, expected: np.ndarray, weights: np.ndarray) -> np.ndarray:
    excess = np.log(np.maximum(data, np.finfo(float).tiny) / expected)
    return np.sign(excess) * np.sqrt(2 * weights * np.maximum(np.expm1(excess) - excess, 0))


def _fit(
    logs: np.ndarray, data: np.ndarray, peaks: np.ndarray, weights: np.ndarray, knees: bool
) -> tuple[float, float, float]:
    def misfits(x: np.ndarray) -> np.ndarray:
        return _deviances(data, _law(logs, x) + peaks, weights)

    slope, level = np.polyfit(logs, np.log(data + np.finfo(float).tiny), 1, w=np.sqrt(weights))
    plain = scipy.optimize.least_squares(misfits, [-slope, level])
    if knees:
        limits = [0, -np.inf, np.log(_KNEES[0])], [_STEEPEST, np.inf, np.log(_KNEES[1])]
        start = np.clip(plain.x[0], 0.1, 7), plain.x[1], np.log(3)
        bent = scipy.optimize.least_squares(misfits, start, bounds=limits)
        if plain.cost - bent.cost > _WORTH_A_KNEE:
            return bent.x[0], bent.x[1], np.exp(bent.x[2])
    return plain.x[0], plain.x[1], 0
