"""Running a method, after a shortcut that may or may not serve."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array

from jaxssm.lgssm import _aligned, _blur, _cyclic, _parallel, _sequential, _settling, _two_filter
from jaxssm.lgssm._model import LGSSM, Statistics, signed
from jaxssm.lgssm._problem import Problem, pose
from jaxssm.lgssm._runs import Room
from jaxssm.lgssm._widening import suits_float32, widened
from jaxssm.numerics import batched_alike, compiled, detached, full_precision, has_float64

_SMOOTHERS = "smooth", "expected_statistics"


class Plan(NamedTuple):
    method: str  # one that a user can name, or "checked" for "parallel" with a check
    shortcut: Literal["cyclic", "settling"] | None = None
    room: Room | None = None  # for "cyclic" with a mask
    widens: Literal["never", "in doubt", "always"] = "never"  # from float32 to float64
    singular: bool = False  # whether transition_cov may be, which can defeat the usual smoother
    slopes: "Plan | None" = None  # another plan that takes the derivatives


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
    solve: Callable = functools.partial(_solve, task, plan)
    if plan.slopes:
        solve = _differentiated_as(functools.partial(_solve, task, plan.slopes), solve)
    return solve(problem)


_reducing, _stepping = compiled(_run), compiled(_run, square=True)


@compiled
def attempt(task: str, plan: Plan, model: LGSSM, *data: Any) -> tuple[Any, Array]:
    """The cyclic shortcut's result, and whether it can be trusted."""
    return _attempt(task, plan, pose(model, *data))


def _attempt(task: str, plan: Plan, problem: Problem) -> tuple[Any, Array]:
    found, trusted = _aligned.statistics(problem, plan.room)
    return found.log_likelihood if task == "log_likelihood" else signed(found, "cyclic"), trusted


def _by(task: str, method: str, problem: Problem) -> Any:
    if method in ("scan", "sqrt"):
        found = getattr(_sequential, task)(problem, roots=method == "sqrt")
    elif method == "parallel":
        found = getattr(_parallel, task)(problem, _parallel.Trial())
    elif method == "checked":
        return signed(_checked(getattr(_parallel, task), problem), "parallel")
    elif method == "settling":
        found = getattr(_settling, task)(problem)
    else:
        found = _aligned.expectation(problem).statistics
        found = found.log_likelihood if task == "log_likelihood" else found
    return signed(found, method)


def _checked(task: Callable[[Problem, _parallel.Trial], Any], problem: Problem) -> Any:
    def twin(problem: Problem) -> Any:
        share = _parallel.checked(_parallel.log_likelihood, detached(problem))[1]
        return task(problem, _parallel.Trial(share))

    return _differentiated_as(twin, lambda problem: _parallel.checked(task, problem)[0])(problem)


def _general(task: str, plan: Plan, problem: Problem, method: str | None = None) -> Any:
    """By `method` or else the plan's, unless its smoother would fail."""
    usual = functools.partial(_by, task, method or plan.method, problem)
    if not (plan.singular and task in _SMOOTHERS and plan.method in ("scan", "sqrt")):
        return usual()

    def both(problem: Problem) -> Any:
        return signed(getattr(_two_filter, task)(problem, plan.method == "sqrt"), "two-filter")

    narrow = problem.y.dtype == jnp.float32 and has_float64()
    careful = functools.partial(widened, both, problem) if narrow else lambda: both(problem)
    return lax.cond(unvmap_all(~_two_filter.is_needed(problem)), usual, careful)


def _differentiated_as(twin: Callable[..., Any], function: Callable[..., Any]) -> Callable:
    """`function`, with the derivatives of a slower one that has the same values."""

    def rule(*both: Any) -> tuple[Any, Any]:
        found, change = eqx.filter_jvp(twin, *both)
        return batched_alike(found), change

    wrapped = eqx.filter_custom_jvp(lambda *args: batched_alike(function(*args)))
    wrapped.def_jvp(full_precision(rule))
    return wrapped


