"""Embedded clustering when each subject's prediction is linear: every update has a closed form.

The posterior lets a subject's parameters depend on its cluster k and on that cluster's mean μ:
q(θ | k, μ)·q(k)·q(μ)·q(Σ)·q(π)·q(λ). With Yao's (2015) independent q(θ), subjects stick to their
first cluster, and their uncertainty omits what they share.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxssm.dcm._mixture import SPREAD_PULL, Mixture, Moments, Population, log_terms, moments
from jaxssm.dcm._subject import Subject, linearize, masked
from jaxssm.numerics import dot, invert, psd_solve, to_log_cholesky


class Expansion(NamedTuple):
    """A subject's data without its confounds, against a prediction made linear about a point."""

    point: Float[Array, "*subjects free"]  # in prior deviations
    tilt: Float[Array, "*subjects free"]  # a further gradient, which steers but does not score
    grams: Float[Array, "*subjects regions free free"]
    pulls: Float[Array, "*subjects regions free"]
    squares: Float[Array, "*subjects regions"]
    freedom: Float[Array, "*subjects"]  # scans less confounds


class Hyperparameters(NamedTuple):
    mixture: Mixture
    log_precisions: Float[Array, "subjects regions"]  # ln E[λ]


class Beliefs(NamedTuple):
    """A subject's best q(k) and q(θ | k, μ). Shifts are means at μ = E[μ], less the point.

    The free energy of the real model is the anchored one, for which the point is the mean.
    """

    responsibilities: Float[Array, "*subjects clusters"]
    shifts: Float[Array, "*subjects clusters free"]
    covs: Float[Array, "*subjects clusters free free"]
    free_energy: Float[Array, "*subjects"]
    drift: Float[Array, "*subjects free"]  # the mean shift
    anchored: Float[Array, "*subjects"]  # the free energy when all shifts give up the drift


def expand(
    population: Population,
    subject: Subject,
    point: Float[Array, " free"],
    tilt: Float[Array, " free"],
) -> Expansion:
    deviations = jnp.sqrt(population.prior.variances)
    residual, jacobian = linearize(population.prior, subject, point * deviations)
    both = jnp.concatenate([jacobian * deviations[None, None], residual[..., None]], axis=2)
    confounds = masked(subject, subject.confounds).astype(point.dtype)
    inverse = psd_solve(confounds.T @ confounds, confounds.T)
    both -= jnp.tensordot(confounds, jnp.tensordot(inverse, both, 1), 1)
    products = jnp.einsum("tri,trj->rij", both, both)
    freedom = jnp.sum(subject.mask, dtype=point.dtype) - jnp.sum(confounds.T * inverse)
    parts = products[:, :-1, :-1], products[:, -1, :-1], products[:, -1, -1]
    return Expansion(point, tilt, *parts, jnp.round(freedom))


def infer(
    population: Population, expansions: Expansion, hyper: Hyperparameters
) -> tuple[Beliefs, Float[Array, ""]]:
    """Each subject's beliefs, and the term that completes their summed free energies."""
    offsets, divergence = log_terms(population, hyper.mixture)
    one = functools.partial(_infer_one, population, moments(hyper.mixture), offsets)
    return jax.vmap(one)(expansions, hyper.log_precisions), -divergence


