"""The likelihood given the waveform, which is a sum over intervals."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from jaxssm.bcg._renewal import LONGEST, Times
from jaxssm.numerics import Scalar

_SMOOTHING = np.hanning(11) / np.hanning(11).sum()
_PSEUDO_BEATS = 3.0  # at the background's variance
_CAUTION = 3.0  # Beats that were aligned on noise leave more of it in their mean than chance does.
_LEAST_VARIANCE = 0.05
_LEAST_SHARE = 0.4  # of the beats, that must reach a lag for it to have a waveform

# How much each sample counts, from 0 to 1. A boolean mask will do.
Weights = Shaped[Array, " steps"]


class Template(eqx.Module):
    """The signal's mean and variance at each lag since a beat, over a background of 0 and 1.

    Attributes:
        mean: at each lag, in samples.
        variance: likewise.
    """

    mean: Float[Array, " lags"]
    variance: Float[Array, " lags"]

    @classmethod
    def fit(
        cls, y: Float[Array, " steps"], sfreq: float, beats: Times, weights: Weights | None = None
    ) -> Self:
        """Average a signal of unit variance over the 2 s after each beat, or until the next.

        Each frequency of the mean is shrunk by its share of noise, as under a stationary Gaussian
        process. The other arguments are those of `estimate_beats`.

        Args:
            beats: their times in seconds, filled up with +∞.

        Returns:
            The template, at the rate of y.
        """
        weights = jnp.ones_like(y) if weights is None else weights
        steps, lags = jnp.arange(len(y)), round(LONGEST * sfreq)
        places = jnp.rint(jnp.minimum(beats * sfreq, len(y))).astype(int)
        marks = jnp.full(len(y), -lags).at[places].max(places, mode="drop")
        lag = jnp.where(weights > 0, steps - lax.cummax(marks), lags)
        powers = jnp.stack([jnp.ones_like(y), y, y**2], axis=1) * weights[:, None]
        count, total, squares = jnp.zeros((lags, 3), y.dtype).at[lag].add(powers, mode="drop").T

        def smooth(values: Array) -> Array:
            return jnp.convolve(values, _SMOOTHING.astype(y.dtype), "same")

        mean = total / jnp.maximum(count, 1)
        freedom = smooth(jnp.maximum(count - 1, 0)) + _PSEUDO_BEATS
        variance = (smooth(squares - total * mean) + _PSEUDO_BEATS) / freedom
        variance = jnp.maximum(variance, _LEAST_VARIANCE)
        error = variance / jnp.maximum(count, 1)
        # Late lags would learn the beats that were missed, and so go on missing them.
        common = count >= _LEAST_SHARE * count.max()
        spectrum = jnp.fft.rfft(mean * common)
        power = smooth(jnp.pad(jnp.abs(spectrum) ** 2, len(_SMOOTHING), "reflect"))
        power = power[len(_SMOOTHING) : -len(_SMOOTHING)]
        noise = _CAUTION * jnp.sum(error * common)
        mean = jnp.fft.irfft(spectrum * (1 - noise / jnp.maximum(power, noise)), lags)
        rest = jnp.nanmedian(jnp.where(common, variance, jnp.nan))
        return cls(mean * common, jnp.where(common, variance, rest))


class IntervalScores(eqx.Module):
    """The log likelihood ratio, template against background, of every possible interval."""

    _table: Float[Array, "lags+1 steps"]  # [k, e] is for the k lags that end before sample e
    _sfreq: Scalar
    _oversampling: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        template: Template,
        y: Float[Array, " steps"],
        sfreq: Scalar,
        weights: Weights | None = None,
        *,
        oversampling: int = 1,
        temperature: Scalar = 1.0,
    ) -> Self:
        """Score a signal.

        Args:
            template: the waveform after a beat.
            y: the whitened signal.
            sfreq: its rate in Hz.
            weights: how much each sample counts, from 0 to 1.
            oversampling: how many times the template's rate `sfreq` is. It resolves beats finely,
                and counts no more evidence.
            temperature: the scores are divided by it.

        Returns:
            The scores, to give to `sample_beats`.
        """
        weight = (jnp.ones_like(y) if weights is None else weights) / (2 * temperature)
        y = jnp.where(weight > 0, y, 0)

        def lengthen(sums: Array, lag: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            mean, precision, log_variance = lag
            longer = sums + weight * (y**2 - precision * (y - mean) ** 2 - log_variance)
            return jnp.pad(longer[:-oversampling], (oversampling, 0)), sums

        mean, variance = jnp.pad(template.mean, (0, 1)), jnp.pad(template.variance, (0, 1), "edge")
        _, table = lax.scan(lengthen, jnp.zeros_like(y), (mean, 1 / variance, jnp.log(variance)))
        return cls(table, sfreq, oversampling)

    def _log_terms(self, times: Times) -> Float[Array, " capacity+1"]:
        """The score of the interval that each beat ends, laid out as `Renewal._log_terms`."""
        real = times[1:] < jnp.inf
        start = jnp.where(real, times[:-1], 0) * self._sfreq
        lags = (jnp.where(real, times[1:], 0) * self._sfreq - start) / self._oversampling
        lags = jnp.clip(lags, 0, len(self._table) - 1)
        whole = jnp.minimum(jnp.floor(lags), len(self._table) - 2).astype(int)

        def score(length: Array) -> Array:
            end = jnp.clip(start + length * self._oversampling, 0, self._table.shape[1] - 1)
            before = jnp.minimum(jnp.floor(end), self._table.shape[1] - 2).astype(int)
            low, high = self._table[length, before], self._table[length, before + 1]
            return _between(low, high, end - before)

        scores = _between(score(whole), score(whole + 1), lags - whole)
        return jnp.pad(jnp.where(real, scores, 0), 1)


def _between(low: Array, high: Array, share: Array) -> Array:
    return low + share * (high - low)
