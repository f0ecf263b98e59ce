"""The method "cyclic": reduce the system J·h = b, and in float32 refine its solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm import _blur, _reduction, _runs
from jaxssm.lgssm._model import LGSSM, Statistics
from jaxssm.lgssm._problem import Problem, statistics
from jaxssm.lgssm._reduction import Chain, Covariances, Factors
from jaxssm.lgssm._runs import Room, Runs
from jaxssm.lgssm._system import Path, System, energy, residual, system_of
from jaxssm.numerics import full_precision, whitener

# In float64, rounding costs about eps times this many nats a step, at worst.
_MAX_STIFFNESS = 1e10
# The same ratio with a state's variance given distant neighbours. Its square is about J's condition
# number, so this leaves three digits in float32, and six in float64, between the runs of a mask.
_MAX_REACH = {4: 128, 8: 1e5}  # by the bytes in a number
# In float32: the error that is allowed in a state, beside its size, and the rounds to get there.
_TOLERANCE, _ROUNDS = 1e-3, 3
# The loss of any one factorisation, under which the covariances surely keep three digits, and past
# which they hardly do. With gaps, it is the first solution's error that tells of theirs.
SAFE_LOSS, MAX_LOSS, _SAFE_ERROR = 300, 5e4, 1e-4


class Posterior(NamedTuple):
    means: Path
    covs: Covariances
    log_likelihood: Float[Array, ""]
    trusted: Bool[Array, ""]
    sure: Bool[Array, ""]  # that the covariances are as accurate as the means


class Expectation(NamedTuple):
    statistics: Statistics
    # Of any problem, under this posterior. By Fisher's identity it has the likelihood's gradient.
    expected_log_joint: Callable[[Problem], Array]
    trusted: Bool[Array, ""]
    sure: Bool[Array, ""]
    blur: Callable[[], _blur.Blur]  # of that gradient


def _stiffness(chain: Chain) -> Float[Array, " states"]:
    states = len(chain.first)
    local = jnp.diagonal(chain.local, axis1=-2, axis2=-1).reshape(-1, states).max(axis=0)
    return local + jnp.diag(chain.link).reshape(2, states).sum(axis=0)


def is_invertible(model: LGSSM) -> Bool[Array, ""]:
    """Whether J exists, and a state's prior spread is not lost to rounding in it, in float64."""
    chain = system_of(model).chain
    spread = jnp.sum(whitener(chain.first + chain.local)[0] ** 2, axis=0)
    return jnp.all(_stiffness(chain) * spread < _MAX_STIFFNESS)


def _error(correction: Path, path: Path, floor: Array | float) -> Float[Array, ""]:
    """The largest over the states. `floor` adds to each one's sum of squares."""
    sizes = jnp.sum(path**2, axis=0) + floor + jnp.finfo(path.dtype).tiny
    return jnp.sqrt(jnp.max(jnp.sum(correction**2, axis=0) / sizes))


def _refine(
    correct: Callable[[Path], Path], path: Path, floor: Array | float, tolerance: float
) -> tuple[Path, Array]:
    """Add the solution for the residual until it is small. Its last size bounds the error."""
    if path.dtype == jnp.float64:
        return path, jnp.zeros((), path.dtype)

    def again(state: tuple) -> tuple:
        rounds, path, _ = state
        correction = correct(path)
        return rounds + 1, path + correction, _error(correction, path, floor)

    start = jnp.int32(0), path, jnp.array(jnp.inf, path.dtype)
    return lax.while_loop(lambda s: (s[0] < _ROUNDS) & (s[2] > tolerance), again, start)[1:]


def _solve(problem: Problem, system: System, factors: Factors, rhs: Path) -> Path:
    return _reduction.solve(
        system.chain, factors, rhs, None, jnp.zeros_like(rhs[0]), problem.length
    )


@eqx.filter_custom_jvp
def _means(
    problem: Problem, system: System, factors: Factors, floor: Array, *, tolerance: float
) -> tuple[Path, Array]:
    """J⁻¹·b, and its error."""
    solve, lift = functools.partial(_solve, problem, system, factors), system.sensors.lift
    if problem.drift is not None or len(lift) > lift.shape[1]:
        means = solve(residual(problem, system, None))
    else:
        start = system.chain.first @ problem.model.initial_mean
        means = _reduction.solve(system.chain, factors, problem.y, lift, start, problem.length)
    return _refine(lambda path: solve(residual(problem, system, path)), means, floor, tolerance)


