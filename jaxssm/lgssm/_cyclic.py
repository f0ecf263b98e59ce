"""The method "cyclic": the posterior over all states as one block-tridiagonal system J·h = b."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm import _reduction
from jaxssm.lgssm._kalman import LOG_2PI
from jaxssm.lgssm._model import LGSSM, Statistics
from jaxssm.lgssm._problem import Problem, following, statistics
from jaxssm.numerics import full_precision, whitener

# Rounding costs about eps times this many nats a step, at worst.
_MAX_STIFFNESS = 1e10


class _System(NamedTuple):
    chain: _reduction.Chain
    transition_precision: Float[Array, "states states"]
    emission_precision: Float[Array, "channels channels"]
    lift: Float[Array, "channels states"]
    log_dets: tuple[Array, Array, Array]


def _precision(cov: Array) -> tuple[Array, Array]:
    white, log_det = whitener(cov)
    return white.T @ white, log_det


def _system(model: LGSSM) -> _System:
    states = len(model.initial_mean)
    initial, initial_log_det = _precision(model.initial_cov)
    transition, transition_log_det = _precision(model.transition_cov)
    emission, emission_log_det = _precision(model.emission_cov)
    lift = emission @ model.emission
    local = model.emission.T @ lift
    difference = jnp.concatenate([-model.transition, jnp.eye(states, dtype=lift.dtype)], axis=1)
    link = difference.T @ (transition @ difference)
    if model.emission_fluctuation is not None:
        local += model.emission_fluctuation
    if model.transition_fluctuation is not None:
        link += jnp.pad(model.transition_fluctuation, (0, states))
    log_dets = initial_log_det, transition_log_det, emission_log_det
    return _System(_reduction.Chain(local, link, initial), transition, emission, lift, log_dets)


def is_well_conditioned(model: LGSSM) -> Bool[Array, ""]:
    """Whether J exists, and a state's prior spread is not lost to rounding in it."""
    chain, states = _system(model).chain, len(model.initial_mean)
    stiffness = jnp.diag(chain.local) + jnp.diag(chain.link).reshape(2, states).sum(axis=0)
    spread = jnp.sum(whitener(chain.first + chain.local)[0] ** 2, axis=0)
    return jnp.all(stiffness * spread < _MAX_STIFFNESS)


def _posterior(problem: Problem) -> tuple[Array, Array, _reduction.Factors]:
    """The posterior mean, log|J| and J's factors."""
    model, y, length = problem.model, problem.y, problem.length
    system = _system(model)
    log_det, factors = _reduction.factorize(system.chain, len(y), length)
    inputs, lift = y, system.lift
    if problem.drift is not None or len(lift) > len(model.initial_mean):
        inputs, lift = y @ lift, jnp.eye(len(model.initial_mean), dtype=y.dtype)
    if problem.drift is not None:
        time = jnp.arange(len(y))[:, None]
        pull = jnp.where((time > 0) & (time < length), problem.drift, 0)
        pull = pull @ system.transition_precision
        inputs += pull - following(pull) @ model.transition
    start = system.chain.first @ model.initial_mean
    return _reduction.solve(system.chain, factors, inputs, lift, start, length), log_det, factors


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


def _log_joint(problem: Problem, path: Array) -> Array:
    """log p(y, path), but for the states' 2π.

    It is summed from residuals: bᵀ·J⁻¹·b - yᵀ·R⁻¹·y cancels at a high signal-to-noise ratio.
    """
    model, system = problem.model, _system(problem.model)
    length = jnp.asarray(problem.length, path.dtype)
    start = path[0] - model.initial_mean
    arrivals = following(path if problem.drift is None else path - problem.drift)
    linked = jnp.arange(len(path))[:, None] < problem.length - 1
    energy = (
        start @ system.chain.first @ start
        + jnp.vdot(system.transition_precision, _scatter(arrivals, path, model.transition, linked))
        + jnp.vdot(system.emission_precision, _scatter(problem.y, path, model.emission, True))
    )
    if model.emission_fluctuation is not None:
        energy += jnp.vdot(model.emission_fluctuation, path.T @ path)
    if model.transition_fluctuation is not None:
        last = path[problem.length - 1]
        energy += jnp.vdot(model.transition_fluctuation, path.T @ path - jnp.outer(last, last))
    initial, transition, emission = system.log_dets
    constant = (
        initial + (length - 1) * transition + length * (emission + len(model.emission) * LOG_2PI)
    )
    return -(energy + constant) / 2


@eqx.filter_custom_jvp
def log_likelihood(problem: Problem) -> Array:
    means, log_det, _ = _posterior(problem)
    return _log_joint(problem, means) - log_det / 2


@log_likelihood.def_jvp
@full_precision
def _log_likelihood_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    # The reverse pass then stores nothing of the solver's.
    found, expected_log_joint = expectation(*primals)
    return found.log_likelihood, eqx.filter_jvp(expected_log_joint, primals, tangents)[1]


def expected_statistics(problem: Problem) -> Statistics:
    return expectation(problem)[0]


def expectation(problem: Problem) -> tuple[Statistics, Callable[[Problem], Array]]:
    """The E-step, and the expected log joint of any problem under this posterior.

    By Fisher's identity, that function has the log-likelihood's gradient at this problem.
    """
    means, log_det, factors = _posterior(problem)
    covs = _reduction.covariances(factors, len(means), problem.length)

    def expected_log_joint(problem: Problem) -> Array:
        chain = _system(problem.model).chain
        spread = (
            jnp.vdot(chain.local, covs.total)
            + jnp.vdot(chain.link, covs.pairs)
            + jnp.vdot(chain.first, covs.first)
        )
        return _log_joint(problem, means) - spread / 2

    cross = covs.pairs[: means.shape[1], means.shape[1] :]
    value = _log_joint(problem, means) - log_det / 2
    found = statistics(problem, means, covs.total, cross, covs.first, covs.last, value)
    return found, expected_log_joint
