"""The heart: each beat is found a little after its spike, and its mean waveform follows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxssm import separation
from jaxssm.numerics.signals import band_gain
from jaxssm.switching.candidates import BANDS, SPIKY

_REACH, _CLOSEST, _FORGET = 0.1, 0.3, 5.0  # seconds
_LEAST = 0.55  # of a usual beat's match


class Heart(eqx.Module):
    filter: Float[Array, " channels"]
    kernels: Float[Array, "2 taps"]  # to match the spike in the EEG, and to pass its band in an ECG
    waveforms: Float[Array, "channels lags"]  # from when a beat is found, at the delayed sample
    sfreq: Float[Array, ""]


class Beats(NamedTuple):
    recent: Float[Array, "2 taps"]  # of the EEG's course and the ECG, the latest first
    last: Float[Array, "2"]  # matches
    tops: Float[Array, "2"]  # of the ECG, upwards and downwards
    ages: Int[Array, "2"]  # of the last two beats


def design_heart(
    heart: separation.Heart, removed: np.ndarray, slow: float, sfreq: float, delay: int
) -> Heart:
    """`slow` is the rate of the fit."""

    def at(course: Array, origin: float, lags: np.ndarray) -> np.ndarray:
        return np.interp(lags * slow / sfreq + origin, np.arange(len(course)), course, 0, 0)

    reach, size = round(_REACH * sfreq), 2 * round(sfreq)
    lags = np.arange(-reach, reach + 1)
    hertz: Any = np.fft.rfftfreq(size, 1 / sfreq)
    band = np.fft.irfft(band_gain(hertz, BANDS[SPIKY], sfreq))[lags]
    spike = at(heart.spike, len(heart.spike) // 2, lags) * slow / sfreq
    kernels, taper = (
        np.array([np.convolve(band, spike[::-1], "same"), band]),
        np.hanning(len(lags)) ** 0.25,
    )
    kernels = taper * (kernels - (kernels @ taper / taper.sum())[:, None])
    late = np.arange(size) + reach + 1 - delay
    waveforms = [at(each, round(separation.HEART_LEAD * slow), late) for each in heart.waveforms]
    parts: tuple = (
        heart.filter,
        kernels,
        heart.patterns * removed @ np.array(waveforms),
        np.float64(sfreq),
    )
    return Heart(*parts)


def start(model: Heart) -> Beats:
    long_ago = jnp.full(2, model.waveforms.shape[1], jnp.int32)
    return Beats(jnp.zeros_like(model.kernels), jnp.zeros(2), jnp.zeros(2), long_ago)


def update(
    model: Heart, state: Beats, y: Array, ecg: Array
) -> tuple[Beats, Float[Array, " channels"]]:
    """Also the heart's part of the delayed sample. Where `ecg` is NaN, the EEG shows the beats."""
    told, lags = jnp.isfinite(ecg), model.waveforms.shape[1]
    held = jnp.where(told & ~state.recent[1].any(), ecg, state.recent[1])
    new = jnp.stack([jnp.sum(model.filter * y), jnp.where(told, ecg, held[0])])
    recent = jnp.column_stack([new, state.recent.at[1].set(held)[:, :-1]])
    match, sharp = jnp.sum(model.kernels * recent, axis=1)
    tops = jnp.maximum(state.tops * (1 - 1 / (_FORGET * model.sfreq)), jnp.stack([sharp, -sharp]))
    match = jnp.where(told, jnp.where(tops[0] >= tops[1], sharp, -sharp), match)
    least = _LEAST * jnp.where(told, tops.max(), 1)
    beat = (state.last[0] > jnp.maximum(state.last[1], least)) & (state.last[0] >= match)
    beat &= state.ages[0] > _CLOSEST * model.sfreq
    older = jnp.minimum(state.ages + 1, lags)
    ages = jnp.where(beat, jnp.stack([0 * older[0], older[0]]), older)
    part = jnp.take(model.waveforms, ages, axis=1, mode="fill", fill_value=0).sum(axis=1)
    return Beats(recent, jnp.stack([match, state.last[0]]), tops, ages), part
