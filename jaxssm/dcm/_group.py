"""What embedded clustering returns."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.dcm._linear import Beliefs, Expansion, Hyperparameters
from jaxssm.dcm._mixture import Population, moments
from jaxssm.numerics import solve


class GroupState(NamedTuple):
    """Where an ascent can start. What it holds is not public."""

    expansions: Expansion
    hyper: Hyperparameters


class Group(eqx.Module):
    """The posterior of a group. `Prior.parameters` turns its coordinates into parameters.

    Attributes:
        responsibilities: the probability of each subject's being in each cluster.
        means: of each subject's coordinates.
        covs: of the same, over all clusters.
        centers: the mean coordinates of each cluster, with zeros for the haemodynamics.
        center_covs: their uncertainty.
        spreads: the covariance of the subjects within each cluster.
        noise_variances: the inverse of each mean noise precision.
        state: for `regroup`, or to go on with `fit_group`.
    """

    responsibilities: Float[Array, "subjects clusters"]
    means: Float[Array, "subjects free"]
    covs: Float[Array, "subjects free free"]
    centers: Float[Array, "clusters free"]
    center_covs: Float[Array, "clusters free free"]
    spreads: Float[Array, "clusters free free"]
    noise_variances: Float[Array, "subjects regions"]
    state: GroupState


def summarize(
    population: Population, expansions: Expansion, hyper: Hyperparameters, beliefs: Beliefs
) -> Group:
    deviations, size = jnp.sqrt(population.prior.variances), population.connections
    clusters, weights = moments(hyper.mixture), beliefs.responsibilities
    gaps, follow = beliefs.shifts - beliefs.drift[:, None], beliefs.covs[..., :size]
    within = beliefs.covs + follow @ clusters.blur[None] @ follow.mT
    covs = within + gaps[..., None] * gaps[:, :, None]
    freedom = population.strength + hyper.mixture.root_counts[:, None, None] ** 2
    spreads = jax.vmap(solve, (0, None))(clusters.precision, jnp.eye(size, dtype=weights.dtype))

    def in_units(covs: Array) -> Array:
        covs = jnp.pad(covs, ((0, 0), *[(0, len(deviations) - covs.shape[1])] * 2))
        return covs * jnp.outer(deviations, deviations)[None]

    return Group(
        responsibilities=weights,
        means=expansions.point * deviations[None],
        covs=in_units(jnp.sum(weights[..., None, None] * covs, axis=1)),
        centers=jnp.pad(clusters.mean, ((0, 0), (0, len(deviations) - size))) * deviations[None],
        center_covs=in_units(clusters.cov),
        spreads=in_units(spreads * (size + freedom) / (freedom - 1)),
        noise_variances=jnp.exp(-hyper.log_precisions),
        state=GroupState(expansions, hyper),
    )
