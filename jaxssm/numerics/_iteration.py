"""The EM loop: a safeguarded, accelerated fixed-point iteration."""

from collections.abc import Callable
from typing import Any, Generic, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from equinox.internal import unvmap_any
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxssm.numerics._acceleration import (
    Accelerator,
    Plain,
    Point,
    QuasiNewton,
    Slope,
    Squarem,
    Total,
)
from jaxssm.numerics._checks import check_count
from jaxssm.numerics._linalg import full_precision
from jaxssm.numerics._status import RUNNING, Fit, Params, Scalar, Status, unstarted, verdict

Step = Callable[[Params], tuple[Array, Params] | tuple[Array, Params, Slope]]

_WINDOW = 12  # Accelerated gains come in bursts, so convergence is judged over this many steps.


class Iteration(eqx.Module, Generic[Params]):
    """The state of the EM loop, which can be advanced a few steps at a time.

    A model supplies `step(params) -> (objective of params, updated params)`. If it can return a
    `Slope` third, it says so with `gradient=True`, and gets a faster acceleration.
    Any values of the parameters must be valid, because the loop extrapolates them: hold covariances
    as log-Cholesky factors, and precisions as logarithms. An extrapolation that scores below the
    best so far is discarded. A plain update is recorded whatever it scores; a fall ends the fit.
    """

    best: Point
    candidate: Params
    plain: Bool[Array, ""]  # whether the candidate is the best point's own update
    accelerator: Accelerator
    trace: Float[Array, " max_iterations"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def start(
        cls, params: Params, max_iterations: int, accelerate: bool = True, gradient: bool = False
    ) -> Self:
        check_count("max_iterations", max_iterations, 1)
        flat, unravel = ravel_pytree(params)
        zero, worst = jnp.zeros_like(flat), jnp.array(-jnp.inf, flat.dtype)
        kind = (QuasiNewton if gradient else Squarem) if accelerate else Plain
        return cls(
            best=Point(flat, worst, zero, Slope(zero, zero) if kind is QuasiNewton else None),
            candidate=unravel(flat),
            plain=jnp.array(True),
            accelerator=kind.start(flat),
            trace=jnp.full(max_iterations, worst),
            iterations=jnp.int32(0),
            status=jnp.int32(RUNNING),
        )

    @property
    def running(self) -> Bool[Array, ""]:
        return self.status == RUNNING

    def advance(
        self,
        step: Step[Params],
        steps: int | Int[Array, ""],
        tolerance: Scalar,
        terms: Scalar = 0,
        total: Total = lambda part: part,
    ) -> Self:
        """Run up to `steps` more. The fit has converged once a step gains under `tolerance`.

        The objective's number of `terms` says how large a fall may be put down to rounding.
        If each subject runs its own part of one fit, `total` sums over them. `step` then returns
        the whole objective, and its own share of the gradient.
        """
        until = self.iterations + steps
        return lax.while_loop(
            lambda state: state.running & (state.iterations < until),
            lambda state: state._next(step, tolerance, terms, total),
            self,
        )

    def result(self) -> Fit[Params]:
        status = jnp.where(self.running, int(Status.ITERATION_LIMIT), self.status)
        params = ravel_pytree(self.candidate)[1](self.best.position)
        ran = jnp.arange(len(self.trace)) < self.iterations
        trace = jnp.where(ran, self.trace, self.best.value)
        return Fit(params, self.best.value, trace, self.iterations, status)

    def _next(self, step: Step[Params], tolerance: Scalar, terms: Scalar, total: Total) -> Self:
        position, unravel = ravel_pytree(self.candidate)
        value, updated, *rest = step(self.candidate)
        trial = Point(
            position,
            value.astype(position.dtype),
            ravel_pytree(updated)[0] - position,
            None if self.best.slope is None else Slope(*(ravel_pytree(x)[0] for x in rest[0])),
        )
        finite = jnp.isfinite(trial.value) & (total(jnp.sum(~jnp.isfinite(trial.step))) == 0)
        accepted = finite & (trial.value >= self.best.value)
        accelerator, candidate, plain = self.accelerator.propose(self.best, trial, accepted, total)
        best = optax.tree.where(accepted, trial, self.best)

        recorded = jnp.where(self.plain & finite, trial.value, best.value)
        trace, iterations = self.trace.at[self.iterations].set(recorded), self.iterations + 1
        gain = best.value - trace[jnp.maximum(self.iterations - _WINDOW, 0)]
        stalled = (iterations > _WINDOW) & (gain < _WINDOW * tolerance)
        rounding = jnp.sqrt(jnp.finfo(position.dtype).eps) * (jnp.abs(best.value) / 10 + terms)
        status = verdict(
            non_finite=self.plain & ~finite,
            fell=self.plain & (trial.value < best.value - rounding - tolerance),
            converged=(self.plain & ~accepted) | stalled,
            spent=iterations >= len(trace),
        )
        return type(self)(best, unravel(candidate), plain, accelerator, trace, iterations, status)


def iterate(
    step: Step[Params],
    params: Params,
    *,
    max_iterations: int,
    tolerance: Scalar,
    terms: Scalar = 0,
    accelerate: bool = True,
    gradient: bool = False,
) -> Fit[Params]:
    """Run the EM loop to its end; see `Iteration`."""
    state = Iteration.start(params, max_iterations, accelerate, gradient)
    return state.advance(step, max_iterations, tolerance, terms).result()


def iterate_plainly(
    step: Step[Params], params: Params, *, max_iterations: int, tolerance: Scalar, terms: Scalar = 0
) -> Fit[Params]:
    """`iterate` without acceleration, which `grad` can pass through.

    The derivative is that of the iterations that ran, so the fit need not have converged.
    """

    def advance(state: Iteration) -> Iteration:
        new = state._next(step, tolerance, terms, lambda part: part)
        return optax.tree.where(state.running, new, state)

    @jax.checkpoint
    def body(state: Iteration, _: None) -> tuple[Iteration, None]:
        return lax.cond(unvmap_any(state.running), advance, lambda same: same, state), None

    start = Iteration.start(params, max_iterations, accelerate=False)
    return lax.scan(body, start, length=max_iterations)[0].result()


def slowed(found: Fit, tolerance: Scalar) -> Bool[Array, " max_iterations"]:
    """For each iteration, whether the EM loop would have converged there under `tolerance`."""
    gains = found.trace - jnp.pad(found.trace, (_WINDOW, 0), constant_values=-jnp.inf)[:-_WINDOW]
    over = jnp.arange(len(gains)) >= found.iterations - 1
    return jnp.where(over & (found.status == Status.CONVERGED), True, gains < _WINDOW * tolerance)


def climb(step: Callable, start: Params, max_iterations: int, dtype: DTypeLike) -> Fit[Params]:
    """Run a fit that controls its own steps, and keep its trace and status.

    `step(fit)` gives the next `params`, their objective, and whether they have converged.
    """

    def advance(fit: Fit[Params]) -> Fit[Params]:
        (params, objective, converged), iterations = step(fit), fit.iterations + 1
        trace = jnp.where(jnp.arange(max_iterations) < fit.iterations, fit.trace, objective)
        status = verdict(~jnp.isfinite(objective), False, converged, iterations >= max_iterations)
        return Fit(params, objective, trace, iterations, status)

    first = unstarted(start, max_iterations, dtype)
    return lax.while_loop(lambda fit: fit.status == RUNNING, advance, first)


def repeated(step: Callable, going: Callable, state: Any, most: int, *given: Any) -> Any:
    """`step(n, state, *given)` while `going(n, state)`. Neither may close over a traced value.

    Unlike `lax.while_loop`, it works under `grad`, which then runs all of the `most` steps.
    """

    @jax.custom_jvp
    def loop(state: Any, *given: Any) -> Any:
        def body(both: tuple) -> tuple:
            return both[0] + 1, step(*both, *given)

        return lax.while_loop(lambda both: going(*both), body, (jnp.int32(0), state))[1]

    def scanned(state: Any, *given: Any) -> Any:
        @jax.checkpoint
        def body(state: Any, n: Array) -> tuple[Any, None]:
            # A `cond` here could not be transposed under `vmap`.
            return optax.tree.where(going(n, state), step(n, state, *given), state), None

        return lax.scan(body, state, jnp.arange(most, dtype=jnp.int32))[0]

    loop.defjvp(full_precision(lambda primals, tangents: jax.jvp(scanned, primals, tangents)))
    return loop(state, *given)
