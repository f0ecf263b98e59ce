"""Factorised Gaussian posteriors, and the hierarchical prior over scales."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

_CENTER_SD, _SPREAD_SD = 5.0, 1.0


class Gaussian(NamedTuple):
    """Independent Gaussians, one for each entry."""

    mean: Float[Array, "*shape"]
    log_sd: Float[Array, "*shape"]

    @classmethod
    def around(cls, mean: Array, sd: float) -> Self:
        return cls(mean, jnp.log(jnp.full(mean.shape, sd, mean.dtype)))

    @classmethod
    def known(cls, value: float, like: Array) -> Self:
        return cls.around(jnp.asarray(value, like.dtype), 0)

    @property
    def variance(self) -> Float[Array, "*shape"]:
        return jnp.exp(2 * self.log_sd)

    @property
    def precision(self) -> Float[Array, "*shape"]:
        """E[exp(-2·v)], where v is the logarithm of a standard deviation."""
        return jnp.exp(2 * (self.variance - self.mean))

    def sample(self, key: PRNGKeyArray) -> Float[Array, "*shape"]:
        noise = jax.random.normal(key, self.mean.shape, self.mean.dtype)
        return self.mean + jnp.exp(self.log_sd) * noise

    def divergence(
        self, log_sd: "Gaussian | float" = 0.0, center: "Gaussian | float" = 0.0
    ) -> Float[Array, ""]:
        """The expected KL divergence from the prior N(center, exp(2·log_sd))."""
        log_sd, center = (
            x if isinstance(x, Gaussian) else self.known(x, self.mean) for x in (log_sd, center)
        )
        square = (self.mean - center.mean) ** 2 + self.variance + center.variance
        return jnp.sum(log_sd.mean - self.log_sd + (square * log_sd.precision - 1) / 2)


class Scales(NamedTuple):
    """Log standard deviations v ~ N(center, exp(2·spread)), with vague priors on those two."""

    values: Gaussian
    center: Gaussian
    spread: Gaussian

    @classmethod
    def around(cls, variances: Array) -> Self:
        values = jnp.log(variances) / 2
        means = values, jnp.mean(values), jnp.log1p(jnp.std(values))
        return cls(*(Gaussian.around(mean, 0.1) for mean in means))

    def divergence(self) -> Float[Array, ""]:
        own = self.values.divergence(self.spread, self.center)
        own += self.center.divergence(math.log(_CENTER_SD))
        return own + self.spread.divergence(math.log(_SPREAD_SD))
