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

from jaxssm.lgssm import _aligned, _cyclic, _parallel, _sequential, _settling
from jaxssm.lgssm._model import LGSSM, signed
from jaxssm.lgssm._problem import Problem, pose
from jaxssm.lgssm._runs import Room
from jaxssm.numerics import compiled, detached, full_precision

# So many times the usual blur moves an optimum by under a standard error.
_ROUGH = 30


class Plan(NamedTuple):
    method: str
    shortcut: Literal["cyclic", "settling"] | None = None
    room: Room | None = None  # for "cyclic" with a mask
    parallel: bool = False  # whether "parallel" is tried before `method`
    sparing: bool = False  # whether "scan" stands in for "sqrt" if the model allows it
    searching: bool = False  # whether a gradient only guides a search, and so may be rough


def run(task: str, plan: Plan, model: LGSSM, *data: Any) -> Any:
    """`data` are y, the mask, the inputs and the length."""
    program = _reducing if "cyclic" in (plan.method, plan.shortcut) else _stepping
    return program(task, plan, model, *data)


def _run(task: str, plan: Plan, model: LGSSM, *data: Any) -> Any:
    if task == "statistics_and_gradient":
        return _with_gradient(plan, lambda model, data: pose(model, *data), model, data)
    problem = pose(model, *data)
    general = functools.partial(_general, task, plan)
    if plan.shortcut is None:
        quicker = functools.partial(_sparing, task, plan)
        return (_differentiated_as(general, quicker) if plan.sparing else general)(problem)
    if plan.shortcut == "settling":

        def fast(problem: Problem) -> Any:
            by = functools.partial(getattr(_settling, task), problem)
            return signed(_spared(problem, by) if plan.method == "sqrt" else by(False), "settling")

        return _differentiated_as(general, fast)(problem)
    if task == "log_likelihood":
        return _log_likelihood(problem, plan=plan)
    return _guarded(task, plan)(problem)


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
        return signed(getattr(_sequential, task)(problem, roots=method == "sqrt"), method)
    return signed(getattr(_cyclic if method == "cyclic" else _parallel, task)(problem), method)


def _general(task: str, plan: Plan, problem: Problem) -> Any:
    """Without the plan's shortcut."""
    if not plan.parallel:
        return _by(task, plan.method, problem)

    def by(method: str) -> Any:
        found = _by(task, method, problem)
        return found._replace(belief=found.belief[:2]) if task == "updates" else found

    can = unvmap_all(_parallel.is_trusted(detached(problem)))
    return lax.cond(can, lambda: by("parallel"), lambda: by(plan.method))


def _spared(problem: Problem, by: Callable[[bool], Any]) -> Any:
    """`by(roots)`, without roots if float32 does not need them."""
    plain = unvmap_all(_sequential.spares_roots(problem))
    return lax.cond(plain, lambda: by(False), lambda: by(True))


def _sparing(task: str, plan: Plan, problem: Problem) -> Any:
    """`_general`, where no derivative is wanted. One would store both branches."""
    if not plan.sparing:
        return _general(task, plan, problem)
    return _spared(problem, lambda roots: _by(task, "sqrt" if roots else "scan", problem))


def _differentiated_as(twin: Callable[..., Any], function: Callable[..., Any]) -> Callable:
    """`function`, with the derivatives of a slower one that has the same values."""
    wrapped = eqx.filter_custom_jvp(function)
    wrapped.def_jvp(full_precision(lambda *both: eqx.filter_jvp(twin, *both)))
    return wrapped


def _unless(trusted: Array, found: Any, otherwise: Callable[[], Any]) -> Any:
    # One answer for a whole vmap keeps this a real branch; a batched one would run both sides.
    return lax.cond(unvmap_all(trusted), lambda: found, otherwise)


