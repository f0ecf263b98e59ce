"""The filter and smoother of a constant model, which reuse covariances once they have settled.

Time is cut into tiles. Where a tile starts settled and its mask does not change, its means follow
one linear recursion, which takes a few matrix products. The other tiles go step by step.

The loops' lengths depend on the model, so nothing here has a reverse derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm import _kalman
from jaxssm.lgssm._kalman import Belief
from jaxssm.lgssm._model import Filtered, Smoothed
from jaxssm.lgssm._problem import Problem, Step
from jaxssm.lgssm._sequential import set_up
from jaxssm.numerics import LOG_2PI, dot, symmetrize, take


def _alike(cov: Array, *others: Array) -> Bool[Array, ""]:
    """To 2e-12 in float64. One answer serves a whole `vmap`, so that its loops stay in step."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(cov)))
    limit = jnp.finfo(cov.dtype).eps ** 0.75 * jnp.outer(scale, scale)
    return unvmap_all(jnp.all(jnp.abs(jnp.stack(others) - cov[None]) <= limit[None]))


def _recur(matrix: Array, rows: Float[Array, "tile states"]) -> Float[Array, "tile states"]:
    """x[t] = matrix·x[t − 1] + rows[t], by doubling."""

    def double(carry: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], None]:
        rows, power = carry
        padded = jnp.pad(rows, ((len(rows), 0), (0, 0)))
        earlier = lax.dynamic_slice_in_dim(padded, len(rows) - lag, len(rows))
        return (rows + earlier @ power.T, dot(power, power)), None

    lags = 2 ** np.arange(len(rows).bit_length() - 1, dtype=np.int32)
    return lax.scan(double, (rows, matrix), jnp.asarray(lags))[0][0]


def _put(stored: Any, new: Any, at: Array) -> Any:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, at, 0), stored, new)


def _stacked(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), tree)


def _repeat(count: Array, body: Callable, carry: Any) -> Any:
    """Also in place of `lax.cond`, which would copy all that is stored."""
    return lax.fori_loop(np.int32(0), count.astype(jnp.int32), body, carry)


