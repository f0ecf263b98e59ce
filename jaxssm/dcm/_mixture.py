"""The Gaussian mixture over the subjects' connections: its prior and its posterior."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import digamma, gammaln
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxssm.dcm._model import Parameters
from jaxssm.dcm._prior import Prior
from jaxssm.numerics import from_log_cholesky

SPREAD_PULL = 0.25  # The free energy gains this times 1 + ln x − x, for each x = (s/spread)².


class Population(eqx.Module):
    """The prior of embedded clustering.

    It works in the subject prior's coordinates, scaled to unit variance. There the haemodynamics
    are N(0, I), and the c connections of a subject in cluster k are N(μₖ, Σₖ), with

        μₖ ~ N(0, I),   Σₖ ~ IW(ν₀·diag(s²), ν₀),   ν₀ = c + strength.

    So a cluster's mean has the prior that a subject has when fitted alone. The spread s has one
    value for A, one for B and one for C, which maximise the free energy.

    Attributes:
        prior: of a single subject. Its noise prior is not used.
        capacity: the number of clusters that the arrays have room for.
        offered: how many of them the model has. Changing it needs no new compilation.
        spread: where s starts, and what it is weakly drawn to.
        strength: about how many subjects it takes for a cluster's covariance to depart from s².
        concentration: of the Dirichlet prior on the clusters' weights.
        noise_shape: of the gamma prior on each noise precision.
        noise_rate: of the same, in squared percent.
    """

    prior: Prior
    capacity: int = eqx.field(static=True)
    offered: Float[Array, ""] | float = jnp.inf
    spread: Float[Array, ""] | float = 0.25
    strength: Float[Array, ""] | float = 50.0
    concentration: Float[Array, ""] | float = 0.5
    noise_shape: Float[Array, ""] | float = 1.0
    noise_rate: Float[Array, ""] | float = 1e-4

    def __check_init__(self) -> None:
        if self.capacity < 1:
            raise ValueError(f"capacity must be at least 1, got {self.capacity}.")

    def as_arrays(self, dtype: DTypeLike) -> Self:
        """With arrays for Python's numbers, which would be compiled in."""
        return jax.tree.map(lambda x: (x if eqx.is_array(x) else np.asarray(x)).astype(dtype), self)

    @property
    def connections(self) -> int:
        """How many coordinates are clustered: all but the haemodynamics."""
        return len(self.prior.variances) - len(self.prior.mean.A) - 2

    @property
    def fields(self) -> Float[Array, "c 3"]:
        """One-hot: whether each clustered coordinate belongs to A, B or C."""
        columns = Parameters.unflatten(self.prior.basis.T**2, *self.prior.mean.C.shape)
        shares = [x.reshape(len(x), -1).sum(axis=1) for x in (columns.A, columns.B, columns.C)]
        return jnp.stack(shares, axis=1)[: self.connections]


class Mixture(eqx.Module):
    """Dirichlet, normal and inverse-Wishart posteriors, held so that any values are valid.

    Attributes:
        root_counts: the square root of each cluster's expected number of subjects.
        means: E[μ].
        uncertainties: the log-Cholesky coordinates of Cov[μ].
        tightness: the log-Cholesky coordinates of E[Σ⁻¹].
        log_ratios: ln (s/spread)², for A, B and C.
    """

    root_counts: Float[Array, " clusters"]
    means: Float[Array, "clusters c"]
    uncertainties: Float[Array, "clusters c c"]
    tightness: Float[Array, "clusters c c"]
    log_ratios: Float[Array, " 3"]

    @classmethod
    def around(cls, population: Population, counts: Array, means: Array) -> Self:
        """Clusters of the expected spread, about these means."""
        unit = jnp.eye(population.connections, dtype=means.dtype)[None]
        log_variances = -jnp.log1p(counts / population.spread**2)[:, None, None]
        tightness = jnp.repeat(-jnp.log(population.spread) * unit, len(means), axis=0)
        ratios = jnp.zeros(3, unit.dtype)
        return cls(jnp.sqrt(counts), means, log_variances / 2 * unit, tightness, ratios)


class Moments(NamedTuple):
    """What subjects need to know of each cluster."""

    mean: Float[Array, "*clusters c"]
    cov: Float[Array, "*clusters c c"]  # V = Cov[μ]
    precision: Float[Array, "*clusters c c"]  # Π = E[Σ⁻¹]
    blur: Float[Array, "*clusters c c"]  # Π·V·Π


def moments(mixture: Mixture) -> Moments:
    covs, precisions = map(jax.vmap(from_log_cholesky), (mixture.uncertainties, mixture.tightness))
    return Moments(mixture.means, covs, precisions, precisions @ covs @ precisions)


def log_terms(
    population: Population, mixture: Mixture
) -> tuple[Float[Array, " clusters"], Float[Array, ""]]:
    """E[ln π + ½·ln|Σ⁻¹|] − ½·tr(Π·V), and the posterior's divergence from the prior."""
    size, counts = population.connections, mixture.root_counts**2
    offered = jnp.arange(population.capacity) < population.offered
    means, covs, precisions, _ = moments(mixture)
    normal = (_trace(covs) + jnp.sum(means**2, axis=1) - size) / 2 - _trace(mixture.uncertainties)

    nu0 = size + population.strength
    nu = nu0 + counts
    scale0 = nu0 * population.spread**2 * (population.fields @ jnp.exp(mixture.log_ratios))
    log_scale = size * jnp.log(nu) - 2 * _trace(mixture.tightness)
    wishart = nu0 * (log_scale - jnp.log(scale0).sum()) - nu * size
    wishart += jnp.einsum("kii,i->k", precisions, scale0)

    # The Wishart, the Dirichlet and its normaliser are all made of gamma distributions.
    halves, alpha0 = (nu0 - jnp.arange(size, dtype=nu.dtype)) / 2, population.concentration
    (psi, each, total), (gammas, dirichlet, normalizer) = _gamma_terms(
        (halves[None], counts[:, None] / 2),
        (alpha0, counts),
        (alpha0 * jnp.sum(offered, dtype=nu.dtype), jnp.sum(counts, where=offered)),
    )
    divergence = jnp.sum(normal + wishart / 2 + gammas.sum(axis=1) + dirichlet, where=offered)
    pull = SPREAD_PULL * jnp.sum(jnp.expm1(mixture.log_ratios) - mixture.log_ratios)
    log_det = psi.sum(axis=1) + size * jnp.log(2) - log_scale
    offsets = each - total + (log_det - jnp.sum(precisions * covs, axis=(1, 2))) / 2
    return jnp.where(offered, offsets, -jnp.inf), divergence - normalizer + pull


def _gamma_terms(*pairs: tuple[Array | float, Array]) -> tuple[list[Array], list[Array]]:
    """For each (a, n): E[ln x] if x ~ Gamma(a + n, 1), and the divergence from Gamma(a, 1).

    They go together because each call of these functions is slow to compile.
    """
    shapes, gains = zip(*(jnp.broadcast_arrays(*pair) for pair in pairs), strict=True)
    (shape, unravel), (gain, _) = ravel_pytree(shapes), ravel_pytree(gains)
    before, after = gammaln(jnp.stack([shape, shape + gain]))
    log_mean = digamma(shape + gain)
    return unravel(log_mean), unravel(before - after + gain * log_mean)


def _trace(matrices: Array) -> Array:
    return jnp.trace(matrices, axis1=1, axis2=2)
