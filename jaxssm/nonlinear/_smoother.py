"""The most probable path by Gauss–Newton steps, each of which is one Kalman smoother."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxssm import lgssm
from jaxssm.nonlinear import _filter
from jaxssm.nonlinear._local import Evidence, as_observation, evidence
from jaxssm.nonlinear._model import Data, Model, emitted, moved, score
from jaxssm.numerics import (
    LOG_2PI,
    RUNNING,
    Status,
    detached,
    dot,
    has_float64,
    in_float64,
    inline_whitener,
    invert,
    take,
    verdict,
    whitener,
)

Path = Float[Array, "steps states"]

_SHORTEST = 2.0**-20  # of a step
_BATCH = 128  # steps


def _each(function: Callable[..., Any], model: Model, path: Path, data: Data) -> Any:
    return jax.vmap(lambda state, step: function(model, state, step))(path, data)


def _evidence(model: Model, path: Path, data: Data) -> Evidence:
    """In batches, so that a few outliers do not send every step through an eigendecomposition."""
    return lax.map(lambda item: evidence(model, *item), (path, data), batch_size=_BATCH)


def _before(path: Path) -> Path:
    """Row t is the state that leads to step t. The first stands in for one, and is not used."""
    return jnp.concatenate([path[:1], path[:-1]])


def _log_joint(model: Model, path: Path, data: Data) -> Float[Array, " steps"]:
    """Each step's term."""
    (first, first_det), (later, later_det) = map(
        whitener, (model.initial_cov, model.transition_cov)
    )
    moves = (path[1:] - _each(moved, model, path[:-1], take(data, slice(1, None)))) @ later.T
    start = jnp.sum((first @ (path[0] - model.initial_mean)) ** 2) + first_det
    energies = jnp.append(start, jnp.sum(moves**2, axis=1) + later_det) + path.shape[1] * LOG_2PI
    seen = _each(
        lambda model, h, step: score(model, emitted(model, h, step), step), model, path, data
    )
    return seen.astype(path.dtype) - energies / 2


def _chain(model: Model, path: Path, data: Data, emission: Array, **more: Array) -> lgssm.LGSSM:
    """Of the changes to `path`, with the dynamics made linear there."""
    slopes = _each(jax.jacfwd(moved, 1), model, _before(path), data)
    covs = model.initial_cov, model.transition_cov
    noise, names = jnp.eye(path.shape[1], dtype=path.dtype), ("transition", "emission", *more)
    zero = jnp.zeros_like(path[0])
    return lgssm.LGSSM(zero, covs[0], slopes, covs[1], emission, noise, **more, time_varying=names)


def _newton(model: Model, path: Path, data: Data) -> Path:
    _, slope, precision = _evidence(model, path, data)
    emission, y = jax.vmap(as_observation)(slope, precision)
    offset = _each(moved, model, _before(path), data) - path
    chain = _chain(model, path, data, emission, transition_offset=offset)
    return lgssm.smooth_driven(chain.replace(initial_mean=model.initial_mean - path[0]), y).means


def _search(
    model: Model, data: Data, start: Path | None, tolerance: Array, max_iterations: int
) -> tuple[Path, Int[Array, ""], Int[Array, ""]]:
    def advance(state: tuple) -> tuple:
        path, iterations, _ = state
        change, eps = _newton(model, path, data), jnp.finfo(path.dtype).eps
        terms, slopes = jax.jvp(lambda path: _log_joint(model, path, data), (path,), (change,))
        promised = jnp.sum(slopes)
        done = jnp.abs(promised) <= jnp.maximum(tolerance * len(path), eps * jnp.abs(terms).sum())

        def too_long(length: Array) -> Array:
            gain = jnp.sum(_log_joint(model, path + length * change, data) - terms)
            return ~done & (length >= _SHORTEST) & ~(gain > length * promised / 10)

        length = lax.while_loop(too_long, lambda length: length / 2, jnp.ones((), path.dtype))
        stuck, finite = length < _SHORTEST, jnp.isfinite(promised) & jnp.isfinite(terms).all()
        # A density's own rounding can hide a gain that is well above that of its sum.
        done |= stuck & (jnp.abs(promised) <= eps**0.5 * len(path))
        status = verdict(~finite, stuck & ~done, done, iterations + 1 >= max_iterations)
        return jnp.where(finite & ~stuck, path + length * change, path), iterations + 1, status

    start = _filter.run(model, data, 1).means if start is None else start
    first = start, jnp.int32(0), jnp.int32(RUNNING)
    return lax.while_loop(lambda state: state[2] == RUNNING, advance, first)


