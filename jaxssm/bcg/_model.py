"""The beats and their signal, as a NumPyro model."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.bcg._renewal import Renewal, Times
from jaxssm.bcg._template import Template
from jaxssm.numerics import Scalar

_FINENESS = 8  # steps of the interpolated template in a sample


class BeatTimes(dist.Distribution):
    """A `Renewal` from 0 to `duration`: ascending seconds, filled up to `capacity` with +∞."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("prior", "duration")

    def __init__(self, prior: Renewal, duration: Scalar, capacity: int) -> None:
        self.prior, self.duration = prior, duration
        super().__init__(event_shape=(capacity,), validate_args=False)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, sample_shape or 1)
        keys = keys.reshape(-1, *key.shape)
        times = jax.vmap(lambda k: self.prior.sample(k, self.duration, *self.event_shape))(keys)
        return times.reshape(sample_shape + self.event_shape)

    def log_prob(self, value: Array, intermediates: None = None) -> Array:
        return jnp.vectorize(self.prior.log_prob, signature="(n),()->()")(value, self.duration)


def beat_model(
    template: Template,
    prior: Renewal,
    sfreq: float,
    steps: int,
    capacity: int,
    y: Float[Array, " steps"] | None = None,
) -> None:
    """A whitened signal, in which each beat starts a waveform that lasts until the next.

        times ~ prior        y_t ~ N(template.mean(e_t), template.variance(e_t))

    Here e_t is the time since the last beat. Outside the beats' span, y_t ~ N(0, 1).
    The sites are "times" and "y". `ReversibleJump` samples the times and their number.

    Args:
        template: the waveform, at the signal's rate.
        prior: of the beat times.
        sfreq: the signal's rate in Hz.
        steps: its length.
        capacity: the most beats. The slots that hold none are +∞.
        y: the signal, if it is observed.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 3.5.
    """
    times = numpyro.sample("times", BeatTimes(prior, steps / sfreq, capacity))
    mean, variance = _waveform(template, times * sfreq, steps)
    with numpyro.plate("steps", steps):
        numpyro.sample("y", dist.Normal(mean, jnp.sqrt(variance)), obs=y)


def _waveform(template: Template, beats: Times, steps: int) -> tuple[Array, Array]:
    """Each sample's mean and variance, for beats that are counted in samples."""
    samples, lags = jnp.arange(steps, dtype=beats.dtype), len(template.mean)
    passed = jnp.searchsorted(beats, samples, side="right")
    inside = (passed > 0) & (passed < jnp.sum(beats < jnp.inf))
    lag = samples - jnp.where(inside, beats[passed - 1], 0)
    size = 2 * lags + 1
    fine = jnp.fft.irfft(jnp.fft.rfft(template.mean, size), size * _FINENESS)
    mean = jnp.interp(lag, jnp.arange(len(fine)) / _FINENESS, _FINENESS * fine)
    variance = jnp.interp(lag, jnp.arange(lags), template.variance)
    return jnp.where(inside & (lag < lags), mean, 0), jnp.where(inside, variance, 1)