@_means.def_jvp
@full_precision
def _means_jvp(primals: tuple, tangents: tuple, *, tolerance: float) -> tuple:
    # The residual stays zero, so one more solve gives the derivative, and nothing is stored.
    (problem, system, factors, _), (means, error) = primals, _means(*primals, tolerance=tolerance)
    push = eqx.filter_jvp(lambda p, s: residual(p, s, means), primals[:2], tangents[:2])[1]
    model = problem.model.replace(initial_mean=jnp.zeros_like(means[0]))
    unforced = dataclasses.replace(problem, model=model, y=jnp.zeros_like(problem.y), drift=None)
    inside = jnp.arange(len(means))[:, None] < problem.length

    def divide(times: Callable[[Path], Path], rhs: Path) -> Path:
        solve, rhs = functools.partial(_solve, problem, system, factors), jnp.where(inside, rhs, 0)
        return _refine(lambda path: solve(rhs - times(path)), solve(rhs), 0, tolerance)[0]

    push = jnp.zeros_like(means) if push is None else push
    move = lax.custom_linear_solve(
        lambda path: -residual(unforced, system, path), push, divide, symmetric=True
    )
    return (means, error), (move, jnp.zeros_like(error))


def whole(problem: Problem, tolerance: float = _TOLERANCE) -> Posterior:
    """Of a problem without gaps. Float32 is refined until a correction is under `tolerance`."""
    system, size = system_of(problem.model), (len(problem.y), problem.length)
    links = system.opening, system.sensors.step, system.sensors.end
    log_det, factors, loss = _reduction.factorize(*links, *size)
    covs = _reduction.covariances(factors, *size)
    means, error = _means(problem, system, factors, jnp.diag(covs.total), tolerance=tolerance)
    if means.dtype == jnp.float64:
        trusted = sure = is_invertible(problem.model)
    else:
        loss = jnp.maximum(loss, system.loss)
        trusted, sure = (error <= _TOLERANCE) & (loss < MAX_LOSS), loss < SAFE_LOSS
    return Posterior(means, covs, -(energy(problem, system, means) + log_det) / 2, trusted, sure)


def _gapped(problem: Problem, runs: Runs, room: Room) -> Posterior:
    """The ends of its runs are eliminated in the precision matrix, where errors grow faster.

    So in float32 it is the first solution that must be accurate, for the covariances to be so.
    """
    system = system_of(problem.model, runs)
    given = system.chain.first, system.sensors.step, system.sensors.end

    def solve(path: Path | None) -> tuple:
        rhs = residual(problem, system, path, runs)
        return _runs.posterior(*given, rhs, runs, problem.length, room)

    means, log_det, covs, spread = solve(None)
    sure = sound = jnp.all(_stiffness(system.chain) * spread < _MAX_REACH[means.dtype.itemsize])
    if means.dtype == jnp.float32:
        correction = lax.cond(unvmap_all(sound), jnp.zeros_like, lambda path: solve(path)[0], means)
        error = _error(correction, means, jnp.diag(covs.total.sum(axis=0)))
        sure = (sound | (error <= _SAFE_ERROR)) & (system.loss < SAFE_LOSS)
        sound |= error <= _TOLERANCE
        means += correction
    total = energy(problem, system, means, runs) + log_det + system.initial.log_det
    return Posterior(means, covs, -total / 2, runs.fits & sound & jnp.isfinite(log_det), sure)


def expectation(problem: Problem, room: Room | None = None) -> Expectation:
    """The E-step. A problem with a mask needs `room`."""
    runs = None
    if room is None or problem.observed is None:
        means, covs, value, trusted, sure = whole(problem)
    else:
        runs = _runs.find(problem.observed, problem.length, room)
        means, covs, value, trusted, sure = _gapped(problem, runs, room)

    def expected_log_joint(problem: Problem) -> Array:
        system = system_of(problem.model, runs)
        sums = covs.total, covs.pairs, covs.first
        spread = sum(map(jnp.vdot, system.chain, sums), system.volume(problem.length))
        return -(energy(problem, system, means, runs) + spread) / 2

    cross = covs.pairs[: means.shape[1], means.shape[1] :]
    total = covs.total.sum(axis=0) if runs else covs.total
    found = statistics(problem, means, total, cross, covs.first, covs.last, value)
    blur = functools.partial(_blur.of_slopes, problem, runs, covs, jnp.diag(found.second_moment))
    return Expectation(found, expected_log_joint, trusted, sure, blur)
