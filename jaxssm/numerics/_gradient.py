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
from jaxssm.numerics._status import RUNNING, Fit, Params, Scalar, unstarted, verdict

_STOPPED_EARLY = (
    "A fit that stops early on a validation score ends at no optimum, so it has no derivative. "
    "Fit without validation=, and score the held-out data afterwards."
)
_NO_DERIVATIVE = "This fit has no derivative. Differentiate its objective instead."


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
    objective, params = detached((converted, params))
    solver = optax.with_extra_args_support(optimizer)

    def loss(params: Params) -> Array:
        return -objective(params)

    def advance(state: tuple) -> tuple:
        fit, params, memory = state
        if optax.tree.get(memory, "grad") is None:
            value, grad = jax.value_and_grad(loss)(params)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=memory)
        score = -value if monitor is None else detached(monitor(params))
        score = score.astype(fit.objective.dtype)
        finite = jnp.isfinite(value) & jnp.isfinite(score)
        better = finite & (score > fit.objective)
        best, top = optax.tree.where(better, (params, score), (fit.params, fit.objective))
        trace = fit.trace.at[fit.iterations].set(jnp.where(finite, score, top))
        iterations, earlier = fit.iterations + 1, jnp.maximum(fit.iterations - patience, 0)
        gain = top - jnp.max(jnp.where(jnp.arange(max_iterations) <= earlier, trace, -jnp.inf))
        stalled = (iterations > patience) & (gain <= patience * tolerance)
        fell = stalled & (monitor is None) & (score < trace[0] - patience * tolerance)
        status = verdict(~finite, fell, stalled, iterations >= max_iterations)
        updates, memory = solver.update(grad, memory, params, value=value, grad=grad, value_fn=loss)
        fit = Fit(best, top, trace, iterations, status)
        return fit, optax.apply_updates(params, updates), memory

    fit = unstarted(params, max_iterations, jnp.result_type(*jax.tree.leaves(params)))
    start = fit, params, solver.init(params)
    fit = lax.while_loop(lambda state: state[0].status == RUNNING, advance, start)[0]
    trace = jnp.where(jnp.arange(max_iterations) < fit.iterations, fit.trace, fit.objective)
    fit = Fit(fit.params, fit.objective, trace, fit.iterations, fit.status)
    refusal = _STOPPED_EARLY if monitor else None if differentiable else _NO_DERIVATIVE
    return at_optimum(fit, eqx.Partial(_level, converted, refusal))


def _level(objective: Callable[[Params], Array], refusal: str | None, at: Params) -> tuple:
    if refusal:
        raise ValueError(refusal)
    return jax.value_and_grad(objective)(at)
