"""The EM loop: a safeguarded, accelerated fixed-point iteration."""

from collections.abc import Callable
from typing import Generic, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxssm.numerics._status import RUNNING, Fit, Params, Status
from jaxssm.numerics._trees import tree_where

Step = Callable[[Params], tuple[Float[Array, ""], Params]]

_WINDOW = 12  # Accelerated gains come in bursts, so convergence is judged over this many steps.


class Iteration(eqx.Module, Generic[Params]):
    """The state of the EM loop, which can be advanced a few steps at a time.

    A model supplies `step(params) -> (objective of params, updated params)`. Any values of the
    parameters must be valid, because the loop extrapolates them (SQUAREM; Varadhan and Roland,
    2008): hold covariances as log-Cholesky factors, and precisions as logarithms. A point that
    scores below the best so far is discarded, so the trace never falls.
    """

    best: Params
    objective: Float[Array, ""]
    updated: Float[Array, " size"]  # the plain update of `best`
    candidate: Float[Array, " size"]
    phase: Int[Array, ""]
    reach: Float[Array, ""]
    trace: Float[Array, " max_iterations"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]

    @classmethod
    def start(cls, params: Params, max_iterations: int) -> Self:
        if max_iterations < 1:
            raise ValueError(f"max_iterations must be at least 1, got {max_iterations}.")
        flat, unravel = ravel_pytree(params)
        return cls(
            best=unravel(flat),
            objective=jnp.array(-jnp.inf, flat.dtype),
            updated=flat,
            candidate=flat,
            phase=jnp.int32(0),
            reach=jnp.array(4, flat.dtype),
            trace=jnp.full(max_iterations, -jnp.inf, flat.dtype),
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
        tolerance: float | Float[Array, ""],
        accelerate: bool = True,
    ) -> Self:
        """Run up to `steps` more. The fit has converged once a step gains under `tolerance`."""
        until = self.iterations + steps
        return lax.while_loop(
            lambda state: state.running & (state.iterations < until),
            lambda state: state._next(step, tolerance, accelerate),
            self,
        )

    def result(self) -> Fit[Params]:
        status = jnp.where(self.running, int(Status.ITERATION_LIMIT), self.status)
        return Fit(self.best, self.objective, lax.cummax(self.trace), self.iterations, status)

    def _next(self, step: Step[Params], tolerance: float | Array, accelerate: bool) -> Self:
        flat_best, unravel = ravel_pytree(self.best)
        params = unravel(self.candidate)
        value, updated_params = step(params)
        value, updated = value.astype(self.objective.dtype), ravel_pytree(updated_params)[0]
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(updated))
        accepted = finite & (value >= self.objective)
        best, objective, updated = tree_where(
            accepted, (params, value, updated), (self.best, self.objective, self.updated)
        )
        first = self.candidate - flat_best
        bend = updated - self.candidate - first
        stretch = jnp.sqrt(jnp.sum(first**2) / jnp.maximum(jnp.sum(bend**2), 1e-30))
        stretch = jnp.clip(stretch, 1, self.reach)
        leap = flat_best + 2 * stretch * first + stretch**2 * bend
        leaping = accelerate & (self.phase == 1)
        leapt = self.phase == 2
        reach = jnp.where(leaping & (stretch == self.reach), 4 * self.reach, self.reach)
        reach = jnp.where(leapt & ~accepted, jnp.maximum(2, self.reach / 4), reach)
        trace = self.trace.at[self.iterations].set(objective)
        iterations = self.iterations + 1
        gain = objective - trace[jnp.maximum(self.iterations - _WINDOW, 0)]
        rounding = jnp.sqrt(jnp.finfo(value.dtype).eps) / 10 * jnp.abs(objective)
        status = jnp.select(
            [
                ~leapt & ~finite,
                ~leapt & (value < objective - rounding - tolerance),
                (~leapt & ~accepted) | ((iterations > _WINDOW) & (gain < _WINDOW * tolerance)),
                iterations >= len(trace),
            ],
            [
                int(Status.NON_FINITE),
                int(Status.OBJECTIVE_FELL),
                int(Status.CONVERGED),
                int(Status.ITERATION_LIMIT),
            ],
            RUNNING,
        )
        return type(self)(
            best=best,
            objective=objective,
            updated=updated,
            candidate=jnp.where(leaping, leap, updated),
            phase=(self.phase + 1) % 3 if accelerate else self.phase,
            reach=reach,
            trace=trace,
            iterations=iterations,
            status=status.astype(jnp.int32),
        )


def iterate(
    step: Step[Params],
    params: Params,
    *,
    max_iterations: int,
    tolerance: float | Float[Array, ""],
    accelerate: bool = True,
) -> Fit[Params]:
    """Run the EM loop to its end; see `Iteration`."""
    state = Iteration.start(params, max_iterations)
    return state.advance(step, max_iterations, tolerance, accelerate).result()
