"""One step of variational EM, in coordinates where every point is a valid model."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm import lgssm, numerics
from jaxssm.factorial import _dynamics, _mixing
from jaxssm.factorial._model import FLGSSM, assemble, penalty
from jaxssm.factorial._prior import Blocks, Prior, diagonal
from jaxssm.factorial._regression import Sums, Weights, expected_fit

Pieces = Float[Array, "pieces steps channels"]
Length = Int[ArrayLike, ""] | None
Coordinates = tuple[Weights, Weights]

# Each scatter gets this many rounding errors of extra variance, and the objective pays for them.
# That keeps the noise of a flat channel or a pure sinusoid from collapsing, and EM monotone.
_ROUNDINGS = 200
# Float32 gets little more than float64, or the noise of raw EEG would be buried under its drift.
_SINGLE_FLOOR = 1e-12
# But no direction may be quieter than this share of its channels' steps, nor any noise flatter
# than its factorisation can tell.
_QUIETEST, _FLATTEST = 2e-5, 2e-6
_DAMPING = 1e-2  # Two sources with the same dynamics could otherwise be exchanged at no cost.


class Data(NamedTuple):
    pieces: Pieces  # zero where they are padding
    length: Int[Array, ""] | None
    real: Float[Array, " pieces"]  # zero for a piece that is all padding, else one
    floor: Float[Array, "channels channels"]  # what is added to the sensors' scatter

    @classmethod
    def of(cls, pieces: Pieces, length: Int[Array, ""] | None = None) -> "Data":
        real = jnp.ones(len(pieces), pieces.dtype)
        if length is not None:
            pieces = jnp.where(jnp.arange(pieces.shape[1])[None, :, None] < length, pieces, 0)
            real = jnp.any(pieces != 0, axis=(1, 2)).astype(pieces.dtype)
        return cls(pieces, length, real, _sensor_floor(pieces))

    @property
    def steps(self) -> Float[Array, ""]:
        steps = self.pieces.shape[1] if self.length is None else self.length
        return jnp.asarray(steps, self.pieces.dtype)

    @property
    def samples(self) -> Float[Array, ""]:
        return self.steps * jnp.sum(self.real)

    @property
    def entries(self) -> Float[Array, ""]:
        return self.samples * len(self.floor)


def _rounding(dtype: jnp.dtype) -> float:
    return _SINGLE_FLOOR if dtype == jnp.float32 else _ROUNDINGS * float(np.finfo(dtype).eps)


def _sensor_floor(pieces: Pieces) -> Float[Array, "channels channels"]:
    def positive(power: Array) -> Array:
        return jnp.where(power > 0, power, jnp.max(power))

    floor = jnp.diag(_rounding(pieces.dtype) * positive(jnp.sum(pieces**2, axis=(0, 1))))
    if pieces.dtype == jnp.float64:
        return floor
    steps = lax.stop_gradient(jnp.diff(pieces, axis=1))
    scatter = jnp.einsum("ptv,ptw->vw", steps, steps)
    least = _QUIETEST * positive(jnp.diag(scatter))
    return floor + (numerics.floor_eigenvalues(scatter, least) - numerics.symmetrize(scatter))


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
    return "cyclic" if dtype == jnp.float64 else "auto"


def to_coordinates(mixing: Weights, dynamics: Weights) -> Coordinates:
    def free(weights: Weights) -> Weights:
        mean, noise_cov, precision, moment = weights
        # Two sources that have become one signal would make the moment singular.
        moment += jnp.diag(jnp.diag(moment)) * _ROUNDINGS * jnp.finfo(mean.dtype).eps
        if mean.dtype == jnp.float32:
            floor = _FLATTEST * jnp.abs(jnp.diag(noise_cov)) + _SINGLE_FLOOR
            noise_cov = numerics.floor_eigenvalues(noise_cov, floor)
        noise_cov, moment = numerics.to_log_cholesky(noise_cov), numerics.to_log_cholesky(moment)
        return Weights(mean, noise_cov, jnp.log(precision), moment)

    return free(mixing), jax.vmap(free)(dynamics)


@eqx.filter_jit
def from_coordinates(prior: Prior, coordinates: Coordinates) -> FLGSSM:
    def natural(free: Weights) -> Weights:
        limit = -jnp.log(jnp.finfo(free.mean.dtype).eps)
        precision = jnp.exp(jnp.minimum(free.precision, limit))
        moment = numerics.from_log_cholesky(free.moment)
        return Weights(free.mean, numerics.from_log_cholesky(free.noise_cov), precision, moment)

    return assemble(prior, natural(coordinates[0]), jax.vmap(natural)(coordinates[1]))


def _state_floors(prior: Prior, data: Data) -> Blocks:
    live = (prior.real & prior.active[:, None]).astype(data.floor.dtype)
    return diagonal(_rounding(live.dtype) * data.samples * live)


def objective(
    model: FLGSSM, data: Data, log_normalizer: Array, share: Array | float = 1.0
) -> Array:
    def cost(floor: Array, noise_cov: Array) -> Array:
        white = numerics.whitener(noise_cov)[0]
        return jnp.vdot(white @ floor, white) / 2

    sensors, states = data.floor, _state_floors(model._prior, data)
    sources = jnp.sum(jax.vmap(cost)(states, model._dynamics.noise_cov))
    return log_normalizer - penalty(model, share) - (cost(sensors, model.noise_cov) + sources)


@eqx.filter_jit
def expect(model: FLGSSM, data: Data, share: Array | float = 1.0) -> tuple[Array, Sums, Sums]:
    """The E-step: the objective, and the sums for the mixing and for the dynamics."""
    prior, chain, readout = model._prior, model.to_lgssm(fluctuations=True), model.projection

    def one(y: Array) -> tuple:
        return lgssm.regressions(chain, y, data.length)

    log_normalizer, moves, seen = (
        one(data.pieces[0])
        if len(data.pieces) == 1
        else jax.tree.map(lambda x: jnp.tensordot(data.real, x, 1), jax.vmap(one)(data.pieces))
    )
    sums = readout @ seen.ins @ readout.T, seen.cross @ readout.T, seen.outs + data.floor
    mixing = Sums(data.samples, *sums, model.mixing)
    ins, cross, outs = map(prior.blocks, moves)
    links = jnp.full(len(readout), data.samples - jnp.sum(data.real))
    dynamics = Sums(links, ins, cross, outs + _state_floors(prior, data), model.transitions)
    return objective(model, data, log_normalizer, share), mixing, dynamics


@eqx.filter_jit
def update(model: FLGSSM, mixing: Sums, dynamics: Sums) -> Coordinates:
    """The M-step."""
    patterns = _mixing.update(model._prior, model._mixing, mixing)
    return to_coordinates(patterns, _dynamics.update(model._prior, model._dynamics, dynamics))


def step(
    prior: Prior,
    data: Data,
    at: Coordinates,
    total: numerics.Total | None = None,
    rescale: bool | Bool[Array, ""] = False,
) -> tuple[Array, Coordinates, numerics.Slope]:
    """The objective, the EM update, and the objective's gradient.

    `total` sums over the subjects that share the dynamics, if any do. `rescale` hastens the
    sources' scales, which change next to nothing but must settle before there is a derivative.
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
        if rescale is not False:
            further = optax.tree.add(boost, _rescaling(model, data, at, gradient))
            boost = optax.tree.where(rescale, further, boost)
    value, pooled = jax.tree.map(total or (lambda own: own), (value, dynamics[:-1]))
    pooled = Sums(*pooled, dynamics.about)  # type: ignore[call-arg]
    return value, update(model, mixing, pooled), numerics.Slope(gradient, boost)


def _rescaling(model: FLGSSM, data: Data, at: Coordinates, gradient: Coordinates) -> Coordinates:
    """The Newton step of W → W·c, h → h / c, which only h[0]'s prior and a held β resist."""
    prior = model._prior
    live = (prior.real & prior.active[:, None]).astype(data.floor.dtype)

    def along(logs: Float[Array, " sources"]) -> Coordinates:
        moment = jnp.tril(at[0].moment, -1) * (logs[None] - logs[:, None]) - jnp.diag(logs)
        states, still = diagonal(-logs[:, None] * live), optax.tree.zeros_like(at)
        mixing = Weights(model.mixing * logs[None], still[0].noise_cov, -2 * logs, moment)
        return mixing, still[1]._replace(noise_cov=states, moment=states)

    firsts = jnp.sum(data.real) * jnp.sum(live, axis=1)
    held = prior.mixing_precision * jnp.sum(model.mixing**2, axis=0)
    (pull,) = jax.linear_transpose(along, held)(gradient)
    return along(jnp.where(prior.active, pull / (2 * (firsts + held) + 1), 0))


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
