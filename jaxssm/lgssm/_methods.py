"""Choosing a method, and running it."""

import functools
from collections.abc import Callable
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxssm.lgssm import _cyclic, _parallel, _sequential
from jaxssm.lgssm._checks import check_data
from jaxssm.lgssm._model import LGSSM, Statistics
from jaxssm.lgssm._problem import Problem, pose, promote
from jaxssm.numerics import compiled, full_precision, is_concrete

Method = Literal["auto", "scan", "sqrt", "parallel", "cyclic"]

_CYCLIC_TASKS = ("log_likelihood", "expected_statistics")
_CYCLIC_IF_IT_CAN = "cyclic, else scan"
_VARYING_OFFSETS = {"transition_offset", "emission_offset", "transition_input", "emission_input"}

_is_well_conditioned = jax.jit(full_precision(_cyclic.is_well_conditioned))


def infer(
    task: str,
    model: LGSSM,
    y: ArrayLike,
    mask: ArrayLike | None,
    method: Method,
    inputs: ArrayLike | None,
    length: ArrayLike | None = None,
) -> Any:
    """Check the arguments, and run the function named `task` of the chosen method's module."""
    model = check_data(model, y, mask, inputs, length)
    if mask is not None and is_concrete(mask) and np.all(np.asarray(mask)):
        mask = None
    data = [x if x is None else jnp.asarray(x) for x in (y, mask, inputs, length)]
    chosen = choose(method, task, model, mask, promote(model, data[0], data[2])[1])
    result = run(task, chosen, model, *data)  # type: ignore[arg-type]
    value = getattr(result, "log_likelihood", result)
    if is_concrete(value) and not np.isfinite(value).all():
        raise FloatingPointError(_explain_failure(chosen))
    return result


def choose(method: str, task: str, model: LGSSM, mask: Any, dtype: np.dtype) -> str:
    if method not in get_args(Method):
        raise ValueError(f"method must be one of {get_args(Method)}, got {method!r}.")
    if method not in ("auto", "cyclic"):
        return method
    if method == "auto" and dtype == jnp.float32:
        return "sqrt"
    obstacle = None
    if task not in _CYCLIC_TASKS:
        obstacle = "never forms each step's covariance, so it serves only " + " and ".join(
            _CYCLIC_TASKS
        )
    elif mask is not None:
        obstacle = "needs every entry observed (for padding, pass length= and no mask)"
    elif varying := set(model.time_varying) - _VARYING_OFFSETS:
        obstacle = f"needs constant matrices, but {min(varying)} varies over time"
    elif not is_concrete(model):
        return "cyclic" if method == "cyclic" else _CYCLIC_IF_IT_CAN
    else:
        with jax.ensure_compile_time_eval():
            if not _is_well_conditioned(promote(model, jnp.zeros((), dtype))[0]):
                obstacle = (
                    "inverts initial_cov, transition_cov and emission_cov, and one of them is "
                    "singular, or tiny beside the others"
                )
    if obstacle and method == "cyclic":
        raise ValueError(f"method='cyclic' {obstacle}. Use method='scan' or 'sqrt'.")
    return "scan" if obstacle else "cyclic"


def _explain_failure(method: str) -> str:
    if method == "parallel":
        return (
            "method='parallel' gave a log-likelihood that is not finite. It needs "
            "emission·transition_cov·emissionᵀ + emission_cov to be invertible: use method='scan'."
        )
    return (
        f"The log-likelihood is not finite with method={method!r}. Either the model predicts a "
        "channel with no uncertainty (add noise to emission_cov), or the numbers outgrew their "
        "type (check that transition is stable, and use float64 or method='sqrt')."
    )


def _implementation(task: str, method: str) -> Callable[[Problem], Any]:
    if method in ("scan", "sqrt"):
        return functools.partial(getattr(_sequential, task), roots=method == "sqrt")
    return getattr(_cyclic if method == "cyclic" else _parallel, task)


@compiled
def run(
    task: str,
    method: str,
    model: LGSSM,
    y: Array,
    mask: Array | None,
    inputs: Array | None,
    length: Array | None,
) -> Any:
    posed = functools.partial(pose, y=y, mask=mask, inputs=inputs, length=length)
    problem = posed(model)

    def branch(method: str) -> Any:
        if task == "statistics_and_gradient":
            return _statistics_and_gradient(method, posed, model)
        return _implementation(task, method)(problem)

    if method != _CYCLIC_IF_IT_CAN:
        return branch(method)
    return _log_likelihood(problem) if task == "log_likelihood" else _either(problem, branch)


def _statistics_and_gradient(
    method: str, posed: Callable[[LGSSM], Problem], model: LGSSM
) -> tuple[Statistics, LGSSM]:
    """The E-step, and the log-likelihood's gradient. Cyclic reduction gets both from one solve."""
    if method == "cyclic":
        found, score = _cyclic.expectation(posed(model))
    else:
        found = _implementation("expected_statistics", method)(posed(model))
        score = _implementation("log_likelihood", method)
    return found, jax.grad(lambda model: score(posed(model)))(model)


def _either(problem: Problem, branch: Callable[[str], Any]) -> Any:
    # One answer for a whole vmap keeps this a real branch; a batched one would run both sides.
    can = unvmap_all(_cyclic.is_well_conditioned(lax.stop_gradient(problem.model)))
    return lax.cond(can, lambda: branch("cyclic"), lambda: branch("scan"))


@eqx.filter_custom_jvp
def _log_likelihood(problem: Problem) -> Array:
    return _either(problem, lambda method: _implementation("log_likelihood", method)(problem))


@_log_likelihood.def_jvp
@full_precision
def _log_likelihood_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    # Each side finds its whole gradient, so the fast one allocates nothing for the slow one's.
    (problem,), (tangent,) = primals, tangents
    perturbed = jax.tree.map(eqx.is_array, tangent, is_leaf=lambda leaf: leaf is None)
    moving, fixed = eqx.partition(problem, perturbed, is_leaf=lambda leaf: leaf is None)

    def branch(method: str) -> tuple[Array, Problem]:
        function = _implementation("log_likelihood", method)
        return jax.value_and_grad(lambda moving: function(eqx.combine(moving, fixed)))(moving)

    value, gradient = _either(problem, branch)
    terms = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangent))
    return value, sum(terms, jnp.zeros_like(value))
