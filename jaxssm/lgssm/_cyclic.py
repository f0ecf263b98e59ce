"""The method "cyclic": the posterior over all states as one block-tridiagonal system J·h = b."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm import _reduction, _runs
from jaxssm.lgssm._model import LGSSM, Statistics
from jaxssm.lgssm._problem import Problem, following, statistics
from jaxssm.lgssm._runs import Room, Runs
from jaxssm.numerics import LOG_2PI, full_precision, invert, whitener

# Rounding costs about eps times this many nats a step, at worst.
_MAX_STIFFNESS = 1e10
# The same ratio with a state's variance given distant neighbours. Its square is about J's condition
# number, so this leaves three digits in float32, and six in float64.
_MAX_REACH = {4: 128, 8: 1e5}  # by the bytes in a number


class _Sensors(NamedTuple):
    """What a step's observed channels add."""

    precision: Float[Array, "channels channels"]
    lift: Float[Array, "channels states"]
    local: Float[Array, "states states"]
    constant: Float[Array, ""]  # of −2·log p(y[t] | h[t])


class _System(NamedTuple):
    chain: _reduction.Chain
    transition_precision: Float[Array, "states states"]
    sensors: _Sensors  # with gaps, one for each pattern
    log_dets: tuple[Array, Array]


class Expectation(NamedTuple):
    statistics: Statistics
    # Of any problem, under this posterior. By Fisher's identity it has the likelihood's gradient.
    expected_log_joint: Callable[[Problem], Array]
    trusted: Bool[Array, ""]


def _sensors(model: LGSSM, seen: Array | np.ndarray) -> _Sensors:
    both, dtype = seen[:, None] & seen[None], model.emission.dtype
    noise = jnp.where(both, model.emission_cov, np.eye(len(seen), dtype=dtype))
    precision, log_det = invert(noise)
    precision = jnp.where(both, precision, 0)
    lift = precision @ model.emission
    local = model.emission.T @ lift
    if model.emission_fluctuation is not None:
        local += jnp.where(seen.any(), model.emission_fluctuation, 0)
    return _Sensors(precision, lift, local, log_det + LOG_2PI * seen.sum().astype(dtype))


def _system(model: LGSSM, runs: Runs | None = None) -> _System:
    states, whole = len(model.initial_mean), np.ones(len(model.emission), bool)
    initial, initial_log_det = invert(model.initial_cov)
    transition, transition_log_det = invert(model.transition_cov)
    for_each = jax.vmap(_sensors, (None, 0))
    sensors = for_each(model, runs.patterns) if runs else _sensors(model, whole)
    difference = jnp.hstack([-model.transition, jnp.eye(states, dtype=initial.dtype)])
    link = difference.T @ (transition @ difference)
    if model.transition_fluctuation is not None:
        link += jnp.pad(model.transition_fluctuation, (0, states))
    chain = _reduction.Chain(sensors.local, link, initial)
    return _System(chain, transition, sensors, (initial_log_det, transition_log_det))


def _stiffness(chain: _reduction.Chain) -> Float[Array, " states"]:
    states = len(chain.first)
    local = jnp.diagonal(chain.local, axis1=-2, axis2=-1).reshape(-1, states).max(axis=0)
    return local + jnp.diag(chain.link).reshape(2, states).sum(axis=0)


def is_invertible(model: LGSSM) -> Bool[Array, ""]:
    """Whether J exists, and a state's prior spread is not lost to rounding in it, in float64."""
    chain = _system(model).chain
    spread = jnp.sum(whitener(chain.first + chain.local)[0] ** 2, axis=0)
    return jnp.all(_stiffness(chain) * spread < _MAX_STIFFNESS)


def is_trusted(problem: Problem, factors: _reduction.Factors | None = None) -> Bool[Array, ""]:
    """Whether a problem without gaps can be solved in its own floating type."""
    if problem.y.dtype == jnp.float64:
        return is_invertible(problem.model)
    chain, states = _system(problem.model).chain, len(problem.model.initial_mean)
    if factors is None:
        factors = _reduction.factorize(chain, len(problem.y), problem.length)[1]
    spread = jnp.diagonal(factors[..., -states:], axis1=1, axis2=2)
    return jnp.all(_stiffness(chain)[None] * spread < _MAX_REACH[4])


def _pull(problem: Problem, system: _System) -> Float[Array, "steps states"]:
    """What the offsets of the transitions add to b."""
    assert problem.drift is not None
    time = jnp.arange(len(problem.y))[:, None]
    pull = jnp.where((time > 0) & (time < problem.length), problem.drift, 0)
    pull = pull @ system.transition_precision
    return pull - following(pull) @ problem.model.transition


def _whole(problem: Problem) -> tuple[Array, Array, _reduction.Covariances, Array]:
    """The posterior's means, log|J|, summed covariances, and whether they can be trusted."""
    model, y, length = problem.model, problem.y, problem.length
    system = _system(model)
    log_det, factors = _reduction.factorize(system.chain, len(y), length)
    inputs, lift = y, system.sensors.lift
    if problem.drift is not None or len(lift) > len(model.initial_mean):
        inputs, lift = y @ lift, jnp.eye(len(model.initial_mean), dtype=y.dtype)
    if problem.drift is not None:
        inputs += _pull(problem, system)
    start = system.chain.first @ model.initial_mean
    means = _reduction.solve(system.chain, factors, inputs, lift, start, length)
    covs = _reduction.covariances(factors, len(y), length)
    return means, log_det, covs, is_trusted(problem, factors)


