"""The prior on beat times."""

from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.numerics import Scalar

SHORTEST, LONGEST = 0.25, 2.0  # seconds between the beats that are sought

# Seconds, ascending, and then +∞ in the slots that hold no beat.
Times: TypeAlias = Float[Array, " capacity"]


class Renewal(eqx.Module):
    """A stationary renewal process with inverse-Gaussian intervals.

    p(Δ) = √(shape / 2πΔ³) · exp(−shape·(Δ − mean)² / (2·mean²·Δ)), of variance mean³ / shape.
    A sequence of beats is an array of ascending seconds, filled up with +∞.

    Attributes:
        mean: of an interval, in seconds.
        shape: in seconds; the larger, the more regular the beats.
    """

    mean: Float[Array, ""] = eqx.field(converter=jnp.asarray)
    shape: Float[Array, ""] = eqx.field(converter=jnp.asarray)

    @classmethod
    def fit(cls, intervals: Float[Array, " n"], weights: Float[Array, " n"] | None = None) -> Self:
        """Fit by maximum likelihood.

        Args:
            intervals: in seconds.
            weights: how much each counts. One of weight zero may hold anything.

        Returns:
            The fitted process.
        """
        weights = jnp.ones_like(intervals) if weights is None else weights
        intervals = jnp.where(weights > 0, intervals, 1)
        mean = jnp.average(intervals, weights=weights)
        excess = jnp.average((intervals - mean) ** 2 / intervals, weights=weights)
        return cls(mean, mean**2 / jnp.maximum(excess, jnp.finfo(mean.dtype).eps * mean))

    def log_interval(self, interval: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """Score each `interval`, given in seconds.

        Returns:
            Its log density, which is −∞ unless it is positive.
        """
        safe = jnp.where(interval > 0, interval, 1)
        misfit = self.shape * (safe / self.mean - 1) ** 2 / safe
        value = (jnp.log(self.shape / (2 * jnp.pi * safe**3)) - misfit) / 2
        return jnp.where(interval > 0, value, -jnp.inf)

    def log_survival(self, interval: Float[Array, "*n"]) -> Float[Array, "*n"]:
        """The upper tail at each `interval`, free of the overflow of exp(2·shape/mean).

        Returns:
            The log probability of a longer interval.
        """
        safe = jnp.where(interval > 0, interval, 1)
        root = jnp.sqrt(self.shape / safe)
        first = log_ndtr(root * (1 - safe / self.mean))
        second = 2 * self.shape / self.mean + log_ndtr(-root * (1 + safe / self.mean))
        ratio = jnp.minimum(second - first, -jnp.finfo(first.dtype).eps)
        return jnp.where(interval > 0, first + jnp.log(-jnp.expm1(ratio)), 0)

    def _log_terms(self, times: Times, duration: Scalar) -> Float[Array, " capacity+1"]:
        """The terms of `log_prob`: the wait for each beat, the wait after the last, then zeros."""
        count = jnp.sum(times < jnp.inf)
        waits = jnp.diff(jnp.where(times < jnp.inf, times, duration), prepend=0, append=duration)
        ends = jnp.stack([waits[0], waits[count]])
        first, last = jnp.where(ends >= 0, self.log_survival(ends), -jnp.inf)
        slot = jnp.arange(len(waits))
        rest = jnp.where(slot < count, self.log_interval(waits), jnp.where(slot == count, last, 0))
        return jnp.where(slot == 0, first - jnp.log(self.mean), rest)

    def log_prob(self, times: Times, duration: Scalar) -> Float[Array, ""]:
        """Score a sequence of beats.

        Args:
            times: the beats, at least one.
            duration: the seconds that were watched, from 0.

        Returns:
            The log density of these beats, and no others, in that time.
        """
        return self._log_terms(times, duration).sum()

    def sample(self, key: PRNGKeyArray, duration: Scalar, capacity: int) -> Times:
        """Draw a sequence of beats.

        Args:
            key: the source of randomness.
            duration: beats lie from 0 to this many seconds.
            capacity: the most beats. Any later ones are cut off.

        Returns:
            Their times, filled up with +∞.
        """
        normal_key, side_key, start_key = jax.random.split(key, 3)
        dtype = jnp.result_type(self.mean, float)
        spread = jax.random.normal(normal_key, (capacity,), dtype) ** 2 * self.mean / self.shape / 2
        # The larger root of Michael, Schucany and Haas, which unlike the smaller cannot cancel.
        root = 1 + spread + jnp.sqrt(spread * (spread + 2))
        longer = jax.random.uniform(side_key, (capacity,), dtype) * (1 + root) < 1
        ratios = jnp.where(longer, root, 1 / root)
        # Time zero falls in a length-biased interval, which is the reciprocal of a plain one.
        first = jax.random.uniform(start_key, (), dtype) / ratios[0]
        times = self.mean * jnp.cumsum(ratios.at[0].set(first))
        return jnp.where(times < duration, times, jnp.inf)