def _divide(model: Model, path: Path, data: Data, rhs: Path) -> Path:
    """By the log joint's true curvature, which is the linear chain's plus a block at each step."""
    white = whitener(model.transition_cov)[0]
    later = take(data, slice(1, None))
    pulls = (path[1:] - _each(moved, model, path[:-1], later)) @ white.T @ white

    def own(state: Array, step: Data, pull: Array, following: Data) -> Array:
        return score(model, emitted(model, state, step), step) + pull @ moved(
            model, state, following
        )

    following = jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), data)
    blocks = -jax.vmap(jax.hessian(own))(path, data, jnp.pad(pulls, ((0, 1), (0, 0))), following)
    slopes = _each(jax.jacfwd(moved, 1), model, path[:-1], later)
    given = blocks, slopes, model.initial_cov, model.transition_cov, rhs
    narrow = path.dtype == jnp.float32 and has_float64()
    return in_float64(_eliminate, *given) if narrow else _eliminate(*given)


def _eliminate(blocks: Array, slopes: Array, initial_cov: Array, noise: Array, rhs: Path) -> Path:
    """In the precision matrix, whose pivots are positive at a mode.

    A Kalman filter's variances need not be, since an outlier's block curves the wrong way.
    """
    first, pull = invert(initial_cov)[0], invert(noise)[0]
    slopes = jnp.pad(slopes, ((0, 1), (0, 0), (0, 0)))

    def forward(owed: tuple[Array, Array], item: tuple) -> tuple[tuple, tuple]:
        block, slope, own = item
        link = dot(slope.T, pull)
        white = inline_whitener(owed[0] + block + dot(link, slope))[0]
        gain, offset = (dot(white.T, dot(white, x)) for x in (link, owed[1] + own))
        return (pull - dot(link.T, gain), dot(link.T, offset)), (gain, offset)

    def backward(later: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return (state := dot(item[0], later) + item[1]), state

    zero = jnp.zeros_like(rhs[0])
    kept = lax.scan(forward, (first, zero), (blocks, slopes, rhs))[1]
    return lax.scan(backward, zero, kept, reverse=True)[1]


def run(
    model: Model, data: Data, start: Path | None, tolerance: Array, max_iterations: int
) -> tuple[lgssm.Smoothed, Int[Array, ""], Int[Array, ""]]:
    """Laplace's approximation about the mode, the iterations, and the status."""
    search = eqx.filter_closure_convert(
        lambda: _search(model, data, start, tolerance, max_iterations)
    )
    mode, iterations, status = detached(search)()

    def divide(_: Callable, rhs: Path) -> Path:
        return jnp.where(status == Status.CONVERGED, -_divide(model, mode, data, rhs), jnp.nan)

    # The slope stays zero at the mode, and that gives the mode's derivatives.
    path = lax.custom_root(
        jax.grad(lambda path: jnp.sum(_log_joint(model, path, data))),
        mode,
        lambda _, mode: mode,
        lambda times, rhs: lax.custom_linear_solve(times, rhs, divide, symmetric=True),
    )
    precision = _evidence(model, path, data).precision
    chain = _chain(model, path, data, jnp.zeros_like(precision), emission_fluctuation=precision)
    found = lgssm.smooth_driven(chain, jnp.zeros_like(path))

    # That chain's normaliser is its posterior's volume over its prior's.
    first, later = (whitener(cov)[1] for cov in (model.initial_cov, model.transition_cov))
    prior = (first + (len(path) - 1) * later) / 2 + path.size * LOG_2PI
    value = jnp.sum(_log_joint(model, path, data)) + prior + found.log_likelihood
    return lgssm.Smoothed(path, found.covs, found.cross_covs, value), iterations, status