def _gapped(problem: Problem, runs: Runs, room: Room) -> tuple:
    """The same with a mask."""
    system = _system(problem.model, runs)
    start = system.chain.first @ problem.model.initial_mean
    lifted = jnp.einsum("tc,pcs->tps", problem.y, system.sensors.lift)
    terms = (jnp.where(runs.kinds[:, None] == n, lifted[:, n], 0) for n in range(room.patterns))
    rhs = sum(terms, jnp.pad(start[None], ((0, len(lifted) - 1), (0, 0))))
    rhs = rhs if problem.drift is None else rhs + _pull(problem, system)
    means, log_det, covs, spread = _runs.posterior(system.chain, rhs, runs, problem.length, room)
    sound = jnp.all(_stiffness(system.chain) * spread < _MAX_REACH[rhs.dtype.itemsize])
    return means, log_det, covs, runs.fits & sound & jnp.isfinite(log_det)


def _residuals(outs: Array, ins: Array, weights: Array, counted: Array | bool) -> Array:
    return jnp.where(counted, outs - ins @ weights.T, 0)


@jax.custom_jvp
def _scatter(outs: Array, ins: Array, weights: Array, counted: Array | bool) -> Array:
    residuals = _residuals(outs, ins, weights, counted)
    return residuals.T @ residuals


@_scatter.defjvp
@full_precision
def _scatter_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Summing over time first spares the reverse pass three arrays as long as the data.
    (_, ins, weights, _), (d_outs, d_ins, d_weights, _) = primals, tangents
    residuals = _residuals(*primals).T
    half = residuals @ d_outs - (residuals @ ins) @ d_weights.T - (residuals @ d_ins) @ weights.T
    return _scatter(*primals), half + half.T


def _log_joint(problem: Problem, path: Array, runs: Runs | None = None) -> Array:
    """log p(y, path), but for the states' 2π.

    It is summed from residuals: bᵀ·J⁻¹·b - yᵀ·R⁻¹·y cancels at a high signal-to-noise ratio.
    """
    model, system = problem.model, _system(problem.model, runs)
    length = jnp.asarray(problem.length, path.dtype)
    start = path[0] - model.initial_mean
    arrivals = following(path if problem.drift is None else path - problem.drift)
    linked = jnp.arange(len(path))[:, None] < problem.length - 1
    moves = _scatter(arrivals, path, model.transition, linked)
    energy = start @ system.chain.first @ start + jnp.vdot(system.transition_precision, moves)
    energy += system.log_dets[0] + (length - 1) * system.log_dets[1]
    if runs is None:
        errors, counts, seen = _scatter(problem.y, path, model.emission, True), length, path
    else:
        own = runs.kinds[None, :, None] == np.arange(len(runs.patterns))[:, None, None]
        errors = lax.map(lambda own: _scatter(problem.y, path, model.emission, own), own)
        counts = own.sum(axis=(1, 2), dtype=path.dtype)
        seen = jnp.where(jnp.any(problem.observed, axis=1, keepdims=True), path, 0)  # type: ignore[arg-type]
    energy += jnp.vdot(system.sensors.precision, errors) + jnp.vdot(system.sensors.constant, counts)
    if model.emission_fluctuation is not None:
        energy += jnp.vdot(model.emission_fluctuation, seen.T @ seen)
    if model.transition_fluctuation is not None:
        last = path[problem.length - 1]
        energy += jnp.vdot(model.transition_fluctuation, path.T @ path - jnp.outer(last, last))
    return -energy / 2


@eqx.filter_custom_jvp
def log_likelihood(problem: Problem) -> Array:
    return expected_statistics(problem).log_likelihood


@log_likelihood.def_jvp
@full_precision
def _log_likelihood_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    # The reverse pass then stores nothing of the solver's.
    found, expected_log_joint, _ = expectation(*primals)
    return found.log_likelihood, eqx.filter_jvp(expected_log_joint, primals, tangents)[1]


def expected_statistics(problem: Problem) -> Statistics:
    return expectation(problem).statistics


def expectation(problem: Problem, room: Room | None = None) -> Expectation:
    """The E-step. A problem with a mask needs `room`."""
    runs = None
    if room is None or problem.observed is None:
        means, log_det, covs, trusted = _whole(problem)
    else:
        runs = _runs.find(problem.observed, problem.length, room)
        means, log_det, covs, trusted = _gapped(problem, runs, room)

    def expected_log_joint(problem: Problem) -> Array:
        chain = _system(problem.model, runs).chain
        spread = jnp.vdot(chain.local, covs.total) + jnp.vdot(chain.link, covs.pairs)
        spread += jnp.vdot(chain.first, covs.first)
        return _log_joint(problem, means, runs) - spread / 2

    cross = covs.pairs[: means.shape[1], means.shape[1] :]
    total = covs.total.sum(axis=0) if runs else covs.total
    value = _log_joint(problem, means, runs) - log_det / 2
    found = statistics(problem, means, total, cross, covs.first, covs.last, value)
    return Expectation(found, expected_log_joint, trusted)
