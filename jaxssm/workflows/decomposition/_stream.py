"""Cleaning chunk by chunk."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from jaxssm import live
from jaxssm.io import check_chunk, computing
from jaxssm.numerics import warn
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._selection import Selection, is_repair, noise_kinds
from jaxssm.workflows.decomposition.prepare import match_rows

_BLOCK = 32  # samples. One compiled program takes any number up to this.
_LONGEST_DELAY = 10  # seconds
_SLOWEST = 20  # Hz


class LiveCleaner:
    """A running filter, from `Decomposition.stream`.

    Attributes:
        delay: how late the cleaned data are, in seconds. It is a whole number of samples.
        model: the filters, for the pure functions of `jaxssm.live`.
    """

    delay: float
    model: live.LiveModel
    _late: int  # the delay, in samples
    _early: int  # how many samples are yet to come out from before the first
    _names: tuple[list[str], list[str]]
    _usable: np.ndarray
    _state: live.State
    _rhythms: Array
    _ecg: int | None  # its row among all the channels
    _told: list[str]  # the noisy channels that a warning has named

    def __init__(self, _found: FittedSources, _exclude: Selection, _delay: float) -> None:
        if not (isinstance(_delay, numbers.Real) and 0 <= _delay <= _LONGEST_DELAY):
            raise ValueError(f"delay must be from 0 to {_LONGEST_DELAY} seconds, got {_delay!r}.")
        if _found._input_rate < _SLOWEST:
            raise ValueError(
                f"Live filters need {_SLOWEST} Hz or more, got {_found._input_rate:g}. Use apply."
            )
        chosen, self._late = _found._select(_exclude), round(_delay * _found._input_rate)
        for note in _found.notes if is_repair(_found.kinds, _exclude) else []:
            warn(note)
        self.delay = self._late / _found._input_rate
        self._names, self._usable = (_found.ch_names, _found._input_names), _found._usable
        self._waiting: np.ndarray | None = None  # the raw samples that are not yet due
        self._early, self._told = self._late, []
        with computing():
            model, weights = _found._model_and_weights
            rhythms = weights[np.array(_found.kinds, str) == "rhythm"]
            removed = weights[chosen].any(axis=0)
            noises = noise_kinds(_found.kinds, _exclude)
            told = model._heart is not None and model._heart.by_ecg > 0
            self._ecg = _found._ecg_row if told else None
            filters = live.design(model, removed, rhythms, _found._input_rate, self._late, noises)
            self.model = jax.device_put(filters)
            self._state = jax.jit(live.init)(self.model)
            # This compiles, so that the first chunk need not wait.
            block = np.zeros((_BLOCK, self._usable.sum() + 1))
            self._rhythms = _advance(self.model, self._state, block, 0)[2]

    @property
    def bad_channels(self) -> list[str]:
        """Those that are now so noisy that they count as missing."""
        noisy = np.flatnonzero(self._usable)[np.asarray(self._state._taken.noisy)]
        return [self._names[0][n] for n in noisy]

    @property
    def phase(self) -> np.ndarray:
        """Of each source of the kind "rhythm" at the newest sample, in radians."""
        return np.array(self._rhythms)[0]

    @property
    def phase_sd(self) -> np.ndarray:
        """The uncertainty of `phase`, in radians. It is 1.8 when nothing is known."""
        return np.array(self._rhythms)[1]

    @property
    def amplitude(self) -> np.ndarray:
        """Of each rhythm, in the units of the decomposition's `sources`."""
        return np.array(self._rhythms)[2]

    def push(self, chunk: ArrayLike) -> np.ndarray:
        """Take the next samples, and return as many cleaned ones, which are `delay` late.

        Args:
            chunk: (channels, samples), at the rate and in the units of the fitted data. It holds
                all of their channels, or the fitted ones, in order. NaN marks what was dropped.

        Returns:
            The cleaned samples, in the shape of `chunk`.

        Raises:
            ValueError: if the chunk has the wrong shape.
        """
        chunk = np.asarray(chunk)
        rows, count = self._rows(chunk), chunk.shape[1]
        if not count:
            return chunk.astype(float)
        first = np.nan_to_num(chunk[:, :1].astype(float), posinf=0, neginf=0)
        waiting = first.repeat(self._late, axis=1) if self._waiting is None else self._waiting
        both, state, parts = np.hstack([waiting, chunk]), self._state, []
        blocks = np.full((-(-count // _BLOCK) * _BLOCK, len(rows) + 1), np.nan)
        blocks[:count, :-1] = chunk[rows].T
        if self._ecg is not None and len(chunk) == len(self._names[1]):
            blocks[:count, -1] = chunk[self._ecg]
        with jax.enable_x64(True):
            for at in range(0, count, _BLOCK):
                block, size = blocks[at : at + _BLOCK], min(count - at, _BLOCK)
                state, cleaned, rhythms = _advance(self.model, state, block, size)
                parts.append(cleaned)
        result, early = both[:, :count].copy(), self._early
        result[rows, early:] = np.concatenate(parts)[early:count].T
        self._state, self._rhythms, self._waiting = state, rhythms, both[:, count:].copy()
        self._early = max(early - count, 0)
        if new := [name for name in self.bad_channels if name not in self._told]:
            self._told += new
            warn(f"Turned noisy, and counted as missing while that lasts: {', '.join(new)}.")
        return result

    def _rows(self, chunk: np.ndarray) -> np.ndarray:
        allowed = {*map(len, self._names)} if self._waiting is None else {len(self._waiting)}
        check_chunk(chunk, allowed)
        return np.array(match_rows(chunk, *self._names, named=False))[self._usable]


@jax.jit
def _advance(model: live.LiveModel, state: live.State, block: Array, count: int) -> tuple:
    """The block's last column is the ECG."""

    def one(n: Array, carry: tuple) -> tuple:
        state, found = live.step(model, carry[0], block[n, :-1], block[n, -1])
        return state, carry[1].at[n].set(found.cleaned)

    state, cleaned = lax.fori_loop(0, count, one, (state, jnp.zeros_like(block[:, :-1])))
    return state, cleaned, jnp.stack(live.rhythms_of(model, state))
