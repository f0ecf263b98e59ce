"""The posterior over all states of a constant model, as one block-tridiagonal system J·h = b."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm._links import Link, Root, blocks, root_of
from jaxssm.lgssm._model import LGSSM
from jaxssm.lgssm._problem import Problem, following
from jaxssm.lgssm._reduction import Chain
from jaxssm.lgssm._runs import Runs
from jaxssm.numerics import LOG_2PI, cholesky, full_precision, triangularize

Path = Float[Array, "steps states"]


class Sensors(NamedTuple):
    """What a step's observed channels add. With gaps, there is one for each pattern."""

    white: Float[Array, "*patterns channels channels"]
    lift: Float[Array, "*patterns channels states"]
    constant: Float[Array, " *patterns"]  # of −2·log p(y[t] | h[t])
    loss: Float[Array, " *patterns"]
    step: Link
    end: Link  # the last step, which leads nowhere


class System(NamedTuple):
    chain: Chain
    initial: Root
    noise: Root
    sensors: Sensors

    @property
    def opening(self) -> Link:
        """The way into the first state."""
        zero = jnp.zeros_like(self.initial.factor)
        return Link(zero, self.initial, zero, None if self.sensors.end.evidence is None else zero)

    @property
    def loss(self) -> Float[Array, ""]:
        """The worst of the model's own factorisations."""
        return jnp.max(jnp.stack([self.initial.loss, self.noise.loss, self.sensors.loss.max()]))

    def volume(self, length: Array | int) -> Float[Array, ""]:
        """The log-determinants of all the states' noises."""
        links = jnp.asarray(length - 1, self.noise.log_det.dtype)
        return self.initial.log_det + links * self.noise.log_det


def _factor(precision: Float[Array, "states states"]) -> Float[Array, "states states"]:
    """Of a matrix that may be singular. `psd_factor` needs no ridge, but is a loop."""
    precision, limits = lax.stop_gradient(precision), jnp.finfo(precision.dtype)
    ridge = 2 * len(precision) * limits.eps * jnp.diag(precision)
    used = ridge > limits.tiny
    return jnp.where(used[:, None], cholesky(precision + jnp.diag(jnp.where(used, ridge, 1))), 0)


def _sensors(model: LGSSM, noise: Root, seen: Array | np.ndarray) -> Sensors:
    both, dtype = seen[:, None] & seen[None], model.emission.dtype
    own = root_of(jnp.where(both, model.emission_cov, np.eye(len(seen), dtype=dtype)))
    white = jnp.where(both, own.white, 0)
    view = white @ model.emission

    def link(transition: Array, noise: Root, extra: Array | None) -> Link:
        precision, evidence = view.T @ view + (0 if extra is None else extra), None
        if dtype == jnp.float32:
            rest = 0 * precision if extra is None else _factor(extra)
            evidence = triangularize(lax.stop_gradient(jnp.hstack([view.T, rest])))
        return Link(transition, noise, precision, evidence)

    last, leaving = model.emission_fluctuation, model.transition_fluctuation
    last = None if last is None else jnp.where(seen.any(), last, 0)
    inner = last if leaving is None else leaving if last is None else last + leaving
    identity = jnp.eye(len(model.transition), dtype=dtype)
    end = link(0 * identity, Root(identity, identity, jnp.zeros((), dtype)), last)
    constant = own.log_det + LOG_2PI * seen.sum().astype(dtype)
    return Sensors(
        white, white.T @ view, constant, own.loss, link(model.transition, noise, inner), end
    )


def system_of(model: LGSSM, runs: Runs | None = None) -> System:
    initial, noise = root_of(model.initial_cov), root_of(model.transition_cov)
    if runs is None:
        sensors = _sensors(model, noise, np.ones(len(model.emission), bool))
    else:
        sensors = jax.vmap(_sensors, (None, None, 0))(model, noise, runs.patterns)
    leaving = model.transition_fluctuation
    leaving = jnp.zeros_like(model.transition) if leaving is None else leaving
    link = blocks(Link(model.transition, noise, leaving, None))
    chain = Chain(sensors.end.precision, link, initial.white.T @ initial.white)
    return System(chain, initial, noise, sensors)


def linked(problem: Problem) -> Bool[Array, "steps 1"]:
    return jnp.arange(len(problem.y))[:, None] < problem.length - 1