def _infer_one(
    population: Population,
    clusters: Moments,
    offsets: Array,
    expansion: Expansion,
    log_precision: Array,
) -> Beliefs:
    point, tilt, grams, pulls, squares, freedom = expansion
    noise, size = jnp.exp(log_precision), population.connections
    gram, pull = jnp.tensordot(noise, grams, 1), noise @ pulls + tilt

    def given(cluster: Moments) -> tuple[Array, ...]:
        precision = jnp.eye(len(point), dtype=point.dtype).at[:size, :size].set(cluster.precision)
        gap = jnp.pad(cluster.mean, (0, len(point) - size)) - point
        tug = dot(precision, gap)
        cov, log_det = invert(gram + precision)
        shift = dot(cov, pull + tug)
        gain = shift @ (pull + tug) - gap @ tug + jnp.sum(cov[:size, :size] * cluster.blur)
        return shift, cov, (gain - log_det) / 2

    shifts, covs, evidence = jax.vmap(given)(clusters)
    responsibilities = jax.nn.softmax(evidence + offsets)
    drift = responsibilities @ shifts
    held = jnp.tensordot(responsibilities, clusters.precision, 1)
    anchoring = drift @ gram @ drift + drift[:size] @ held @ drift[:size]
    anchoring += jnp.sum(drift[size:] ** 2)

    shape0, rate0 = population.noise_shape, population.noise_rate
    shape = shape0 + freedom / 2
    log_rate = jnp.log(shape) - log_precision
    noise_terms = (
        shape0 * jnp.log(rate0)
        + jnp.diff(gammaln(jnp.stack([shape0, shape])))
        + shape * (1 - log_rate)
        - noise * (rate0 + squares / 2)
        - freedom / 2 * jnp.log(2 * jnp.pi)
    )
    free_energy = jax.nn.logsumexp(evidence + offsets) + noise_terms.sum()
    return Beliefs(responsibilities, shifts, covs, free_energy, drift, free_energy - anchoring / 2)


def update(
    population: Population, expansions: Expansion, hyper: Hyperparameters, beliefs: Beliefs
) -> Hyperparameters:
    """The best q(μ) for these beliefs, a better spread, then the best q(Σ), q(π) and q(λ)."""
    size, weights = population.connections, beliefs.responsibilities
    unit, nu0 = jnp.eye(size, dtype=weights.dtype), size + population.strength

    def cluster(old: Moments, weights: Array, shifts: Array, covs: Array) -> tuple:
        count, pooled = weights.sum(), jnp.tensordot(weights, covs[:, :size, :size], 1)
        gaps = (expansions.point + shifts)[:, :size] - old.mean[None]
        cov, _ = invert(unit + count * old.precision - old.precision @ pooled @ old.precision)
        move = cov @ (old.precision @ (weights @ gaps) - old.mean)
        follow = covs[..., :size] @ old.precision  # the derivative of a subject's mean by μ
        shifts, gaps = shifts + follow @ move, gaps + (follow @ move)[:, :size] - move[None]
        covs += follow @ cov @ follow.mT
        shared = pooled @ old.precision @ cov
        scatter = jnp.tensordot(weights, covs[:, :size, :size], 1) + (gaps.T * weights[None]) @ gaps
        scatter += count * cov - shared - shared.T
        return (count, old.mean + move, cov, scatter), shifts, covs

    each = jax.vmap(cluster, (0, 1, 1, 1), (0, 1, 1))
    (counts, means, mean_covs, scatters), shifts, covs = each(moments(hyper.mixture), *beliefs[:3])

    def precisions(ratios: Array) -> Array:
        prior = jnp.diag(nu0 * population.spread**2 * (population.fields @ ratios))
        return (nu0 + counts)[:, None, None] * jax.vmap(invert)(prior[None] + scatters)[0]

    # MacKay's fixed point. The plain update would crawl, as empty clusters vote for the old value.
    ratios = jnp.exp(hyper.mixture.log_ratios)
    seen = jnp.sum(precisions(ratios) * scatters, axis=(0, 2)) @ population.fields
    expected = len(weights) * population.fields.sum(axis=0)
    ratios *= (seen + 2 * SPREAD_PULL) / (expected + 2 * SPREAD_PULL * ratios)
    free = jax.vmap(to_log_cholesky)(jnp.concatenate([mean_covs, precisions(ratios)]))
    uncertainties, tightness = jnp.split(free, 2)
    mixture = Mixture(jnp.sqrt(counts), means, uncertainties, tightness, jnp.log(ratios))

    second = jnp.sum(weights[..., None, None] * (covs + shifts[..., None] * shifts[:, :, None]), 1)
    crossed = jnp.einsum("nri,nk,nki->nr", expansions.pulls, weights, shifts)
    errors = expansions.squares - 2 * crossed + jnp.sum(expansions.grams * second[:, None], (2, 3))
    shape = population.noise_shape + expansions.freedom[:, None] / 2
    return Hyperparameters(mixture, jnp.log(shape / (population.noise_rate + errors / 2)))
