"""EM for the autoregressive HMM, and its start. Each state is a weighted regression."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxssm import numerics
from jaxssm.hmm._autoregressive import AutoregressiveHMM, error_log_densities, lagged
from jaxssm.hmm._counts import expected_uses, normalized
from jaxssm.hmm._data import Standardized, cluster, floored, from_roots, sticky, to_roots

Weights = Float[Array, "states features ins"]
Point = tuple[Array, Array, Weights, Array]  # the chain's two, the weights, and the noises

_WINDOW = 16  # steps, over which the start compares dynamics


class _Rows(NamedTuple):
    ins: Float[Array, "rows ins"]  # the past, and a one
    outs: Float[Array, "rows features"]
    counted: Bool[Array, "sequences steps"]

    @classmethod
    def of(cls, data: Standardized, order: int) -> Self:
        sequences = data.rows.reshape(*data.mask.shape, -1)
        past, counted = jax.vmap(lambda y, mask: lagged(y, mask, order))(sequences, data.mask)
        return cls(_with_one(past.reshape(len(data.rows), -1)), data.rows, counted)

    def errors(self, weights: Weights) -> Float[Array, "rows states features"]:
        return self.outs[:, None] - jnp.einsum("sfi,ti->tsf", weights, self.ins)

    def regress(self, uses: Array, weights: Weights, covs: Array) -> tuple[Weights, Array]:
        """A step from `weights`, since sums of errors keep more digits than sums of outputs."""

        def one(use: Array, errors: Array, cov: Array) -> tuple[Array, Array]:
            weighted, count = self.ins.T * use[None], use.sum()
            visited = count > jnp.finfo(count.dtype).tiny ** 0.25
            change = numerics.psd_solve(weighted @ self.ins, weighted @ errors).T * visited
            errors -= self.ins @ change.T
            scatter = use @ errors**2 if cov.ndim == 1 else errors.T * use[None] @ errors
            return change, jnp.where(visited, scatter / jnp.where(visited, count, 1), cov)

        change, covs = jax.vmap(one, (1, 1, 0))(uses, self.errors(weights), covs)
        return weights + change, floored(covs, covs.ndim == 2)


def _with_one(past: Array) -> Array:
    return jnp.pad(past, ((0, 0), (0, 1)), constant_values=1)


def _rescale(model: AutoregressiveHMM, factor: Array, shift: Array) -> AutoregressiveHMM:
    """The same model for factor · y + shift."""
    coefficients = model.coefficients * jnp.outer(factor, 1 / factor)[None, None]
    offsets = model.offsets * factor[None] + shift[None] - coefficients.sum(axis=1) @ shift
    covs = model.covs * (factor**2 if model.covs.ndim == 2 else jnp.outer(factor, factor))[None]
    return AutoregressiveHMM(model.initial, model.transition, coefficients, offsets, covs)


def _model(initial: Array, transition: Array, weights: Weights, covs: Array) -> AutoregressiveHMM:
    states, features, _ = weights.shape
    coefficients = weights[..., :-1].reshape(states, features, -1, features).swapaxes(1, 2)
    return AutoregressiveHMM(initial, transition, coefficients, weights[..., -1], covs)


def _to_point(initial: Array, transition: Array, weights: Weights, covs: Array) -> Point:
    covs = jnp.log(covs) if covs.ndim == 2 else jax.vmap(numerics.to_log_cholesky)(covs)
    return to_roots(initial), to_roots(transition), weights, covs


def _from_point(initial: Array, transition: Array, weights: Weights, covs: Array) -> Point:
    covs = jnp.exp(covs) if covs.ndim == 2 else jax.vmap(numerics.from_log_cholesky)(covs)
    return from_roots(initial), from_roots(transition), weights, floored(covs, covs.ndim == 2)


def start(
    key: PRNGKeyArray, data: Standardized, states: int, order: int, diagonal: bool
) -> AutoregressiveHMM:
    """k-means groups the steps by how one common autoregression errs around them."""
    rows, features = _Rows.of(data, order), data.rows.shape[1]
    counted = rows.counted.reshape(-1, 1).astype(rows.outs.dtype)
    unit = jnp.ones(features, counted.dtype) if diagonal else jnp.eye(features, dtype=counted.dtype)
    zero = jnp.zeros((1, features, rows.ins.shape[1]), counted.dtype)
    weights, covs = rows.regress(counted, zero, unit[None])
    errors = rows.errors(weights) * counted[..., None]
    past = rows.ins[:, :-1].reshape(len(errors), order, features)
    signs = jnp.concatenate([errors * past, errors, jnp.abs(errors)], axis=1).reshape(len(past), -1)
    window = jnp.ones(min(_WINDOW, len(signs)), signs.dtype)
    signs = jax.vmap(lambda row: jnp.convolve(row, window, "same"), 1, 1)(signs)
    members = cluster(
        key, Standardized.of(signs, rows.counted.ravel()).rows, counted[:, 0], states
    )[1]
    # Every state sees a little of every step, so that none starts from too few.
    uses = members + 0.01 * counted
    weights, covs = rows.regress(uses, weights.repeat(states, 0), covs.repeat(states, 0))
    return _rescale(_model(*sticky(states, uses.dtype), weights, covs), data.unit, data.center)


def fit(
    model: AutoregressiveHMM,
    data: Standardized,
    prior: tuple[Array, Array],
    shrinkage: numerics.Scalar,
    tolerance: numerics.Scalar,
    parallel: bool,
    **options: Any,
) -> numerics.Fit[AutoregressiveHMM]:
    states, order, features, _ = model.coefficients.shape
    model, rows = _rescale(model, 1 / data.unit, -data.center / data.unit), _Rows.of(data, order)
    real, steps = len(rows.outs), jnp.sum(rows.counted, dtype=rows.outs.dtype)

    # These few rows have the moments of independent draws from the prior.
    mean, variance = (jnp.tile(part, order + 1) for part in prior)
    reach = jnp.diag(jnp.sqrt(len(mean) * variance))
    drawn = mean[None] + jnp.concatenate([reach, -reach])
    imagined = jnp.full((len(drawn), states), shrinkage / len(drawn), drawn.dtype)
    ins, outs = _with_one(drawn[:, features:]), drawn[:, :features]
    rows = _Rows(jnp.vstack([rows.ins, ins]), jnp.vstack([rows.outs, outs]), rows.counted)

    def step(point: Point) -> tuple[Array, Point]:
        initial, transition, weights, covs = _from_point(*point)
        scores = error_log_densities(rows.errors(weights), covs)
        chain = initial, transition, scores[:real], rows.counted, parallel
        value, starts, moves, uses = expected_uses(*chain)
        updated = normalized(starts, initial), normalized(moves, transition)
        regressed = rows.regress(jnp.vstack([uses, imagined]), weights, covs)
        return value + jnp.vdot(imagined, scores[real:]), _to_point(*updated, *regressed)

    weights = model.coefficients.swapaxes(1, 2).reshape(states, features, -1)
    weights = jnp.concatenate([weights, model.offsets[..., None]], axis=2)
    first = _to_point(model.initial, model.transition, weights, model.covs)
    found = numerics.iterate(step, first, tolerance=tolerance * steps, terms=steps, **options)
    model = _rescale(_model(*_from_point(*found.params)), data.unit, data.center)
    return numerics.restate(found, model, -(steps + shrinkage * states) * jnp.log(data.unit).sum())