class _Tiles:
    def __init__(self, problem: Problem) -> None:
        self.count = len(problem.y)
        self.size = min(2 ** (self.count.bit_length() // 2), 512)
        _, self.steps, self.prior = set_up(problem, roots=False)
        self.starts = jnp.arange(0, self.count, self.size, dtype=jnp.int32)

    def rows(self, name: str, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(self.steps.series[name], start, self.size)

    def at(self, time: Array) -> Step:
        row = functools.partial(lax.dynamic_index_in_dim, index=time, keepdims=False)
        return self.steps.at(jax.tree.map(row, self.steps.series))

    def drifts(self, start: Array, like: Array) -> Array:
        return self.rows("drift", start) if "drift" in self.steps.series else jnp.zeros_like(like)

    def forward(self) -> tuple[Belief, Array, Array]:
        """The filtered beliefs, the log-likelihood, and for each tile whether it was settled."""

        def tile(carry: Any, start: Array) -> tuple[tuple, tuple]:
            belief, stored, settled = carry
            same = self.rows("observed", start) == self.at(jnp.maximum(start - 1, 0)).observed[None]
            settled &= unvmap_all(same.all()) & (start + self.size < self.count)

            def step(n: Array, carry: tuple) -> tuple:
                belief, stored, total, _ = carry
                own, term, _ = _kalman.update(belief, here := self.at(start + n))
                stored = _put(stored, _stacked(own, 1), start + n)
                return _kalman.predict(own, here), stored, total + term, belief.cov

            steps = jnp.where(settled, 0, jnp.minimum(self.size, self.count - start))
            carry = belief, stored, jnp.zeros((), belief.mean.dtype), belief.cov
            *carry, before = _repeat(steps, step, carry)  # type: ignore[assignment]
            new, stored, total = _repeat(settled, lambda _, c: self.glide(start, *c[:2]), (*carry,))
            return (new, stored, _alike(new.cov, belief.cov, before)), (total, settled)

        stored = jax.tree.map(lambda x: jnp.zeros((self.count, *x.shape), x.dtype), self.prior)
        first: tuple = self.prior, stored, False
        last, each = lax.scan(tile, first, self.starts)
        return last[1], each[0].sum(), each[1]

    def glide(self, start: Array, belief: Belief, stored: Belief) -> tuple[Belief, Belief, Array]:
        """Filter one settled tile."""
        step = self.at(start)
        emission, y = _kalman.seen(step)[0], self.rows("y", start)
        gain, _, white, log_det = _kalman.condition(belief.cov, step)
        pushed = dot(step.transition, gain)
        loop, inputs = step.transition - dot(pushed, emission), y @ pushed.T
        carried = jnp.pad(dot(loop, belief.mean)[None], ((0, self.size - 1), (0, 0)))
        ahead = _recur(loop, inputs + (self.drifts(start, inputs) + carried))
        predicted = jnp.concatenate([belief.mean[None], ahead[:-1]])
        errors = y - predicted @ emission.T
        constant = log_det + LOG_2PI * jnp.sum(step.observed, dtype=y.dtype)
        total = -(jnp.sum((errors @ white.T) ** 2) + self.size * constant) / 2
        last = lax.optimization_barrier(take(stored, start - 1))
        own = _stacked(last, self.size)._replace(mean=predicted + errors @ gain.T)
        return belief._replace(mean=ahead[-1]), _put(stored, own, start), total

    def backward(self, stored: Belief, settled: Array) -> tuple[Belief, Array]:
        """The smoothed beliefs, which overwrite the filtered ones, and the cross-covariances."""

        def tile(carry: tuple, given: tuple[Array, Array]) -> tuple[tuple, None]:
            start, settled = given
            stop = jnp.minimum(start + self.size, self.count - 1)

            # A belief is read after the write before it, or XLA may copy them all at every step.
            def step(n: Array, carry: tuple) -> tuple:
                (own, later, stored, crosses), time = carry, stop - 1 - n
                own, cross = _kalman.retreat(own, self.at(time), later)
                stored, crosses = _put((stored, crosses), _stacked((own, cross), 1), time)
                return take(stored, time - 1), own, stored, crosses

            first = take(carry[1], stop - 1), *carry
            carry = _repeat(jnp.where(settled, 0, stop - start), step, first)[1:]
            return _repeat(settled, lambda _, c: self.glide_back(start, *c), carry), None

        last = take(stored, -1)
        crosses = jnp.zeros((self.count - 1, *last.cov.shape), last.cov.dtype)
        return lax.scan(tile, (last, stored, crosses), (self.starts, settled), reverse=True)[0][1:]

    def glide_back(self, start: Array, later: Belief, stored: Belief, crosses: Array) -> tuple:
        """Smooth one tile whose filter had settled."""
        step, means = self.at(start), lax.dynamic_slice_in_dim(stored.mean, start, self.size)
        gain, _, noise = _kalman.backward_kernel(take(stored, start), step)
        inputs = means - (means @ step.transition.T + self.drifts(start, means)) @ gain.T
        inputs += jnp.pad(dot(gain, later.mean)[None], ((self.size - 1, 0), (0, 0)))
        means = _recur(gain, inputs[::-1])[::-1]

        def retreat(carry: tuple) -> tuple:
            n, cov, _, *kept = carry
            cross = dot(gain, cov)
            new = symmetrize(noise + dot(cross, gain.T))
            return n - 1, new, cross, *_put(tuple(kept), _stacked((new, cross), 1), start + n - 1)

        def all_alike(_: Array, carry: tuple) -> tuple:
            return _put(carry, _stacked((later.cov, dot(gain, later.cov)), self.size), start)

        # The next tile's first covariances show whether these have settled too.
        beyond = jnp.minimum(start + 2 * self.size, self.count - 1)
        once = symmetrize(noise + dot(dot(gain, later.cov), gain.T))
        still = _alike(later.cov, once, stored.cov[beyond])
        count = jnp.where(still, 0, self.size).astype(jnp.int32)
        carry = count, later.cov, later.cov, stored.cov, crosses
        _, cov, _, *kept = lax.while_loop(lambda carry: carry[0] > 0, retreat, carry)
        covs, crosses = _repeat(still, all_alike, tuple(kept))
        return Belief(means[0], cov), Belief(_put(stored.mean, means, start), covs), crosses


def filter(problem: Problem) -> Filtered:
    stored, total, _ = _Tiles(problem).forward()
    return Filtered(stored.mean, stored.cov, total)


def smooth(problem: Problem) -> Smoothed:
    tiles = _Tiles(problem)
    stored, total, settled = tiles.forward()
    stored, crosses = tiles.backward(stored, settled)
    return Smoothed(stored.mean, stored.cov, crosses, total)
