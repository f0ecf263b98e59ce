"""From parameters and inputs to the BOLD signal."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Float

from jaxssm.dcm._design import Design
from jaxssm.dcm._model import Parameters, State, bold, rates
from jaxssm.numerics import cast, compiled

_DIFFERENCE = math.exp(-8)
_SQUARINGS = 5
_MOST_KINDS = 256  # With more, a table of their propagators' derivatives would fill the memory.


@compiled
def predict(params: Parameters, design: Design) -> Float[Array, "scans regions"]:
    """The BOLD signal that a model gives, starting from rest.

    Args:
        params: the model.
        design: the experiment.

    Returns:
        The signal in percent. It is not finite if the dynamics explode.

    Raises:
        ValueError: if the model and the design differ in their regions or inputs.
    """
    regions, inputs = design.readings.shape[1], design.inputs.shape[1]
    shapes = (regions, regions), (regions, regions, inputs), (regions, inputs)
    if (params.A.shape, params.B.shape, params.C.shape) != shapes:
        raise ValueError(
            f"The design has {regions} regions and {inputs} inputs, but A, B and C have shapes "
            f"{params.A.shape}, {params.B.shape} and {params.C.shape}. Make them agree."
        )
    integrate = _bilinear if design.integrator == "spm" else _runge_kutta
    u, durations = cast((design.inputs, design.durations), params.A.dtype)
    paths = integrate(params, u, durations, design.kinds)
    return bold(params, *(jnp.take_along_axis(path, design.readings, axis=0) for path in paths))


def secants(function: Callable[[Array], Array], x: Float[Array, " n"]) -> Float[Array, "*out n"]:
    """SPM's forward differences, taken as derivatives at mid-step, where nothing cancels."""

    def along(axis: Array) -> Array:
        return jax.jvp(function, (x + _DIFFERENCE / 2 * axis,), (axis,))[1]

    return jax.vmap(along, out_axes=-1)(jnp.eye(len(x), dtype=x.dtype))


def _runge_kutta(params: Parameters, u: Array, durations: Array, kinds: Array) -> tuple[Array, ...]:
    """The log volume and log deoxyhaemoglobin after each step, by the classical fourth order."""

    def step(state: State, now: tuple[Array, Array]) -> tuple[State, tuple[Array, ...]]:
        u, duration = now

        def moved(start: State, slope: State, share: float) -> State:
            return optax.tree.add_scale(start, share * duration, slope)

        stage = end = state
        for onward, weight in ((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6)):
            slope = rates(params, stage, u)
            stage, end = moved(state, slope, onward), moved(end, slope, weight)
        return end, (end.log_volume, end.log_deoxyhaemoglobin)

    rest = State(*[jnp.zeros_like(params.transit)] * len(State._fields))
    return lax.scan(jax.checkpoint(step), rest, (u[kinds], durations[kinds]))[1]


def _bilinear(params: Parameters, u: Array, durations: Array, kinds: Array) -> tuple[Array, ...]:
    """The same for the flow's bilinear expansion about rest, which each step solves exactly."""
    regions = len(params.A)
    rest = jnp.zeros(len(State._fields) * regions, u.dtype)

    def generator(u: Array) -> Array:
        """The M with d(x, 1)/dt = M·(x, 1), near rest."""

        def flow(x: Array) -> Array:
            return jnp.concatenate(rates(params, State(*x.reshape(-1, regions)), u))

        return jnp.pad(jnp.column_stack([secants(flow, rest), flow(rest)]), ((0, 1), (0, 0)))

    idle, slopes = generator(jnp.zeros_like(u[0])), secants(generator, jnp.zeros_like(u[0]))

    @jax.checkpoint
    def propagator(kind: Array) -> Array:
        matrix = (idle + slopes @ u[kind]) * durations[kind]
        excess = lax.cond(durations[kind] > 0, _expm1, jnp.zeros_like, matrix)
        return excess + jnp.eye(len(matrix), dtype=matrix.dtype)

    table = lax.map(propagator, jnp.arange(len(u))) if len(u) <= _MOST_KINDS else None

    def step(x: Array, kind: Array) -> tuple[Array, Array]:
        x = (propagator(kind) if table is None else table[kind]) @ x
        return x, x[-1 - 2 * regions : -1]

    return tuple(jnp.split(lax.scan(step, jnp.append(rest, 1), kinds)[1], 2, axis=1))


def _expm1(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """exp(M) − I by products alone: JAX's `expm` has a solve, which can hang a CPU in a batch."""
    first = matrix / 2**_SQUARINGS
    second = first @ first
    third = second @ first
    excess = first + second / 2 + third / 6 + third @ (first / 24 + second / 120 + third / 720)
    return lax.scan(lambda e, _: (2 * e + e @ e, None), excess, length=_SQUARINGS)[0]