def _seen(problem: Problem, path: Path) -> Path:
    if problem.observed is None:
        return path
    return jnp.where(problem.observed.any(axis=1, keepdims=True), path, 0)


def misfit(outs: Array, ins: Array, weights: Array, counted: Array | bool) -> Array:
    return jnp.where(counted, outs - ins @ weights.T, 0)


def arrivals(problem: Problem, path: Path) -> Path:
    """Row t is the next state, less its offset."""
    return following(path if problem.drift is None else path - problem.drift)


def residual(problem: Problem, system: System, path: Path | None, runs: Runs | None = None) -> Path:
    """b − J·path, or b without a path.

    Each equation's misfit is taken before it is weighted, as b and J·path are nearly equal.
    """
    model, lift = problem.model, system.sensors.lift
    errors, start, moves = problem.y, model.initial_mean, None
    if path is not None:
        errors, start = misfit(errors, path, model.emission, True), start - path[0]
        moves = misfit(arrivals(problem, path), path, model.transition, linked(problem))
    elif problem.drift is not None:
        moves = jnp.where(linked(problem), -following(problem.drift), 0)
    if runs is None:
        total = errors @ lift
    else:
        each = jnp.einsum("tc,pcs->tps", errors, lift)
        terms = [jnp.where(runs.kinds[:, None] == n, each[:, n], 0) for n in range(len(lift))]
        total = sum(terms[1:], terms[0])
    total += jnp.pad((system.chain.first @ start)[None], ((0, len(total) - 1), (0, 0)))
    if moves is not None:
        pull = moves @ (system.noise.white.T @ system.noise.white)
        total += pull @ model.transition - jnp.pad(pull[:-1], ((1, 0), (0, 0)))
    if path is not None and model.transition_fluctuation is not None:
        total -= jnp.where(linked(problem), path @ model.transition_fluctuation, 0)
    if path is not None and model.emission_fluctuation is not None:
        total -= _seen(problem, path) @ model.emission_fluctuation
    return total


@jax.custom_jvp
def _squares(outs: Array, ins: Array, weights: Array, counted: Array | bool, white: Array) -> Array:
    return jnp.sum((misfit(outs, ins, weights, counted) @ white.T) ** 2)


@_squares.defjvp
@full_precision
def _squares_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Summing over time first spares the reverse pass three arrays as long as the data.
    (_, ins, weights, _, white), (d_outs, d_ins, d_weights, _, d_white) = primals, tangents
    errors = misfit(*primals[:4]).T
    change = errors @ d_outs - (errors @ ins) @ d_weights.T - (errors @ d_ins) @ weights.T
    slope = jnp.vdot(white @ change, white) + jnp.vdot(white @ (errors @ errors.T), d_white)
    return _squares(*primals), 2 * slope


def energy(problem: Problem, system: System, path: Path, runs: Runs | None = None) -> Array:
    """−2·log p(y, path), but for the normaliser of the states' noises.

    It is summed from misfits: bᵀ·J⁻¹·b - yᵀ·R⁻¹·y cancels at a high signal-to-noise ratio.
    """
    model, sensors = problem.model, system.sensors
    moves = arrivals(problem, path), path, model.transition, linked(problem)
    total = jnp.sum((system.initial.white @ (path[0] - model.initial_mean)) ** 2)
    total += _squares(*moves, system.noise.white)
    if runs is None:
        total += _squares(problem.y, path, model.emission, True, sensors.white)
        total += sensors.constant * jnp.asarray(problem.length, path.dtype)
    else:
        own = runs.kinds[None, :, None] == np.arange(len(runs.patterns))[:, None, None]
        each = lax.map(
            lambda x: _squares(problem.y, path, model.emission, *x), (own, sensors.white)
        )
        total += each.sum() + sensors.constant @ own.sum(axis=(1, 2), dtype=path.dtype)
    if model.emission_fluctuation is not None:
        seen = _seen(problem, path)
        total += jnp.vdot(model.emission_fluctuation, seen.T @ seen)
    if model.transition_fluctuation is not None:
        last = path[problem.length - 1]
        total += jnp.vdot(model.transition_fluctuation, path.T @ path - jnp.outer(last, last))
    return total
