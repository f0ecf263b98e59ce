"""One step of variational EM, in coordinates where every point is a valid model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxssm import lgssm, numerics
from jaxssm.factorial import _dynamics, _mixing
from jaxssm.factorial._model import FLGSSM, assemble, penalty
from jaxssm.factorial._prior import Prior, diagonal
from jaxssm.factorial._regression import Sums, Weights, expected_fit

Pieces = Float[Array, "pieces steps channels"]
Length = Int[ArrayLike, ""] | None
Coordinates = tuple[Weights, Weights]

# Each scatter gets this many rounding errors of extra variance, and the objective pays for them.
# That keeps the noise of a flat channel or a pure sinusoid from collapsing, and EM monotone.
_ROUNDINGS = 200
_DAMPING = 1e-2  # Two sources with the same dynamics could otherwise be exchanged at no cost.


class Data(NamedTuple):
    pieces: Pieces  # zero where they are padding
    length: Int[Array, ""] | None
    real: Float[Array, " pieces"]  # zero for a piece that is all padding, else one
    power: Float[Array, "channels channels"]  # Σ y·yᵀ

    @classmethod
    def of(cls, pieces: Pieces, length: Int[Array, ""] | None = None) -> "Data":
        real = jnp.ones(len(pieces), pieces.dtype)
        if length is not None:
            pieces = jnp.where(jnp.arange(pieces.shape[1])[None, :, None] < length, pieces, 0)
            real = jnp.any(pieces != 0, axis=(1, 2)).astype(pieces.dtype)
        return cls(pieces, length, real, jnp.einsum("ptv,ptw->vw", pieces, pieces))

    @property
    def steps(self) -> Float[Array, ""]:
        steps = self.pieces.shape[1] if self.length is None else self.length
        return jnp.asarray(steps, self.pieces.dtype)

    @property
    def samples(self) -> Float[Array, ""]:
        return self.steps * jnp.sum(self.real)

    @property
    def entries(self) -> Float[Array, ""]:
        return self.samples * len(self.power)


def as_data(
    y: ArrayLike, length: Length, channels: int | None = None
) -> tuple[Pieces, Int[Array, ""] | None]:
    """Checked, and with a leading axis of pieces."""
    pieces = numerics.as_sequences(y, channels).reshape(-1, *np.shape(y)[-2:])
    if length is None:
        return pieces, None
    whole = np.shape(length) == () and jnp.issubdtype(jnp.result_type(length), jnp.integer)
    if not whole or (numerics.is_concrete(length) and not 2 <= int(length) <= pieces.shape[1]):  # type: ignore[arg-type]
        raise ValueError(
            f"length must be one whole number from 2 to y's {pieces.shape[1]} steps, got {length}."
        )
    return pieces, jnp.asarray(length, jnp.int32)


def engine(dtype: jnp.dtype) -> lgssm.Method:
    return "cyclic" if dtype == jnp.float64 else "sqrt"


def to_coordinates(mixing: Weights, dynamics: Weights) -> Coordinates:
    def free(weights: Weights) -> Weights:
        mean, noise_cov, precision, moment = weights
        # Two sources that have become one signal would make the moment singular.
        moment += jnp.diag(jnp.diag(moment)) * _ROUNDINGS * jnp.finfo(mean.dtype).eps
        noise_cov, moment = numerics.to_log_cholesky(noise_cov), numerics.to_log_cholesky(moment)
        return Weights(mean, noise_cov, jnp.log(precision), moment)

    return free(mixing), jax.vmap(free)(dynamics)


def from_coordinates(prior: Prior, coordinates: Coordinates) -> FLGSSM:
    def natural(free: Weights) -> Weights:
        limit = -jnp.log(jnp.finfo(free.mean.dtype).eps)
        precision = jnp.exp(jnp.minimum(free.precision, limit))
        moment = numerics.from_log_cholesky(free.moment)
        return Weights(free.mean, numerics.from_log_cholesky(free.noise_cov), precision, moment)

    return assemble(prior, natural(coordinates[0]), jax.vmap(natural)(coordinates[1]))


def _floors(prior: Prior, data: Data) -> tuple[Array, Array]:
    """What is added to the diagonal of each scatter."""
    rounding = _ROUNDINGS * jnp.finfo(data.power.dtype).eps
    power = jnp.diag(data.power)
    live = (prior.real & prior.active[:, None]).astype(power.dtype)
    return rounding * jnp.where(power > 0, power, jnp.max(power)), rounding * data.samples * live


def objective(
    model: FLGSSM, data: Data, log_normalizer: Array, share: Array | float = 1.0
) -> Array:
    def cost(floor: Array, noise_cov: Array) -> Array:
        return jnp.sum(numerics.whitener(noise_cov)[0] ** 2 @ floor) / 2

    sensors, states = _floors(model._prior, data)
    sources = jnp.sum(jax.vmap(cost)(states, model._dynamics.noise_cov))
    return log_normalizer - penalty(model, share) - (cost(sensors, model.noise_cov) + sources)


def expect(model: FLGSSM, data: Data, share: Array | float = 1.0) -> tuple[Array, Sums, Sums]:
    """The E-step: the objective, and the sums for the mixing and for the dynamics."""
    prior, chain, readout = model._prior, model.to_lgssm(fluctuations=True), model.projection

    def one(y: Array) -> tuple[Array, ...]:
        found = lgssm.expected_statistics(chain, y, method=engine(y.dtype), length=data.length)
        moments = found.second_moment, found.cross_moment, found.initial_moment, found.final_moment
        return found.log_likelihood, y.T @ found.means, *moments

    log_normalizer, seen, second, cross, initial, final = (
        one(data.pieces[0])
        if len(data.pieces) == 1
        else (jnp.tensordot(data.real, part, 1) for part in jax.vmap(one)(data.pieces))
    )
    sensors, states = _floors(prior, data)
    power = data.power + jnp.diag(sensors)
    mixing = Sums(data.samples, readout @ second @ readout.T, seen @ readout.T, power)
    dynamics = Sums(
        jnp.full(len(readout), data.samples - jnp.sum(data.real)),
        prior.blocks(second - final),
        prior.blocks(cross.T),
        prior.blocks(second - initial) + diagonal(states),
    )
    return objective(model, data, log_normalizer, share), mixing, dynamics


def update(model: FLGSSM, mixing: Sums, dynamics: Sums) -> Coordinates:
    """The M-step."""
    patterns = _mixing.update(model._prior, model._mixing, mixing)
    return to_coordinates(patterns, _dynamics.update(model._prior, model._dynamics, dynamics))


def step(
    prior: Prior, data: Data, at: Coordinates, total: numerics.Total | None = None
) -> tuple[Array, Coordinates, numerics.Slope]:
    """The objective, the EM update, and the objective's gradient.

    `total` sums over the subjects that share the dynamics, if any do.
    """

    def build(at: Coordinates) -> FLGSSM:
        model = from_coordinates(prior, at)
        spreads = lax.stop_gradient((model._mixing_spread, model._dynamics_spread))
        return FLGSSM(prior, model._mixing, model._dynamics, *spreads)

    model, pull_back = jax.vjp(build, at)
    share = 1.0 if total is None else 1 / total(jnp.ones_like(data.steps))
    value, mixing, dynamics = expect(model, data, share)

    # Fisher's identity: the objective has the gradient of its expectation under the present q(h).
    def expected(model: FLGSSM) -> Array:
        sources = jax.vmap(expected_fit)(model._dynamics, dynamics, model._dynamics_spread)
        sensors = expected_fit(model._mixing, mixing, model._mixing_spread)
        return sensors + jnp.sum(sources) - penalty(model, share)

    (gradient,) = pull_back(jax.grad(expected, allow_int=True)(model))
    boost = optax.tree.zeros_like(gradient)
    if not prior.known_mixing:
        exchange = _exchange(model, dynamics, gradient[0].mean)
        if total is None:  # A source's own scale is then free, as its state noise can follow.
            exchange -= jnp.diag(jnp.diag(exchange))
        boost = boost[0]._replace(mean=-model.mixing @ exchange), boost[1]
    value, pooled = jax.tree.map(total or (lambda own: own), (value, dynamics))
    return value, update(model, mixing, pooled), numerics.Slope(gradient, boost)


def _exchange(model: FLGSSM, sums: Sums, gradient: Array) -> Float[Array, "sources sources"]:
    """The Newton step E of s → s + E·s, W → W - W·E, which leaves the fit to the data as it is.

    Where the noise is low, EM cannot pass signal from one source to another: the data pin W given
    the states, and the states given W. Moved together, they meet only the dynamics' resistance,
    and that couples E[c, j] with E[j, c] alone. `gradient` is the objective's, by W.
    """
    prior, (transition, noise_cov, _, _) = model._prior, model._dynamics
    live = prior.real & prior.active[:, None]
    white = jax.vmap(numerics.whitener)(noise_cov)[0] * live[:, None, :]
    noise_cov = noise_cov * live[:, None, :] * sums.samples[:, None, None]
    gap = transition[:, None] - transition[None]
    strain = noise_cov[None] + gap @ sums.ins[None] @ gap.mT
    stiffness = jnp.einsum("cab,cjab->cj", white.mT @ white, strain) * (1 + _DAMPING) + 1
    stiffness += jnp.outer(jnp.sum(model.mixing**2, axis=0), model.mixing_precision)
    coupling = sums.samples[:, None] * jnp.sum(live[:, None] & live[None], axis=-1, dtype=gap.dtype)
    pull = -model.mixing.T @ gradient
    return (stiffness.T * pull - coupling * pull.T) / (stiffness * stiffness.T - coupling**2)
