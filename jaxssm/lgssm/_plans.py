"""Running a method, after a shortcut that may or may not serve."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array

from jaxssm.lgssm import _aligned, _blur, _parallel, _sequential, _settling, _two_filter
from jaxssm.lgssm._model import signed
from jaxssm.lgssm._problem import Problem
from jaxssm.lgssm._runs import Room
from jaxssm.lgssm._widening import suits_float32, widened
from jaxssm.numerics import batched_alike, detached, full_precision, has_float64

_SMOOTHERS = "smooth", "expected_statistics"


class Plan(NamedTuple):
    method: str  # one that a user can name, or "checked" for "parallel" with a check
    shortcut: Literal["cyclic", "settling"] | None = None
    room: Room | None = None  # for "cyclic" with a mask
    widens: Literal["never", "in doubt", "always"] = "never"  # from float32 to float64
    singular: bool = False  # whether transition_cov may be, which can defeat the usual smoother
    slopes: "Plan | None" = None  # another plan that takes the derivatives


def reduced(task: str, plan: Plan, problem: Problem) -> tuple[Any, Array]:
    found, trusted = _aligned.statistics(problem, plan.room)
    return found.log_likelihood if task == "log_likelihood" else signed(found, "cyclic"), trusted


def by(task: str, method: str, problem: Problem) -> Any:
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

    return differentiated_as(twin, lambda problem: _parallel.checked(task, problem)[0])(problem)


def in_general(task: str, plan: Plan, problem: Problem, method: str | None = None) -> Any:
    """By `method` or else the plan's, unless its smoother would fail."""
    usual = functools.partial(by, task, method or plan.method, problem)
    if not (plan.singular and task in _SMOOTHERS and plan.method in ("scan", "sqrt")):
        return usual()

    def both(problem: Problem) -> Any:
        return signed(getattr(_two_filter, task)(problem, plan.method == "sqrt"), "two-filter")

    narrow = problem.y.dtype == jnp.float32 and has_float64()
    careful = functools.partial(widened, both, problem) if narrow else lambda: both(problem)
    return lax.cond(unvmap_all(~_two_filter.is_needed(problem)), usual, careful)


def differentiated_as(twin: Callable[..., Any], function: Callable[..., Any]) -> Callable:
    """`function`, with the derivatives of a slower one that has the same values."""

    def rule(*both: Any) -> tuple[Any, Any]:
        found, change = eqx.filter_jvp(twin, *both)
        return batched_alike(found), change

    wrapped = eqx.filter_custom_jvp(lambda *args: batched_alike(function(*args)))
    wrapped.def_jvp(full_precision(rule))
    return wrapped


def unless(trusted: Array, found: Any, otherwise: Callable[[], Any]) -> Any:
    # One answer for a whole vmap keeps this a real branch; a batched one would run both sides.
    return lax.cond(unvmap_all(trusted), lambda: found, otherwise)


def solved(task: str, plan: Plan, problem: Problem) -> Any:
    if plan.widens != "never":
        return _single(task, plan, problem)
    general = functools.partial(in_general, task, plan)

    def guarded(problem: Problem) -> Any:
        found, trusted = reduced(task, plan, problem)
        return unless(trusted, found, lambda: general(problem))

    def twin(problem: Problem) -> Any:
        # Cyclic reduction stays inside its branch, or its NaN would reach the other's gradient.
        found = _aligned.expectation(detached(problem))
        can = unvmap_all(found.trusted & (found.blur().sensors < _blur.MAX_BLUR))
        return lax.cond(can, lambda: by(task, "cyclic", problem), lambda: general(problem))

    if plan.shortcut is None:
        return general(problem)
    if plan.shortcut == "settling":
        return differentiated_as(general, functools.partial(general, method="settling"))(problem)
    return differentiated_as(general if plan.room else twin, guarded)(problem)


def _single(task: str, plan: Plan, problem: Problem) -> Any:
    """In float32 where that is known to be accurate, and otherwise in float64."""
    own = plan._replace(widens="never")
    double = functools.partial(widened, functools.partial(solved, task, own), problem)
    if plan.widens == "always":
        return double()
    if plan.shortcut == "cyclic":
        found, trusted = reduced(task, plan, problem)
        return unless(trusted, found, double)
    if plan.method == "checked":
        found, share = _parallel.checked(getattr(_parallel, task), problem)
        return unless(jnp.isfinite(share), signed(found, "parallel"), double)
    single = functools.partial(solved, task, own._replace(singular=False), problem)
    return lax.cond(unvmap_all(suits_float32(problem)), single, double)
