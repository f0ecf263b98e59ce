"""Passing noise, live. The latest samples are judged now and then, as a frame is offline."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Int

from jaxssm import separation
from jaxssm.separation import Expected, Head, Settings, band_gains

_HOP_SECONDS, _PAST_SECONDS = 0.05, 1.0
_LEAD_SECONDS = 0.1  # the most that is taken of the delay. Eyes and muscle have the rest.


class Passing(eqx.Module):
    head: Head
    expected: Expected  # in each band
    gains: Float[Array, "2 frequencies"]  # that give each band, about white
    window: Float[Array, " steps"]
    taps: Float[Array, "2 steps"]  # that give each band at the sample that is due
    hop: int = eqx.field(static=True)
    lead: int = eqx.field(static=True)  # samples from that one to the newest
    only_local: bool = eqx.field(static=True)


class Recent(NamedTuple):
    samples: Float[Array, "steps channels"]  # a ring
    clock: Int[Array, ""]
    patterns: Float[Array, "2 2 sources channels"]  # before and now, in each band
    filters: Float[Array, "2 2 sources channels"]


def design_passing(model: separation.Model, sfreq: float, delay: int, only_local: bool) -> Passing:
    assert model._head is not None
    lead = min(delay // 2, round(_LEAD_SECONDS * sfreq))
    lags = np.arange(-round(_PAST_SECONDS * sfreq), lead + 1)
    window = np.cos(np.pi * lags / sfreq) * (np.abs(lags) < sfreq / 2)
    hertz = np.fft.rfftfreq(2 * len(lags), 1 / sfreq)
    gains = np.multiply(*band_gains(hertz)) * (hertz <= model.sfreq / 2)
    given = model._head, model._switching, model.settings, 2 * window @ window / sfreq
    parts: tuple = jax.device_get(_expected(*given)), gains, window / np.linalg.norm(window)
    parts += _nearest_taps(lags, sfreq), max(round(_HOP_SECONDS * sfreq), 1), lead, only_local
    return Passing(model._head, *parts)


@jax.jit
def _expected(head: Head, sources: list, settings: Settings, seconds: float) -> Expected:
    bands = (separation.expected_in(band, head, sources, settings, seconds) for band in (0, 1))
    return jax.tree.map(lambda *each: jnp.stack(each), *bands)


def _nearest_taps(lags: np.ndarray, sfreq: float) -> np.ndarray:
    """Wiener's filters for each band, of a signal whose power falls as 1 / f."""
    hertz = np.fft.rfftfreq(16 * len(lags), 1 / sfreq)
    power = np.append(1e6, 1 / hertz[1:])  # No offset may pass.
    shared = np.fft.irfft(np.asarray(band_gains(hertz)[0]) * power)[:, lags]
    return scipy.linalg.solve_toeplitz(np.fft.irfft(power)[: len(lags)], shared.T).T


def start(model: Passing) -> Recent:
    samples = jnp.zeros((len(model.window), len(model.head.units)))
    none = jnp.zeros((2, *jax.eval_shape(_judge, model, samples)[0].shape))
    return Recent(samples, jnp.int32(0), none, none)


def update(model: Passing, state: Recent, y: Array) -> tuple[Recent, Array, Array]:
    """With the sample that came `lead` steps ago, and its noise."""
    size = len(state.samples)
    samples, oldest = state.samples.at[state.clock % size].set(y), (state.clock + 1) % size

    def judged() -> tuple[Array, ...]:
        found = _judge(model, jnp.roll(samples, -oldest, axis=0))
        return tuple(jnp.stack([old[1], new]) for old, new in zip(state[2:], found, strict=True))

    phase = state.clock % model.hop
    patterns, filters = lax.cond(phase == 0, judged, lambda: state[2:])
    bands = jnp.roll(model.taps, oldest, axis=1) @ samples
    courses = jnp.sum(filters * bands[:, None], axis=3, keepdims=True)
    old, new = jnp.sum(patterns * courses, axis=(1, 2))
    due, count = samples[(state.clock - model.lead) % size], (state.clock + 1) % (size * model.hop)
    noise = old + (new - old) * (phase + 1) / model.hop
    return Recent(samples, count, patterns, filters), due, noise


def _judge(model: Passing, samples: Array) -> tuple[Array, Array]:
    mirrored = jnp.fft.rfft(jnp.vstack([samples, samples[::-1]]).T)
    frames = jnp.fft.irfft(mirrored * model.gains[:, None])[..., : len(samples)] * model.window
    found = jax.vmap(separation.noise_in, (None, 0, 0))(model.head, model.expected, frames[:, None])
    chosen = separation.is_local(found.levels.max(axis=0)) | (not model.only_local)
    return found.patterns[:, 0] * chosen, found.filters[:, 0]
