"""EM for the Gaussian-mixture HMM."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxssm import numerics
from jaxssm.hmm._counts import expected_counts
from jaxssm.hmm._gaussian import GaussianMixtureHMM, component_log_densities
from jaxssm.hmm._recursions import safe_log
from jaxssm.hmm._start import Masks, Sequences, Standardized

Gaussian = tuple[Float[Array, " features"], Float[Array, " features"]]
Coordinates = tuple[Array, Array, Array, Array, Array]

_VARIANCE_FLOOR = 1e-6  # of the data's; without one, a component collapses onto a single point


def _each(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jax.vmap(jax.vmap(function))


def _normalize(counts: Array, fallback: Array) -> Array:
    total = counts.sum(axis=-1, keepdims=True)
    visited = total > jnp.finfo(counts.dtype).tiny ** 0.5
    return jnp.where(visited, counts / jnp.where(visited, total, 1), fallback)


def _to_coordinates(model: GaussianMixtureHMM) -> Coordinates:
    """Square roots of probabilities can be extrapolated, and unlike logarithms can hold a zero."""
    chances = model.initial, model.transition, model.weights
    initial, transition, weights = (jnp.exp(safe_log(p) / 2) for p in chances)
    covs = jnp.log(model.covs) if model.diagonal else _each(numerics.to_log_cholesky)(model.covs)
    return initial, transition, weights, model.means, covs


def _from_coordinates(coordinates: Coordinates) -> GaussianMixtureHMM:
    *roots, means, covs = coordinates
    initial, transition, weights = (u**2 / jnp.sum(u**2, axis=-1, keepdims=True) for u in roots)
    covs = jnp.exp(covs) if covs.ndim == means.ndim else _each(numerics.from_log_cholesky)(covs)
    return GaussianMixtureHMM(initial, transition, weights, means, _floor(covs))


def _floor(covs: Array) -> Array:
    if covs.ndim == 3:
        return jnp.maximum(covs, _VARIANCE_FLOOR)
    floor = jnp.full(covs.shape[-1], _VARIANCE_FLOOR, covs.dtype)
    return _each(lambda cov: numerics.floor_eigenvalues(cov, floor))(covs)


def _rescale(model: GaussianMixtureHMM, factor: Array, shift: Array) -> GaussianMixtureHMM:
    """The same model for factor · y + shift."""
    squares = factor**2 if model.diagonal else jnp.outer(factor, factor)
    means = model.means * factor[None, None] + shift[None, None]
    covs = model.covs * squares[None, None]
    return GaussianMixtureHMM(model.initial, model.transition, model.weights, means, covs)


def _log_prior(model: GaussianMixtureHMM, prior: Gaussian) -> Float[Array, ""]:
    """The expected log density of one draw from `prior`, summed over the components."""
    gaps, variance = model.means - prior[0][None, None], prior[1]
    if model.diagonal:
        terms = jnp.sum((gaps**2 + variance[None, None]) / model.covs + jnp.log(model.covs))
    else:
        whiteners, log_dets = jax.vmap(jax.vmap(numerics.whitener))(model.covs)
        distances = jnp.sum((whiteners @ gaps[..., None]) ** 2)
        terms = distances + jnp.sum(whiteners**2 @ variance) + jnp.sum(log_dets)
    return -(terms + gaps.size * numerics.LOG_2PI) / 2


def _expect(model: GaussianMixtureHMM, data: Standardized) -> tuple[Array, tuple[Array, ...]]:
    """log p(y), and the expected starts, moves, and uses of each component at each step."""
    joint = component_log_densities(model, data.rows)
    emissions = joint[..., 0] if joint.shape[-1] == 1 else jax.nn.logsumexp(joint, axis=-1)
    observed = data.mask.reshape(-1, 1)
    rows = jnp.where(observed, emissions, 0).reshape(*data.mask.shape, -1)
    found = expected_counts(model.initial, model.transition, rows)
    uses = (observed * found.probabilities.reshape(emissions.shape))[..., None]
    if joint.shape[-1] > 1:
        uses *= jnp.exp(joint - emissions[..., None])
    used = data.mask.any(axis=1).astype(joint.dtype)
    moves = jnp.tensordot(used, found.transition_counts, 1)
    return used @ found.log_likelihood, (used @ found.probabilities[:, 0], moves, uses)


def _step(
    data: Standardized, prior: Gaussian, shrinkage: numerics.Scalar, coordinates: Coordinates
) -> tuple[Array, Coordinates]:
    model = _from_coordinates(coordinates)
    value, (starts, moves, uses) = _expect(model, data)
    rows, (mean, variance) = data.rows, prior
    counts = uses.sum(axis=0)
    visited = (counts + shrinkage > jnp.finfo(counts.dtype).tiny ** 0.5)[..., None]
    sizes = jnp.where(visited, counts[..., None] + shrinkage, 1)
    means = (jnp.einsum("tsm,tf->smf", uses, rows) + shrinkage * mean[None, None]) / sizes
    if model.diagonal:
        moments = jnp.einsum("tsm,tf->smf", uses, rows**2)
        covs = (moments + shrinkage * (variance + mean**2)[None, None]) / sizes - means**2
        covs = jnp.where(visited, covs, model.covs)
    else:
        moments = jnp.einsum("tsm,tf,tg->smfg", uses, rows, rows)
        moments += shrinkage * (jnp.diag(variance) + jnp.outer(mean, mean))[None, None]
        covs = moments / sizes[..., None] - means[..., :, None] * means[..., None, :]
        covs = jnp.where(visited[..., None], covs, model.covs)
    updated = GaussianMixtureHMM(
        _normalize(starts, model.initial),
        _normalize(moves, model.transition),
        _normalize(counts, model.weights),
        jnp.where(visited, means, model.means),
        _floor(covs),
    )
    return value + shrinkage * _log_prior(model, prior), _to_coordinates(updated)


@jax.jit(static_argnames=("max_iterations", "accelerate"))
@numerics.full_precision
def fit(
    model: GaussianMixtureHMM,
    y: Sequences,
    mask: Masks = None,
    *,
    shrinkage: numerics.Scalar = 0.0,
    prior: Gaussian | None = None,
    max_iterations: int = 200,
    tolerance: numerics.Scalar = 1e-5,
    accelerate: bool = True,
) -> numerics.Fit[GaussianMixtureHMM]:
    """Baum–Welch. Zero probabilities stay zero, and an unvisited state stays as it was.

    The objective is log p(y), plus the log prior if there is shrinkage.

    Args:
        model: the start, from `initialize` or an earlier fit.
        y: one sequence, or several, which share the model. Pad them to one length.
        mask: True where observed, and False on padding.
        shrinkage: how many draws from `prior` each component is imagined to have seen.
        prior: the mean and the variance of each feature; by default, those of y.
        max_iterations: the most E-steps.
        tolerance: stop when an iteration gains less than this many nats for each observed step.
        accelerate: False gives plain EM.

    Returns:
        The fit, whose `params` are the model.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree.
    """
    data = Standardized.of(y, mask)
    center, unit = data.center, data.unit
    if y.shape[-1] != model.means.shape[-1]:
        raise ValueError(f"y has {y.shape[-1]} features, but means has {model.means.shape[-1]}.")
    mean, variance = (center, unit**2) if prior is None else prior
    model = _rescale(optax.tree.cast(model, unit.dtype), 1 / unit, -center / unit)
    steps = jnp.sum(data.mask, dtype=unit.dtype)
    found = numerics.iterate(
        functools.partial(_step, data, ((mean - center) / unit, variance / unit**2), shrinkage),
        _to_coordinates(model),
        max_iterations=max_iterations,
        tolerance=tolerance * steps,
        accelerate=accelerate,
    )
    model = _rescale(_from_coordinates(found.params), unit, center)
    offset = -(steps + shrinkage * model.weights.size) * jnp.sum(jnp.log(unit))
    return numerics.restate(found, model, offset)
