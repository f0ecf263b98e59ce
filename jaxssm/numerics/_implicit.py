"""Derivatives of a fit's result, from the condition that holds where it ends.

If r(θ, λ) = 0 at the optimum θ, then dθ = -(∂r/∂θ)⁻¹·(∂r/∂λ)·dλ. Nothing of the iterations is
stored, so memory does not grow with them. That holds only at the optimum, and on a flat objective
a fit stops far from it. So a fit that is differentiated runs on, and a derivative that cannot be
vouched for is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from jaxssm.numerics._linalg import full_precision
from jaxssm.numerics._sealed import batched_alike
from jaxssm.numerics._status import Fit, Params, Status
from jaxssm.numerics._trees import is_concrete

P = ParamSpec("P")
T = TypeVar("T")

# It returns the objective and r. It is a pytree, whose leaves are the λ.
Condition = Callable[[Params], tuple[Array, Params]]

_DIRECTIONS = 400
_UNSOLVED = {4: 1e-2, 8: 1e-4}  # the residual that spoils a derivative, by the bytes in a number
_ASTRAY = 0.03  # A Newton step this long, in coordinates of order one, shows there is no optimum.


def detached(tree: T) -> T:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def at_optimum(
    search: Callable[[], Fit[Params]],
    search_on: Callable[[], tuple[Fit[Params], Bool[Array, ""]]],
    condition: Condition[Params],
    gradient: bool = False,
) -> Fit[Params]:
    """`search()`, whose parameters and objective follow the condition's leaves under `grad`.

    `search_on` then runs in its place, and says whether it reached the optimum that `search` came
    near. All three are pytrees. `gradient` says that the condition is the objective's gradient.
    """
    return _searched((search, search_on), condition, gradient=gradient)


@eqx.filter_custom_jvp
def _searched(searches: tuple, condition: Condition, *, gradient: bool) -> Fit:
    return batched_alike(searches[0]())


@_searched.def_jvp
@full_precision
def _searched_jvp(primals: tuple, tangents: tuple, *, gradient: bool) -> tuple[Fit, Fit]:
    found, reached = detached(detached(primals[0][1])())
    moving, fixed, change = _moved(primals[1], tangents[1])

    def end(moving: Condition) -> tuple[tuple, tuple]:
        fit = following(found, reached, eqx.combine(moving, fixed), gradient)
        return (fit.params, fit.objective), (fit.trace, fit.iterations, fit.status)

    ended, change, ran = jax.jvp(end, (moving,), (change,), has_aux=True)
    changes = Fit(*change, jnp.zeros_like(found.trace), None, None)  # type: ignore[call-arg]
    return batched_alike(Fit(*ended, *ran)), changes  # type: ignore[call-arg]


def following(
    found: Fit[Params], reached: Bool[Array, ""], condition: Condition, gradient: bool = False
) -> Fit[Params]:
    """A fit that has run on already, made to follow the condition's leaves."""
    params, value = _follow(condition, (found.params, found.objective), reached, gradient=gradient)
    short = jnp.maximum(found.status, int(Status.ITERATION_LIMIT))
    status = jnp.where(reached, int(Status.CONVERGED), short)
    return Fit(params, value, found.trace, found.iterations, status)


def _moved(tree: T, tangents: T) -> tuple[T, T, T]:
    """The leaves that have a tangent, the others, and those tangents."""
    chosen = jax.tree.map(lambda _, dx: eqx.is_inexact_array(dx), tree, tangents)
    moving, fixed = eqx.partition(tree, chosen)
    # Outside `jit`, what is differentiated may be a Python float.
    return jax.tree.map(jnp.asarray, moving), fixed, eqx.filter(tangents, eqx.is_inexact_array)


def refusing(fit: Callable[P, T]) -> Callable[P, T]:
    """A function whose result has a `status`, made to raise in place of a derivative of NaN.

    That takes values, so under `jit` or `vmap` the NaN stands.
    """

    @functools.wraps(fit)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        found: Any = fit(*args, **kwargs)
        if is_concrete(found):
            return found
        try:
            status = Status(int(found.status))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError):
            return found
        if status != Status.CONVERGED:
            raise ValueError(
                f"There is a derivative only at an optimum, and none was reached ({status!s}). "
                "Raise max_iterations, or give the model a prior or frozen parameters that pin it."
            )
        return found

    return wrapped


@eqx.filter_custom_jvp
def _follow(condition: Condition, end: tuple, reached: Array, *, gradient: bool) -> tuple:
    return end


