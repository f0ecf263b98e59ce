"""Bayesian networks of one hidden layer, with inputs that are themselves uncertain.

The dynamics are one such network for each block, and the mixing is one over all factors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm.dfa._priors import Gaussian, Scales
from jaxssm.numerics import LOG_2PI, solve


class Cases(NamedTuple):
    """Jointly Gaussian inputs x and targets r. All cases share one covariance."""

    counted: Float[Array, " cases"]  # one, or zero for padding
    inputs: Float[Array, "blocks inputs cases"]
    targets: Float[Array, "blocks outputs cases"]
    input_cov: Float[Array, "blocks inputs inputs"]
    cross_cov: Float[Array, "blocks outputs inputs"]
    target_variance: Float[Array, "blocks outputs"]
    trust: Float[Array, "blocks cases"] | None = None  # a factor on each case's noise precision


class Moments(NamedTuple):
    """Expected sums over cases, of the features z = (x, 1, tanh(B·x + b)) and the targets r."""

    zz: Float[Array, "blocks features features"]
    rz: Float[Array, "blocks outputs features"]
    rr: Float[Array, "blocks outputs"]
    size: Float[Array, ""]  # the number of cases


class Network(NamedTuple):
    """r ~ N(W·z, exp(2·noise)), where z = (x, 1, tanh(B·x + b)).

    B and b have standard normal priors. Each column of W has its own prior scale, its relevance.
    """

    hidden: Gaussian  # (blocks, units, inputs + 1)
    weights: Gaussian  # (blocks, outputs, features)
    relevance: Scales  # (blocks, 1, features)
    noise: Scales  # (blocks, outputs)

    def divergence(self) -> Float[Array, ""]:
        layers = self.hidden.divergence() + self.weights.divergence(self.relevance.values)
        return layers + self.relevance.divergence() + self.noise.divergence()

    def log_likelihood(self, moments: Moments) -> Float[Array, "blocks outputs"]:
        """E[log p(r | x)] for each output."""
        noise = self.noise.values
        constant = moments.size * (noise.mean + LOG_2PI / 2)
        return -constant - noise.precision * squared_error(self.weights, moments) / 2

    def best_weights(self, moments: Moments) -> Gaussian:
        """The conjugate update of q(W)."""
        noise = self.noise.values.precision[..., None]
        prior = self.relevance.values.precision[:, 0]
        ridge = jax.vmap(jnp.diag)(prior)
        precision = noise[..., None] * moments.zz[:, None] + ridge[:, None]
        mean = jax.vmap(jax.vmap(solve))(precision, noise * moments.rz)
        return Gaussian(mean, -jnp.log(jnp.diagonal(precision, axis1=-2, axis2=-1)) / 2)

    def sample(self, key: PRNGKeyArray) -> "Draw":
        parts = self.hidden, self.weights, self.noise.values
        return Draw(*(q.sample(k) for q, k in zip(parts, jax.random.split(key, 3), strict=True)))


class Draw(NamedTuple):
    """One network from the posterior."""

    hidden: Float[Array, "blocks units inputs+1"]
    weights: Float[Array, "blocks outputs features"]
    log_sd: Float[Array, "blocks outputs"]

    def __call__(
        self, key: PRNGKeyArray, x: Float[Array, " factors"], level: Array | float = 1.0
    ) -> Float[Array, " targets"]:
        """`level` is a factor on each block's noise variance."""
        affine = jnp.pad(x.reshape(len(self.hidden), -1), ((0, 0), (0, 1)), constant_values=1)
        units = jnp.tanh(jnp.matvec(self.hidden, affine))
        mean = jnp.matvec(self.weights, jnp.concatenate([affine, units], axis=1))
        return Gaussian(mean, self.log_sd + jnp.log(level).reshape(-1, 1) / 2).sample(key).ravel()


def rounding(dtype: jnp.dtype) -> float:
    """The share of a sum of squares that is not to be trusted."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def squared_error(weights: Gaussian, moments: Moments) -> Float[Array, "blocks outputs"]:
    """Σ E[(r - W·z)²], with a floor that keeps a noiseless target's likelihood finite."""
    spread = weights.variance * jnp.diagonal(moments.zz, axis1=-2, axis2=-1)[:, None]
    explained = weights.mean * (2 * moments.rz - weights.mean @ moments.zz)
    return moments.rr * (1 + rounding(moments.rr.dtype)) + jnp.sum(spread - explained, axis=-1)


def expected_moments(hidden: Gaussian, cases: Cases) -> Moments:
    """For the units whose weights B and b have the posterior `hidden`."""
    zz, rz, rr = jax.vmap(_sums, (0, Cases(None, *[0] * 6)))(hidden, cases)  # type: ignore[arg-type]
    return Moments(zz, rz, rr, jnp.sum(cases.counted))


def _sums(hidden: Gaussian, cases: Cases) -> tuple[Array, Array, Array]:
    """For one block. Each unit becomes a quadratic in its input, by Gauss-Hermite quadrature."""
    weight = (cases.counted if cases.trust is None else cases.counted * cases.trust)[None]
    cov, targets = cases.input_cov, cases.targets
    count, size = jnp.sum(weight), len(cov)
    affine = jnp.concatenate([cases.inputs, jnp.ones_like(weight)])
    gain = hidden.mean[:, :size]

    shared = gain @ cov @ gain.T
    own = hidden.variance @ (affine**2 + jnp.pad(jnp.diag(cov), (0, 1))[:, None])
    variance = jnp.diag(shared)[:, None] + own + rounding(cov.dtype)
    center, reach = hidden.mean @ affine, jnp.sqrt(3 * variance)
    low, middle, high = jnp.tanh(center - reach), jnp.tanh(center), jnp.tanh(center + reach)
    bend = low + high - 2 * middle
    slope, curvature = (high - low) / (2 * reach), bend / (3 * variance)

    def gram(rows: Array) -> Array:
        return (rows * weight) @ rows.T

    features = jnp.concatenate([affine, middle + bend / 6])
    together = shared * gram(slope) + shared**2 * gram(curvature) / 2
    alone = (slope**2 * variance + bend**2 / 18) @ weight[0]
    unit_cov = together + jnp.diag(alone - jnp.diag(together))
    # Σ dz/dx, through which the features covary with anything that x does.
    inputs = count * jnp.eye(size + 1, size, dtype=cov.dtype)
    jacobian = jnp.concatenate([inputs, (slope @ weight.T) * gain])
    feature_cov = (jacobian @ cov @ jacobian.T / count).at[size + 1 :, size + 1 :].set(unit_cov)
    return (
        gram(features) + feature_cov,
        targets @ (features * weight).T + cases.cross_cov @ jacobian.T,
        targets**2 @ weight[0] + count * cases.target_variance,
    )
