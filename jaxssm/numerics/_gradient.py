"""The gradient loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics._checks import check_count
from jaxssm.numerics._implicit import at_optimum, detached
from jaxssm.numerics._status import RUNNING, Fit, Params, Scalar, Status, unstarted, verdict

_STOPPED_EARLY = (
    "A fit that stops early on a validation score ends at no optimum, so it has no derivative. "
    "Fit without validation=, and score the held-out data afterwards."
)
_NO_DERIVATIVE = "This fit has no derivative. Differentiate its objective instead."
# Under `grad`, L-BFGS runs on for so many iterations, to this share of the tolerance.
_FURTHER, _TIGHTER = 5000, 1e-5


def ascend(
    objective: Callable[[Params], Float[Array, ""]],
    params: Params,
    optimizer: optax.GradientTransformation,
    *,
    max_iterations: int,
    tolerance: Scalar,
    patience: int = 10,
    monitor: Callable[[Params], Float[Array, ""]] | None = None,
    differentiable: bool = True,
) -> Fit[Params]:
    """Maximise `objective` with any optax optimiser, those with a line search included.

    The fit has converged when its last `patience` iterations raised the best score by no more than
    `tolerance` each. The score is the objective, or `monitor` (a validation score, say) if given.
    A fit that stalls below its starting objective has diverged, and says that the objective fell.
    Without a monitor, the result is differentiable in whatever the objective closes over. If the
    objective hides part of its gradient, `differentiable=False` makes that an error instead.
    """
    check_count("max_iterations", max_iterations, 1)
    converted = eqx.filter_closure_convert(objective, params)
    fixed, start = detached((converted, params))
    found = _loop(fixed, start, optimizer, max_iterations, tolerance, patience, monitor)
    refusal = _STOPPED_EARLY if monitor else None if differentiable else _NO_DERIVATIVE
    # The start is passed on so that a derivative by it alone is checked too.
    further = eqx.Partial(_further, converted, (found, params), tolerance, refusal)
    search, condition = eqx.Partial(lambda found: found, found), eqx.Partial(_level, converted)
    return at_optimum(search, further, condition, gradient=True)


def _level(objective: Callable[[Params], Array], at: Params) -> tuple:
    return jax.value_and_grad(objective)(at)


def _further(
    objective: Callable[[Params], Array], run: tuple, tolerance: Scalar, refusal: str | None
) -> tuple[Fit[Params], Array]:
    if refusal:
        raise ValueError(refusal)
    found = run[0]
    rounding = jnp.finfo(found.objective.dtype).eps * jnp.abs(found.objective)
    tight = jnp.maximum(_TIGHTER * tolerance, rounding / 10)
    end = _loop(objective, found.params, optax.lbfgs(), _FURTHER, tight, 10, None, 4 * rounding)
    little = end.objective - found.objective <= 100 * jnp.maximum(tolerance, rounding)
    stopped = (end.status == Status.CONVERGED) | (end.status == Status.OBJECTIVE_FELL)
    reached = stopped & (little | (found.status == Status.CONVERGED))
    return Fit(end.params, end.objective, found.trace, found.iterations, found.status), reached


def _loop(
    objective: Callable[[Params], Array],
    start: Params,
    optimizer: optax.GradientTransformation,
    max_iterations: int,
    tolerance: Scalar,
    patience: int,
    monitor: Callable[[Params], Array] | None,
    slack: Scalar = 0,
) -> Fit[Params]:
    """A later point is kept if it is within `slack` of the best.

    Near an optimum the gradient still leads on, long after rounding has hidden the gains.
    """
    solver = optax.with_extra_args_support(optimizer)

    def loss(params: Params) -> Array:
        # With x64 on, a line search tries float64 points whatever the start's type.
        return -objective(jax.tree.map(lambda x, like: x.astype(like.dtype), params, start))

    def advance(state: tuple) -> tuple:
        fit, params, memory = state
        if optax.tree.get(memory, "grad") is None:
            value, grad = jax.value_and_grad(loss)(params)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=memory)
        score = -value if monitor is None else detached(monitor(params))
        score = score.astype(fit.objective.dtype)
        finite = jnp.isfinite(value) & jnp.isfinite(score)
        best = optax.tree.where(finite & (score + slack > fit.objective), params, fit.params)
        top = jnp.where(finite, jnp.maximum(score, fit.objective), fit.objective)
        trace = fit.trace.at[fit.iterations].set(jnp.where(finite, score, top))
        iterations, earlier = fit.iterations + 1, jnp.maximum(fit.iterations - patience, 0)
        gain = top - jnp.max(jnp.where(jnp.arange(max_iterations) <= earlier, trace, -jnp.inf))
        stalled = (iterations > patience) & (gain <= patience * tolerance)
        fell = stalled & (monitor is None) & (score < trace[0] - patience * tolerance)
        status = verdict(~finite, fell, stalled, iterations >= max_iterations)
        updates, memory = solver.update(grad, memory, params, value=value, grad=grad, value_fn=loss)
        fit = Fit(best, top, trace, iterations, status)
        return fit, optax.apply_updates(params, updates), memory

    fit = unstarted(start, max_iterations, jnp.result_type(*jax.tree.leaves(start)))
    first = fit, start, solver.init(start)
    fit = lax.while_loop(lambda state: state[0].status == RUNNING, advance, first)[0]
    trace = jnp.where(jnp.arange(max_iterations) < fit.iterations, fit.trace, fit.objective)
    return Fit(fit.params, fit.objective, trace, fit.iterations, fit.status)