def _guarded(task: str, plan: Plan) -> Callable[[Problem], Any]:
    def fast(problem: Problem) -> Any:
        found, trusted = _attempt(task, plan, problem)
        return _unless(trusted, found, lambda: _sparing(task, plan, problem))

    def twin(problem: Problem) -> Any:
        if plan.room:
            return _general(task, plan, problem)
        # Cyclic reduction stays inside its branch, or its NaN would reach the other's gradient.
        can = unvmap_all(_cyclic.is_differentiable(detached(problem)))
        return lax.cond(
            can, lambda: _by(task, "cyclic", problem), lambda: _general(task, plan, problem)
        )

    return _differentiated_as(twin, fast)


def _with_gradient(
    plan: Plan, posed: Callable[[Any, Any], Problem], moving: Any, fixed: Any, sums: bool = True
) -> tuple[Any, Any]:
    """The E-step, or without `sums` the log-likelihood; and the latter's gradient by `moving`.

    Beside the E-step the gradient serves only to hasten EM, so its accuracy is not checked.
    """

    def slow(moving: Any, fixed: Any) -> tuple[Any, Any]:
        score = functools.partial(_general, "log_likelihood", plan)
        value, slope = jax.value_and_grad(lambda moving: score(posed(moving, fixed)))(moving)
        return _general("expected_statistics", plan, posed(moving, fixed)) if sums else value, slope

    def shortcut(moving: Any, fixed: Any, turn: Array | None = None) -> tuple[tuple, Array]:
        given = posed(moving, fixed), plan.room
        if turn is None:
            found = _cyclic.expectation(*given)
            verdict = found.trusted
        else:
            found, verdict = _aligned.expectation(*given, moving.model, turn)
        slope = jax.grad(lambda moving: found.expected_log_joint(posed(moving, fixed)))(moving)
        value = signed(found.statistics, "cyclic") if sums else found.statistics.log_likelihood
        return (value, slope), verdict

    def checked(*given: Any) -> tuple[tuple, Array, Array | None]:
        """The shortcut's result, whether it can be trusted, and whether it took a turn."""
        if sums or posed(*given).y.dtype == jnp.float64:
            return *shortcut(*given), None
        enough, limit = (_ROUGH, jnp.inf) if plan.searching else (1, 1)
        found, excess, turn = _aligned.sharper(functools.partial(shortcut, *given), enough)
        return found, excess < limit, turn

    def fast(*given: Any) -> tuple[Any, Any]:
        found, trusted, _ = checked(*given)
        return _unless(trusted, found, lambda: slow(*given))

    def twin(moving: Any, fixed: Any) -> tuple[Any, Any]:
        if plan.room:
            return slow(moving, fixed)
        _, trusted, turn = checked(*detached((moving, fixed)))
        ways = (lambda: shortcut(moving, fixed, turn)[0], lambda: slow(moving, fixed))
        return lax.cond(unvmap_all(trusted), *ways)

    if plan.shortcut is None:
        return shortcut(moving, fixed)[0] if plan.method == "cyclic" else slow(moving, fixed)
    return _differentiated_as(twin, fast)(moving, fixed)


@eqx.filter_custom_jvp
def _log_likelihood(problem: Problem, *, plan: Plan) -> Array:
    return _guarded("log_likelihood", plan)(problem)


@_log_likelihood.def_jvp
@full_precision
def _log_likelihood_jvp(
    primals: tuple[Problem], tangents: tuple[Problem], *, plan: Plan
) -> tuple[Array, Array]:
    # Each side finds its whole gradient, so the fast one allocates nothing for the slow one's.
    (problem,), (tangent,) = primals, tangents
    perturbed = jax.tree.map(eqx.is_array, tangent, is_leaf=lambda leaf: leaf is None)
    moving, fixed = eqx.partition(problem, perturbed, is_leaf=lambda leaf: leaf is None)
    value, gradient = _with_gradient(plan, eqx.combine, moving, fixed, sums=False)
    terms = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangent))
    return value, sum(terms, jnp.zeros_like(value))
