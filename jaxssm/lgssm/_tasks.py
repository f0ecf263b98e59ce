"""The compiled programs, and the likelihood's gradient by Fisher's identity."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array

from jaxssm.lgssm import _aligned
from jaxssm.lgssm._model import LGSSM, Statistics, signed
from jaxssm.lgssm._plans import Plan, by, differentiated_as, in_general, reduced, solved, unless
from jaxssm.lgssm._problem import Problem, pose
from jaxssm.lgssm._widening import widened
from jaxssm.numerics import batched_alike, compiled, detached, full_precision


def run(task: str, plan: Plan, model: LGSSM, *data: Any) -> Any:
    """`data` are y, the mask, the inputs and the length."""
    program = _reducing if "cyclic" in (plan.method, plan.shortcut) else _stepping
    return program(task, plan, model, *data)


def _run(task: str, plan: Plan, model: LGSSM, *data: Any) -> Any:
    if task == "statistics_and_gradient":
        return _for_em(plan, model, data)
    problem = pose(model, *data)
    if task == "log_likelihood" and (plan.shortcut or plan.slopes):
        return _log_likelihood(problem, plan=plan)
    solve: Callable = functools.partial(solved, task, plan)
    if plan.slopes:
        solve = differentiated_as(functools.partial(solved, task, plan.slopes), solve)
    return solve(problem)


_reducing, _stepping = compiled(_run), compiled(_run, square=True)


@compiled
def attempt(task: str, plan: Plan, model: LGSSM, *data: Any) -> tuple[Any, Array]:
    """The cyclic shortcut's result, and whether it can be trusted."""
    return reduced(task, plan, pose(model, *data))


def _by_autodiff(method: str, posed: Callable[[Any], Problem], moving: Any) -> tuple[Array, Any]:
    return jax.value_and_grad(lambda moving: by("log_likelihood", method, posed(moving)))(moving)


def _for_em(plan: Plan, model: LGSSM, data: tuple) -> tuple[Statistics, LGSSM]:
    """The E-step and the likelihood's gradient, which only hastens EM and so may be rough."""

    def posed(model: LGSSM) -> Problem:
        return pose(model, *data)

    def slow() -> tuple[Statistics, LGSSM]:
        if plan.widens != "never":
            return widened(functools.partial(_for_em, plan._replace(widens="never")), model, data)
        slope = _by_autodiff(plan.method, posed, model)[1]
        return in_general("expected_statistics", plan, posed(model)), slope

    if "cyclic" not in (plan.method, plan.shortcut) or plan.widens == "always":
        return slow()
    found = _aligned.expectation(posed(model), plan.room)
    slope = jax.grad(lambda model: found.expected_log_joint(posed(model)))(model)
    both = signed(found.statistics, "cyclic"), slope
    return both if plan.shortcut is None else unless(found.trusted, both, slow)


def _with_gradient(plan: Plan, moving: Problem, fixed: Problem) -> tuple[Array, Problem]:
    """The log-likelihood, and its gradient by the leaves of `moving`."""
    if plan.widens != "never":
        own = functools.partial(_with_gradient, plan._replace(widens="never"))
        return widened(own, moving, fixed)

    def slow(moving: Problem, fixed: Problem) -> tuple[Array, Problem]:
        return _by_autodiff(plan.method, lambda moving: eqx.combine(moving, fixed), moving)

    def shortcut(moving: Problem, fixed: Problem) -> tuple[tuple[Array, Problem], Array]:
        found = _aligned.expectation(eqx.combine(moving, fixed), plan.room)
        sharp = found.trusted & found.blur().is_slight(moving.model)
        slope = jax.grad(lambda moving: found.expected_log_joint(eqx.combine(moving, fixed)))
        return (found.statistics.log_likelihood, slope(moving)), sharp

    def fast(*given: Problem) -> tuple[Array, Problem]:
        found, sharp = shortcut(*given)
        return unless(sharp, found, lambda: slow(*given))

    def twin(*given: Problem) -> tuple[Array, Problem]:
        sharp = unvmap_all(shortcut(*detached(given))[1])
        return lax.cond(sharp, lambda: shortcut(*given)[0], lambda: slow(*given))

    if plan.shortcut is None:
        return slow(moving, fixed)
    return differentiated_as(slow if plan.room else twin, fast)(moving, fixed)


@eqx.filter_custom_jvp
def _log_likelihood(problem: Problem, *, plan: Plan) -> Array:
    return batched_alike(solved("log_likelihood", plan, problem))


@_log_likelihood.def_jvp
@full_precision
def _log_likelihood_jvp(
    primals: tuple[Problem], tangents: tuple[Problem], *, plan: Plan
) -> tuple[Array, Array]:
    # Each side finds its whole gradient, so the fast one allocates nothing for the slow one's.
    (problem,), (tangent,) = primals, tangents
    perturbed = jax.tree.map(eqx.is_array, tangent, is_leaf=lambda leaf: leaf is None)
    moving, fixed = eqx.partition(problem, perturbed, is_leaf=lambda leaf: leaf is None)
    value, gradient = _with_gradient(plan.slopes or plan, moving, fixed)
    terms = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangent))
    return batched_alike(value), sum(terms, jnp.zeros_like(value))
