"""The Gaussian process of the signal, given its beats."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxssm.bcg._checks import check_signal, check_times
from jaxssm.bcg._renewal import LONGEST, Times
from jaxssm.numerics import (
    Fit,
    Scalar,
    ascend,
    cast,
    charts,
    check_choice,
    cholesky,
    compiled,
    refusing,
    restate,
    solve_triangular,
)

Seconds = Float[Array, " steps"]
Mask = Bool[Array, " steps"] | None
Clock = Literal["phase", "elapsed"]


class WaveformProcess(eqx.Module):
    """A waveform that repeats with each beat and slowly changes, over a background.

    k(t, t′) = amplitude² · k_cycle · g(t − t′, memory) + Σ_i background_sd_i² · g(t − t′, scale_i)
    with g(d, s) = exp(−d² / 2s²), and white noise of `noise_sd` on top.

    With `clock="phase"`, k_cycle = exp(−2 sin²(φ − φ′) / width²), and φ grows by π from beat to
    beat. With `clock="elapsed"`, k_cycle = g(e − e′, width) for the seconds e since the last beat,
    counted up to 2: that waveform does not stretch with the interval.

    Attributes:
        amplitude: the waveform's deviation.
        width: of its features; in radians, or with `clock="elapsed"` in seconds.
        memory: the seconds over which it changes.
        background_sd: the deviation of each part of the background.
        background_scale: the seconds over which each changes.
        noise_sd: the deviation of the white noise.
        clock: "phase" or "elapsed".

    Raises:
        ValueError: if the clock is unknown, or the background's two lists differ in length.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 3.5.
    """

    amplitude: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    width: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    memory: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    background_sd: Float[Array, " parts"] = eqx.field(converter=jnp.asarray)
    background_scale: Float[Array, " parts"] = eqx.field(converter=jnp.asarray)
    noise_sd: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    clock: Clock = eqx.field(default="phase", static=True)

    def __check_init__(self) -> None:
        check_choice("clock", self.clock, Clock)
        if self.background_sd.ndim != 1 or self.background_sd.shape != self.background_scale.shape:
            raise ValueError(
                "background_sd and background_scale must be lists of one length, got shapes "
                f"{self.background_sd.shape} and {self.background_scale.shape}."
            )

    def _charts(self) -> charts.Charts:
        return {name: charts.positive for name in vars(self) if name != "clock"}

    def _position(self, t: Seconds, beats: Times) -> Seconds:
        """The reading of the clock. The first and last intervals repeat beyond the beats."""
        last = jnp.sum(beats < jnp.inf) - 1
        beats = jnp.where(beats < jnp.inf, beats, beats[last] + LONGEST)
        passed = jnp.minimum(jnp.sum(t[:, None] >= beats[None], axis=1) - 1, last)
        index = jnp.clip(passed, 0, jnp.maximum(last - 1, 0))
        interval = beats[index + 1] - beats[index]
        if self.clock == "phase":
            return jnp.pi * jnp.clip(index + (t - beats[index]) / interval, -0.5, last + 0.5)
        previous = jnp.where(passed < 0, beats[0] - interval, beats[jnp.maximum(passed, 0)])
        return jnp.clip(t - previous, 0, LONGEST)

    def covariance(self, t: Seconds, beats: Times) -> Float[Array, "steps steps"]:
        """The kernel k.

        Args:
            t: the samples' times, in seconds.
            beats: their times in seconds, filled up with +∞.

        Returns:
            The covariance of the signal at those times, white noise included.
        """
        position = self._position(t, beats)
        apart, squares = position[:, None] - position[None], (t[:, None] - t[None]) ** 2 / 2
        cycle = 2 * jnp.sin(apart) ** 2 if self.clock == "phase" else apart**2 / 2
        cov = self.amplitude**2 * jnp.exp(-cycle / self.width**2 - squares / self.memory**2)
        for sd, scale in zip(self.background_sd, self.background_scale, strict=True):
            cov += sd**2 * jnp.exp(-squares / scale**2)
        return cov + self.noise_sd**2 * jnp.eye(len(t), dtype=cov.dtype)

    def log_likelihood(
        self, y: Seconds, sfreq: Scalar, beats: Times, mask: Mask = None
    ) -> Float[Array, ""]:
        """log p(y | beats), exactly, at a cost cubic in the steps. See also `FourierLikelihood`.

        Args:
            y: the signal.
            sfreq: its rate in Hz.
            beats: their times in seconds, filled up with +∞.
            mask: True where observed.

        Returns:
            The log-likelihood, in nats.

        Raises:
            ValueError: if y holds NaN that is not masked, or the beats do not ascend.
        """
        return _log_likelihood(self, *_checked(y, sfreq, beats, mask))

    def sample(self, key: PRNGKeyArray, steps: int, sfreq: Scalar, beats: Times) -> Seconds:
        """Draw a signal. The other arguments are those of `log_likelihood`.

        Args:
            key: the source of randomness.
            steps: the signal's length.

        Returns:
            A signal with these beats.
        """
        beats = check_times(beats)
        return _sample(self, key, jnp.arange(steps, dtype=beats.dtype) / sfreq, beats)

    def fill(self, y: Seconds, sfreq: Scalar, beats: Times, mask: Mask) -> tuple[Seconds, Seconds]:
        """Fill gaps. The arguments and errors are those of `log_likelihood`.

        Returns:
            The mean and variance of every sample given those observed, which keep their values.
        """
        return _fill(self, *_checked(y, sfreq, beats, mask))

    @refusing
    def fit(
        self,
        y: Seconds,
        sfreq: Scalar,
        beats: Times,
        mask: Mask = None,
        *,
        max_iterations: int = 100,
    ) -> "Fit[WaveformProcess]":
        """Maximise the likelihood over every hyperparameter by L-BFGS, starting from these.

        The other arguments and the errors are those of `log_likelihood`.

        Args:
            max_iterations: the most iterations.

        Returns:
            The fit, whose `params` are the process.
        """
        return _fit(self, *_checked(y, sfreq, beats, mask), max_iterations)


def _checked(
    y: Array, sfreq: Scalar, beats: Times, mask: Mask
) -> tuple[Array, Array, Array, Array]:
    y, mask = check_signal(y, mask)
    return y, mask, jnp.arange(len(y), dtype=y.dtype) / sfreq, check_times(beats).astype(y.dtype)


def _factor(cov: Array, mask: Array) -> Array:
    """Of the observed samples' covariance, with the identity in place of the others'."""
    return cholesky(jnp.where(mask[:, None] & mask[None], cov, jnp.eye(len(cov), dtype=cov.dtype)))


@compiled
def _log_likelihood(
    process: WaveformProcess, y: Array, mask: Array, t: Array, beats: Times
) -> Array:
    factor = _factor(cast(process, y.dtype).covariance(t, beats), mask)
    white = solve_triangular(factor, y, lower=True)
    constant = mask.sum(dtype=y.dtype) * jnp.log(2 * jnp.pi)
    return -(white @ white + constant) / 2 - jnp.log(jnp.diag(factor)).sum()


@compiled
def _sample(process: WaveformProcess, key: PRNGKeyArray, t: Array, beats: Times) -> Array:
    return cholesky(process.covariance(t, beats)) @ jax.random.normal(key, t.shape, t.dtype)


@compiled
def _fill(
    process: WaveformProcess, y: Array, mask: Array, t: Array, beats: Times
) -> tuple[Array, Array]:
    cov = cast(process, y.dtype).covariance(t, beats)
    factor = _factor(cov, mask)
    gain = solve_triangular(factor, cov * mask[:, None], lower=True)
    mean = solve_triangular(factor, y, lower=True) @ gain
    return jnp.where(mask, y, mean), jnp.where(mask, 0, jnp.diag(cov) - jnp.sum(gain**2, axis=0))


@compiled
def _fit(
    start: WaveformProcess, y: Array, mask: Array, t: Array, beats: Times, max_iterations: int
) -> Fit[WaveformProcess]:
    def scaled(logs: WaveformProcess) -> WaveformProcess:
        return jax.tree.map(lambda value, log: value * jnp.exp(log), cast(start, y.dtype), logs)

    fit = ascend(
        lambda logs: _log_likelihood(scaled(logs), y, mask, t, beats),
        jax.tree.map(lambda value: jnp.zeros(value.shape, y.dtype), start),
        optax.lbfgs(),
        max_iterations=max_iterations,
        tolerance=1e-5 * len(y),
        patience=5,
    )
    return restate(fit, scaled(fit.params))
