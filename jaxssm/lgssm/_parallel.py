"""The method "parallel": filtering and smoothing as associative scans of depth log(steps)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxssm.lgssm import _chunks, _kalman, _sequential, _stretches, _two_filter
from jaxssm.lgssm._kalman import Belief, Update
from jaxssm.lgssm._model import Filtered, Smoothed, Statistics
from jaxssm.lgssm._problem import Problem, Series
from jaxssm.lgssm._stretches import SHARES, Kernel, Stretch, join
from jaxssm.lgssm._two_filter import Later
from jaxssm.numerics import detached, symmetrize, take

# A chunk holds this many covariance entries: enough to fill a device, and few enough to fit in it.
_ENTRIES = 2**24
_TOLERANCE = 1e-4  # of one step. Errors add up over the steps for which a state is remembered.


class Trial(NamedTuple):
    share: Array | float = SHARES[0]  # of the slack
    tolerance: Array | None = None  # With one, a scan that strays further gives NaN.


def _compose(inner: Kernel, outer: Kernel) -> Kernel:
    gain, offset, cov = outer
    return gain @ inner[0], gain @ inner[1] + offset, symmetrize(gain @ inner[2] @ gain.T + cov)


class _Sweeps(_two_filter.Sweeps):
    def __init__(self, problem: Problem, trial: Trial, chunked: bool = False) -> None:
        steps, size = len(problem.y), max(problem.model.emission.shape[-2:])
        chunks = -(-steps * size**2 // _ENTRIES) if chunked else 1
        self.chunk = -(-steps // chunks)
        self.form, self.steps, self.prior = _sequential.set_up(problem, False, self.chunk)
        self.reach, self.tolerance = _stretches.reach(detached(problem)), trial.tolerance
        self.slack = jnp.diag(trial.share * self.reach)

    def singles(self, entries: Kernel, series: Series) -> Stretch:
        single = jax.vmap(lambda a, b: _stretches.single(a, self.steps.at(b), self.slack))
        return single(entries, series)

    def exits(self, series: Series) -> Kernel:
        return jax.vmap(lambda entry: _stretches.leaving(self.steps.at(entry)))(series)

    def forward(
        self, belief: Belief, series: Series, keep: Callable[[Update], PyTree] = lambda kept: kept
    ) -> tuple[Belief, Any]:
        def update(before: tuple, entry: Kernel, item: Series) -> Update:
            return _kalman.update(Belief(*_compose(before, entry)[1:]), self.steps.at(item))

        opening, exits = (0 * belief.cov, belief.mean, belief.cov), self.exits(series)
        entries = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), opening, exits)
        gains, means, covs = lax.associative_scan(jax.vmap(join), self.singles(entries, series))[:3]
        filtered = gains, means, covs + self.slack[None]
        before = tuple(jnp.roll(part, 1, 0) for part in filtered)
        found = jax.vmap(update)(before, entries, series)
        if self.tolerance is not None:
            sound = self.error(found.belief, Belief(*filtered[1:])) <= self.tolerance
            found = found._replace(log_likelihood=jnp.where(sound, found.log_likelihood, jnp.nan))
        return Belief(*_compose(take(filtered, -1), take(exits, -1))[1:]), keep(found)

    def error(self, stepped: Belief, scanned: Belief) -> Float[Array, ""]:
        """The worst gap between a scanned belief and one step of the plain filter from the last."""
        limits, scale = jnp.finfo(self.reach.dtype), jnp.maximum(self.reach, jnp.diag(self.slack))
        variances = jnp.abs(jnp.diagonal(stepped.cov, axis1=1, axis2=2)) + limits.tiny
        squares = variances + jnp.mean(stepped.mean**2, axis=0, keepdims=True)
        # A state that is seen exactly has a variance of nothing but rounding.
        spreads = jnp.sqrt(variances + limits.eps * (squares + 30 * scale[None]) / _TOLERANCE)
        means = jnp.abs(stepped.mean - scanned.mean) / jnp.sqrt(squares)
        covs = jnp.abs(stepped.cov - scanned.cov) / spreads[:, None] / spreads[..., None]
        return jnp.stack([jnp.where(x >= 0, x, jnp.inf).max() for x in (means, covs)]).max()

    def backward(self, later: Later, filtered: Belief, series: Series) -> tuple[Later, tuple]:
        def ahead(rows: Any, last: Any) -> Any:
            return jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), rows, last)

        singles = self.singles(self.exits(series), ahead(series, later.entry))
        end = join(take(singles, -1), later.rest)
        closed = jax.tree.map(lambda rows, last: rows.at[-1].set(last), singles, end)
        rests = lax.associative_scan(jax.vmap(lambda a, b: join(b, a)), closed, reverse=True)
        found, shrinks = jax.vmap(_stretches.revise, (0, 0, None))(filtered, rests, self.slack)
        given = filtered, singles, ahead(shrinks, later.shrink), self.slack
        cross_covs = jax.vmap(_stretches.cross_cov, (0, 0, 0, None))(*given)
        return Later(*take((series, rests, shrinks), 0)), (found.mean, found.cov, cross_covs)


def checked(task: Callable[[Problem, Trial], Any], problem: Problem) -> tuple[Any, Array]:
    """The result with the first slack that serves, and its share. If none does, both are NaN.

    Float64 tries each for half of its digits, before it settles for four.
    """
    dtype = problem.y.dtype
    limits = [_TOLERANCE] if dtype == jnp.float32 else [np.finfo(dtype).eps ** 0.5, _TOLERANCE]
    trials = jnp.array([(share, limit) for limit in limits for share in SHARES], dtype)
    attempt = jax.jit(lambda row: task(problem, Trial(*row)))

    def wanting(state: tuple) -> Array:
        return (state[0] < len(trials)) & unvmap_any(jnp.isnan(state[2]))

    def again(state: tuple) -> tuple:
        n, before, share = state
        found = attempt(trials[n])
        sound = jnp.isfinite(getattr(found, "log_likelihood", found)).all()
        new = sound & jnp.isnan(share)
        return n + 1, *optax.tree.where(new, (found, trials[n, 0]), (before, share))

    blank = optax.tree.full_like((attempt.eval_shape(trials[0]), trials[0, 0]), jnp.nan)
    return lax.while_loop(wanting, again, (jnp.int32(0), *blank))[1:]


def updates(problem: Problem, trial: Trial) -> Update:
    sweeps = _Sweeps(problem, trial)
    return sweeps.forward(sweeps.prior, sweeps.steps.series)[1]


def log_likelihood(problem: Problem, trial: Trial) -> Array:
    return _chunks.log_likelihood(_Sweeps(problem, trial, chunked=True))


def filter(problem: Problem, trial: Trial) -> Filtered:
    belief, terms, _ = updates(problem, trial)
    return Filtered(belief.mean, belief.cov, jnp.sum(terms))


def smooth(problem: Problem, trial: Trial) -> Smoothed:
    return _Sweeps(problem, trial).smooth()


def expected_statistics(problem: Problem, trial: Trial) -> Statistics:
    return _chunks.expected_statistics(problem, _Sweeps(problem, trial, chunked=True))
