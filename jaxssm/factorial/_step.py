"""One step of variational EM, in coordinates where every point is a valid model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxssm import lgssm
from jaxssm.factorial import _dynamics, _mixing
from jaxssm.factorial._model import FLGSSM, assemble, penalty
from jaxssm.factorial._prior import Prior, diagonal
from jaxssm.factorial._regression import Sums, Weights, expected_fit
from jaxssm.numerics import Slope, from_log_cholesky, to_log_cholesky, whitener

Pieces = Float[Array, "pieces steps channels"]
Coordinates = tuple[Weights, Weights]

# Each scatter gets this many rounding errors of extra variance, and the objective pays for them.
# That keeps the noise of a flat channel or a pure sinusoid from collapsing, and EM monotone.
_ROUNDINGS = 200
_DAMPING = 1e-2  # Two sources with the same dynamics could otherwise be exchanged at no cost.


class Data(NamedTuple):
    pieces: Pieces
    power: Float[Array, "channels channels"]  # Σ y·yᵀ

    @classmethod
    def of(cls, pieces: Pieces) -> "Data":
        return cls(pieces, jnp.einsum("ptv,ptw->vw", pieces, pieces))


def engine(dtype: jnp.dtype) -> lgssm.Method:
    return "cyclic" if dtype == jnp.float64 else "sqrt"


def to_coordinates(mixing: Weights, dynamics: Weights) -> Coordinates:
    def free(weights: Weights) -> Weights:
        mean, noise_cov, precision, moment = weights
        # Two sources that have become one signal would make the moment singular.
        moment += jnp.diag(jnp.diag(moment)) * _ROUNDINGS * jnp.finfo(mean.dtype).eps
        return Weights(
            mean, to_log_cholesky(noise_cov), jnp.log(precision), to_log_cholesky(moment)
        )

    return free(mixing), jax.vmap(free)(dynamics)


def from_coordinates(prior: Prior, coordinates: Coordinates) -> FLGSSM:
    def natural(free: Weights) -> Weights:
        limit = -jnp.log(jnp.finfo(free.mean.dtype).eps)
        precision = jnp.exp(jnp.minimum(free.precision, limit))
        moment = from_log_cholesky(lax.stop_gradient(free.moment))
        return Weights(free.mean, from_log_cholesky(free.noise_cov), precision, moment)

    return assemble(prior, natural(coordinates[0]), jax.vmap(natural)(coordinates[1]))


def _floors(prior: Prior, data: Data) -> tuple[Array, Array]:
    """What is added to the diagonal of each scatter."""
    pieces, steps, _ = data.pieces.shape
    rounding = _ROUNDINGS * jnp.finfo(data.power.dtype).eps
    power = jnp.diag(data.power)
    live = (prior.real & prior.active[:, None]).astype(power.dtype)
    return rounding * jnp.where(power > 0, power, jnp.max(power)), rounding * pieces * steps * live


def objective(model: FLGSSM, data: Data, log_normaliser: Array) -> Array:
    def cost(floor: Array, noise_cov: Array) -> Array:
        return jnp.sum(whitener(noise_cov)[0] ** 2 @ floor) / 2

    sensors, states = _floors(model._prior, data)
    floors = cost(sensors, model.noise_cov) + jnp.sum(
        jax.vmap(cost)(states, model._dynamics.noise_cov)
    )
    return log_normaliser - penalty(model) - floors


def expect(model: FLGSSM, data: Data) -> tuple[Array, Sums, Sums]:
    """The E-step: the objective, and the sums for the mixing and for the dynamics."""
    prior, chain, readout = model._prior, model.to_lgssm(fluctuations=True), model.projection
    (pieces, steps, _), dtype = data.pieces.shape, data.pieces.dtype

    def one(y: Array) -> tuple[Array, ...]:
        found = lgssm.expected_statistics(chain, y, method=engine(dtype))
        moments = found.second_moment, found.cross_moment, found.initial_moment, found.final_moment
        return found.log_likelihood, y.T @ found.means, *moments

    log_normaliser, seen, second, cross, initial, final = (
        one(data.pieces[0])
        if pieces == 1
        else (jnp.sum(part, axis=0) for part in jax.vmap(one)(data.pieces))
    )
    sensors, states = _floors(prior, data)
    mixing = Sums(
        jnp.array(pieces * steps, dtype),
        readout @ second @ readout.T,
        seen @ readout.T,
        data.power + jnp.diag(sensors),
    )
    dynamics = Sums(
        jnp.full(len(readout), pieces * (steps - 1), dtype),
        prior.blocks(second - final),
        prior.blocks(cross.T),
        prior.blocks(second - initial) + diagonal(states),
    )
    return objective(model, data, log_normaliser), mixing, dynamics


def step(prior: Prior, data: Data, at: Coordinates) -> tuple[Array, Coordinates, Slope]:
    """The objective, the EM update, and the objective's gradient."""
    model, pull_back = jax.vjp(lambda at: from_coordinates(prior, at), at)
    value, mixing, dynamics = expect(model, data)

    # Fisher's identity: the objective has the gradient of its expectation under the present q(h).
    def expected(model: FLGSSM) -> Array:
        sources = jax.vmap(expected_fit)(model._dynamics, dynamics, model._dynamics_spread)
        sensors = expected_fit(model._mixing, mixing, model._mixing_spread)
        return sensors + jnp.sum(sources) - penalty(model)

    (gradient,) = pull_back(jax.grad(expected, allow_int=True)(model))
    updated = to_coordinates(
        _mixing.update(prior, model._mixing, mixing),
        _dynamics.update(prior, model._dynamics, dynamics),
    )
    boost = jax.tree.map(jnp.zeros_like, gradient)
    if not prior.known_mixing:
        exchange = _exchange(model, dynamics, gradient[0].mean)
        boost = boost[0]._replace(mean=-model.mixing @ exchange), boost[1]
    return value, updated, Slope(gradient, boost)


def _exchange(model: FLGSSM, sums: Sums, gradient: Array) -> Float[Array, "sources sources"]:
    """The Newton step E of s → s + E·s, W → W - W·E, which leaves the fit to the data as it is.

    Where the noise is low, EM cannot pass signal from one source to another: the data pin W given
    the states, and the states given W. Moved together, they meet only the dynamics' resistance,
    and that couples E[c, j] with E[j, c] alone. `gradient` is the objective's, by W.
    """
    prior, (transition, noise_cov, _, _) = model._prior, model._dynamics
    live = prior.real & prior.active[:, None]
    white = jax.vmap(whitener)(noise_cov)[0] * live[:, None, :]
    noise_cov = noise_cov * live[:, None, :] * sums.samples[:, None, None]
    gap = transition[:, None] - transition[None]
    strain = noise_cov[None] + gap @ sums.ins[None] @ gap.mT
    stiffness = jnp.einsum("cab,cjab->cj", white.mT @ white, strain) * (1 + _DAMPING) + 1
    stiffness += jnp.outer(jnp.sum(model.mixing**2, axis=0), model.mixing_precision)
    coupling = sums.samples[:, None] * jnp.sum(live[:, None] & live[None], axis=-1, dtype=gap.dtype)
    pull = -model.mixing.T @ gradient
    step = (stiffness.T * pull - coupling * pull.T) / (stiffness * stiffness.T - coupling**2)
    return step - jnp.diag(jnp.diag(step))