@_follow.def_jvp
@full_precision
def _follow_jvp(primals: tuple, tangents: tuple, *, gradient: bool) -> tuple:
    # The unknowns are the changes of the objective, of θ, and of λ itself. With λ among them, one
    # copy of the condition's reverse pass serves for both derivatives, and is compiled once.
    end, reached = _follow(*primals, gradient=gradient), primals[2]
    position, unravel = ravel_pytree(end[0])
    moving, fixed, change = _moved(primals[0], tangents[0])

    def residual(moving: Condition, position: Array) -> tuple[Array, Array]:
        objective, off = eqx.combine(moving, fixed)(unravel(position))
        return objective.astype(end[1].dtype), ravel_pytree(off)[0]

    (_, off), slope = jax.linearize(residual, moving, position)
    given, parts = ravel_pytree((jnp.zeros_like(end[1]), jnp.zeros_like(position), change))

    @jax.jit
    def equations(unknowns: Array) -> Array:
        gain, move, change = parts(unknowns)
        rise, push = slope(change, move)
        return ravel_pytree((gain - rise, push, change))[0]

    def through(product: Callable[[Array], Array], *vector: Any) -> tuple:
        return parts(product(ravel_pytree(vector)[0]))

    def vouched(x: Array, rest: Array, rhs: Array) -> Array:
        size = jnp.linalg.norm(rhs)
        sound = rest <= _UNSOLVED[rhs.dtype.itemsize] * size
        if gradient:  # The matrix is then symmetric, so x·r is the Newton step along `rhs`.
            sound &= jnp.abs(x @ off) <= _ASTRAY * size
        return jnp.where(sound & reached, 1, jnp.nan).astype(x.dtype)

    # The objective is level at the optimum, so both ways leave out its slope along θ.
    def forward(product: Callable[[Array], Array], rhs: Array) -> Array:
        (gain, push, change), still = parts(rhs), parts(jnp.zeros_like(rhs))
        fall, pushed, _ = through(product, *still[:2], change)
        push -= pushed
        x, rest, _ = _gmres(lambda x, _: through(product, still[0], x, still[2])[1:], push)
        gain = jnp.where(reached, gain - fall, jnp.nan)
        return ravel_pytree((gain, x * vouched(x, rest, push), change))[0]

    def backward(product: Callable[[Array], Array], rhs: Array) -> Array:
        (gain, pull, change), still = parts(rhs), parts(jnp.zeros_like(rhs))[2]
        x, rest, passed = _gmres(
            lambda x, last: through(product, jnp.where(last, gain, 0), x, still)[1:], pull
        )
        found = ravel_pytree((gain, x, optax.tree.sub(change, passed)))[0]
        return found * vouched(x, rest, pull).astype(found.dtype)

    gain, move, _ = parts(lax.custom_linear_solve(equations, given, forward, backward))
    return end, (unravel(move), gain)


def _gmres(product: Callable[[Array, Array], tuple], rhs: Array) -> tuple[Array, Array, Any]:
    """The x of least residual in a growing Krylov space, that residual's norm, and a by-product.

    `product(x, last)` gives the matrix, which may be singular, times x; and the by-product. Its
    last call is at the solution.

    JAX's own GMRES holds three copies of `product`, and that triples the wait for the compiler.
    Lineax's is as accurate, but makes a gradient slower, and puts a host callback in it.
    """
    most, limits = min(len(rhs), _DIRECTIONS), jnp.finfo(rhs.dtype)
    enough = limits.eps**0.4 * jnp.linalg.norm(rhs)

    # The images of the directions are kept orthonormal, so each step is one projection.
    def extend(state: tuple) -> tuple:
        n, x, rest, direction, directions, images, _ = state
        last = (n == most) | ~(jnp.linalg.norm(rest) > enough)
        image, other = product(jnp.where(last, x, direction), last)
        size = jnp.linalg.norm(image)
        for _ in range(2):
            overlap = images @ image
            direction, image = direction - overlap @ directions, image - overlap @ images
        norm = jnp.linalg.norm(image)
        new = ~last & (norm > limits.eps**0.75 * size)
        direction, image = (jnp.where(new, part / norm, 0) for part in (direction, image))
        step = image @ rest
        grown = directions.at[n].set(direction), images.at[n].set(image)
        n = jnp.where(new, n + 1, most + last.astype(n.dtype))
        return n, x + step * direction, rest - step * image, image, *grown, other

    empty = jnp.zeros((most, len(rhs)), rhs.dtype)
    other = optax.tree.zeros_like(jax.eval_shape(product, rhs, True)[1])
    start = jnp.int32(0), jnp.zeros_like(rhs), rhs, rhs, empty, empty, other
    end = lax.while_loop(lambda state: state[0] <= most, extend, start)
    return end[1], jnp.linalg.norm(end[2]), end[-1]
