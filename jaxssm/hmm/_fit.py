"""EM, with the steps of the Gaussian-mixture HMM."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxssm import numerics
from jaxssm.hmm import _regression
from jaxssm.hmm._autoregressive import AutoregressiveHMM
from jaxssm.hmm._checks import Method, is_parallel
from jaxssm.hmm._counts import expected_uses, normalized
from jaxssm.hmm._data import Masks, Sequences, Standardized, floored, from_roots, to_roots
from jaxssm.hmm._gaussian import GaussianMixtureHMM, component_log_densities

Model = TypeVar("Model", bound=GaussianMixtureHMM | AutoregressiveHMM)
Gaussian = tuple[Float[Array, " features"], Float[Array, " features"]]
Coordinates = tuple[Array, Array, Array, Array, Array]


def _each(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jax.vmap(jax.vmap(function))


def _to_coordinates(model: GaussianMixtureHMM) -> Coordinates:
    initial, transition, weights = map(to_roots, (model.initial, model.transition, model.weights))
    covs = jnp.log(model.covs) if model.diagonal else _each(numerics.to_log_cholesky)(model.covs)
    return initial, transition, weights, model.means, covs


def _from_coordinates(coordinates: Coordinates) -> GaussianMixtureHMM:
    *roots, means, covs = coordinates
    initial, transition, weights = map(from_roots, roots)
    covs = jnp.exp(covs) if covs.ndim == means.ndim else _each(numerics.from_log_cholesky)(covs)
    return GaussianMixtureHMM(initial, transition, weights, means, floored(covs, covs.ndim == 3))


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


def _expect(
    model: GaussianMixtureHMM, data: Standardized, parallel: bool
) -> tuple[Array, tuple[Array, ...]]:
    """log p(y), and the expected starts, moves, and uses of each component at each step."""
    joint = component_log_densities(model, data.rows)
    emissions = joint[..., 0] if joint.shape[-1] == 1 else jax.nn.logsumexp(joint, axis=-1)
    chain = model.initial, model.transition, emissions, data.mask, parallel
    value, starts, moves, uses = expected_uses(*chain)
    uses = uses[..., None]
    if joint.shape[-1] > 1:
        uses *= jnp.exp(joint - emissions[..., None])
    return value, (starts, moves, uses)


def _step(
    data: Standardized,
    prior: Gaussian,
    shrinkage: numerics.Scalar,
    parallel: bool,
    coordinates: Coordinates,
) -> tuple[Array, Coordinates]:
    model = _from_coordinates(coordinates)
    value, (starts, moves, uses) = _expect(model, data, parallel)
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
        normalized(starts, model.initial),
        normalized(moves, model.transition),
        normalized(counts, model.weights),
        jnp.where(visited, means, model.means),
        floored(covs, model.diagonal),
    )
    return value + shrinkage * _log_prior(model, prior), _to_coordinates(updated)


@jax.jit(static_argnames=("max_iterations", "accelerate", "method"))
@numerics.full_precision
def fit(
    model: Model,
    y: Sequences,
    mask: Masks = None,
    *,
    shrinkage: numerics.Scalar = 0.0,
    prior: Gaussian | None = None,
    max_iterations: int = 200,
    tolerance: numerics.Scalar = 1e-5,
    accelerate: bool = True,
    method: Method = "scan",
) -> numerics.Fit[Model]:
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
        method: as for `log_likelihood`.

    Returns:
        The fit, whose `params` are the model.

    Raises:
        ValueError: if the shapes of the model, y and the mask disagree.
    """
    data, parallel = Standardized.of(y, mask), is_parallel(method)
    center, unit = data.center, data.unit
    name = "offsets" if isinstance(model, AutoregressiveHMM) else "means"
    if y.shape[-1] != (features := getattr(model, name).shape[-1]):
        raise ValueError(f"y has {y.shape[-1]} features, but {name} has {features}.")
    mean, variance = (center, unit**2) if prior is None else prior
    given = data, ((mean - center) / unit, variance / unit**2), shrinkage, tolerance, parallel
    run: Callable = _regression.fit if isinstance(model, AutoregressiveHMM) else _fit_mixture
    start = optax.tree.cast(model, unit.dtype)
    return run(start, *given, max_iterations=max_iterations, accelerate=accelerate)


def _fit_mixture(
    model: GaussianMixtureHMM,
    data: Standardized,
    prior: Gaussian,
    shrinkage: numerics.Scalar,
    tolerance: numerics.Scalar,
    parallel: bool,
    **options: Any,
) -> numerics.Fit[GaussianMixtureHMM]:
    center, unit, steps = data.center, data.unit, jnp.sum(data.mask, dtype=data.unit.dtype)
    found = numerics.iterate(
        functools.partial(_step, data, prior, shrinkage, parallel),
        _to_coordinates(_rescale(model, 1 / unit, -center / unit)),
        tolerance=tolerance * steps,
        **options,
    )
    model = _rescale(_from_coordinates(found.params), unit, center)
    offset = -(steps + shrinkage * model.weights.size) * jnp.sum(jnp.log(unit))
    return numerics.restate(found, model, offset)