def _unless(trusted: Array, found: Any, otherwise: Callable[[], Any]) -> Any:
    # One answer for a whole vmap keeps this a real branch; a batched one would run both sides.
    return lax.cond(unvmap_all(trusted), lambda: found, otherwise)


def _solve(task: str, plan: Plan, problem: Problem) -> Any:
    if plan.widens != "never":
        return _single(task, plan, problem)
    general = functools.partial(_general, task, plan)

    def guarded(problem: Problem) -> Any:
        found, trusted = _attempt(task, plan, problem)
        return _unless(trusted, found, lambda: general(problem))

    def twin(problem: Problem) -> Any:
        # Cyclic reduction stays inside its branch, or its NaN would reach the other's gradient.
        found = _aligned.expectation(detached(problem))
        can = unvmap_all(found.trusted & (found.blur().sensors < _blur.MAX_BLUR))
        return lax.cond(can, lambda: _by(task, "cyclic", problem), lambda: general(problem))

    if plan.shortcut is None:
        return general(problem)
    if plan.shortcut == "settling":
        return _differentiated_as(general, functools.partial(general, method="settling"))(problem)
    return _differentiated_as(general if plan.room else twin, guarded)(problem)


def _single(task: str, plan: Plan, problem: Problem) -> Any:
    """In float32 where that is known to be accurate, and otherwise in float64."""
    own = plan._replace(widens="never")
    double = functools.partial(widened, functools.partial(_solve, task, own), problem)
    if plan.widens == "always":
        return double()
    if plan.shortcut == "cyclic":
        found, trusted = _attempt(task, plan, problem)
        return _unless(trusted, found, double)
    if plan.method == "checked":
        found, share = _parallel.checked(getattr(_parallel, task), problem)
        return _unless(jnp.isfinite(share), signed(found, "parallel"), double)
    single = functools.partial(_solve, task, own._replace(singular=False), problem)
    return lax.cond(unvmap_all(suits_float32(problem)), single, double)


def _by_autodiff(method: str, posed: Callable[[Any], Problem], moving: Any) -> tuple[Array, Any]:
    return jax.value_and_grad(lambda moving: _by("log_likelihood", method, posed(moving)))(moving)


def _for_em(plan: Plan, model: LGSSM, data: tuple) -> tuple[Statistics, LGSSM]:
    """The E-step and the likelihood's gradient, which only hastens EM and so may be rough."""

    def posed(model: LGSSM) -> Problem:
        return pose(model, *data)

    def slow() -> tuple[Statistics, LGSSM]:
        if plan.widens != "never":
            return widened(functools.partial(_for_em, plan._replace(widens="never")), model, data)
        slope = _by_autodiff(plan.method, posed, model)[1]
        return _general("expected_statistics", plan, posed(model)), slope

    if "cyclic" not in (plan.method, plan.shortcut) or plan.widens == "always":
        return slow()
    found = _cyclic.expectation(posed(model), plan.room)
    slope = jax.grad(lambda model: found.expected_log_joint(posed(model)))(model)
    both = signed(found.statistics, "cyclic"), slope
    return both if plan.shortcut is None else _unless(found.trusted, both, slow)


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
        return _unless(sharp, found, lambda: slow(*given))

    def twin(*given: Problem) -> tuple[Array, Problem]:
        sharp = unvmap_all(shortcut(*detached(given))[1])
        return lax.cond(sharp, lambda: shortcut(*given)[0], lambda: slow(*given))

    if plan.shortcut is None:
        return slow(moving, fixed)
    return _differentiated_as(slow if plan.room else twin, fast)(moving, fixed)


@eqx.filter_custom_jvp
def _log_likelihood(problem: Problem, *, plan: Plan) -> Array:
    return batched_alike(_solve("log_likelihood", plan, problem))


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
