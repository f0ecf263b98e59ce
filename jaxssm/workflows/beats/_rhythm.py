"""From the waveform's beats to the heart's, as an ECG would mark them."""

import itertools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy import ndimage
from scipy.signal import hilbert

from jaxssm import bcg
from jaxssm.workflows.beats._screen import RATE
from jaxssm.workflows.beats._signal import Signal, filtered, resampled

_BREATH_BAND, _BREATH_RATE = (0.1, 0.6), 4  # Hz
_CHUNK, _SHARED = 256, 8  # beats in a fit, and those at each end that only lend it context
# A loud cycle that matches the others poorly may be a knock. A premature beat is not loud.
_DOUBTFUL, _HOPELESS, _ASTRAY = 0.75, 0.45, 80.0  # shares of the median match; ms
_STEADY = 0.02  # s between successive intervals. A less steady rhythm cannot replace a beat.
MARKING = 1.6  # ms: the usual error of an ECG's R peak. A grid of 256 Hz alone gives 1.1.


class Measured(NamedTuple):
    """The waveform's beats."""

    times: Float[np.ndarray, " beats"]
    errors: Float[np.ndarray, " beats"]  # in ms
    breath: Float[np.ndarray, "beats 2"]
    joined: Bool[np.ndarray, " beats"]  # False after a gap


def breathing(signal: Signal, times: np.ndarray) -> Float[np.ndarray, "beats 2"]:
    """The slow part of the signal and its Hilbert transform, limited where the sleeper moves."""
    values = signal.bridged()
    slow = filtered(values - values[0], signal.sfreq, None, 1)
    slow = resampled(slow, signal.sfreq, _BREATH_RATE)
    wave = hilbert(filtered(slow, _BREATH_RATE, *_BREATH_BAND))
    wave /= np.maximum(np.abs(wave), np.quantile(np.abs(wave), 0.75) or 1) / np.sqrt(2)
    found = np.interp(times, np.arange(len(wave)) / _BREATH_RATE, wave)
    return np.column_stack([found.real, found.imag])


def doubts(
    times: Float[np.ndarray, " beats"], matches: Float[np.ndarray, " beats"], trust: np.ndarray
) -> Float[np.ndarray, " beats"]:
    """How far each beat may be from where it was found, beyond what its sampler saw, in ms."""
    usual = pd.Series(matches).rolling(61, min_periods=1, center=True).median().to_numpy()
    share = (_DOUBTFUL - matches / usual) / (_DOUBTFUL - _HOPELESS)
    places = (times * RATE).astype(int).clip(0, len(trust) - 1)
    loud = ndimage.minimum_filter1d(trust, RATE)[places] < 0.97
    steps = pd.Series(times).diff().diff().abs().rolling(61, min_periods=1, center=True).median()
    reach = _ASTRAY / (1 + (steps.fillna(0).to_numpy() / _STEADY) ** 2)
    return reach * np.nan_to_num(share).clip(0, 1) * loud


def heart_beats(
    key: Array, measured: Measured, delay: bcg.Delay, sizes: tuple[int, int]
) -> Float[np.ndarray, "draws beats"]:
    """Draws in seconds, chain after chain."""
    count, moves = len(measured.times), [np.zeros((np.prod(sizes), 0))]
    edges = np.linspace(0, count, -(-count // (_CHUNK - 2 * _SHARED)) + 1).astype(int)
    for number, (first, last) in enumerate(itertools.pairwise(edges)):
        start = max(first - _SHARED, 0)
        given = _as_chunk(Measured(*(column[start : last + _SHARED] for column in measured)))
        own = jax.random.fold_in(key, number)
        found = bcg.sample_rhythm(own, *given, delay, chains=sizes[0], draws=sizes[1])  # type: ignore[arg-type]
        moved = np.concatenate(np.asarray(found["beats"]) - given.times)
        moves.append(moved[:, first - start : last - start])
    return measured.times + np.hstack(moves) / 1000


def _as_chunk(part: Measured) -> Measured:
    """In milliseconds and of one size, with a usual interval in place of each gap."""
    joined, intervals = np.append(False, part.joined[1:]), 1000 * np.diff(part.times, prepend=0)
    usual = np.median(intervals[joined]) if joined.any() else 850

    def filled(column: np.ndarray, value: float = 0) -> np.ndarray:
        widths = [(0, _CHUNK - len(column))] + [(0, 0)] * (column.ndim - 1)
        return np.pad(column, widths, constant_values=value)

    times = np.cumsum(filled(np.where(joined, intervals, usual), usual))
    return Measured(times, filled(part.errors, 1), filled(part.breath), filled(joined))


def as_marked(key: Array, draws: np.ndarray, marking: float = MARKING) -> np.ndarray:
    """With the error of an ECG's own marks, whose size differs from one ECG to the next."""
    noise = np.asarray(jax.random.normal(key, (len(draws), draws.shape[1] + 1)))
    return np.sort(draws + marking / 1000 * np.exp(0.4 * noise[:, :1]) * noise[:, 1:], axis=1)
