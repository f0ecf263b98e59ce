"""What a fit returns."""

import enum
from typing import Generic, TypeAlias, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

Params = TypeVar("Params")
Scalar: TypeAlias = float | Float[Array, ""]
RUNNING = -1


class Status(enum.IntEnum):
    """Why a fit stopped. A core fit holds it as an integer array: read it with `Status(int(x))`."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    OBJECTIVE_FELL = 2
    NON_FINITE = 3
    FAILED = 4  # of a recording in a cohort that could not be fitted at all

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.ITERATION_LIMIT: "The fit was still improving at its last iteration: allow more.",
    Status.OBJECTIVE_FELL: (
        "An update lowered the objective, so the fit stopped at the best point before it. "
        "Rounding is the usual cause: use float64, and drop flat or duplicate channels."
    ),
    Status.NON_FINITE: (
        "The objective was not finite, so the fit stopped at the best point before it, if any. "
        "Check the data for NaN and extreme values, and the starting point."
    ),
    Status.FAILED: "The recording could not be fitted. Its result gives the reason.",
}


class Fit(eqx.Module, Generic[Params]):
    """The outcome of a fit. Under `vmap`, each member has a status of its own.

    Attributes:
        params: the best parameters found.
        objective: their objective; higher is better.
        trace: the objective at each iteration, then the best one to its end. Where an accelerated
            step was tried and discarded, the value before it stands again.
        iterations: how many ran.
        status: a `Status`, as an integer.
    """

    params: Params
    objective: Float[Array, ""]
    trace: Float[Array, " max_iterations"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def unstarted(params: Params, max_iterations: int, dtype: DTypeLike) -> Fit[Params]:
    worst = jnp.array(-jnp.inf, dtype)
    return Fit(params, worst, jnp.full(max_iterations, worst), jnp.int32(0), jnp.int32(RUNNING))


def verdict(non_finite: Array, fell: ArrayLike, converged: Array, spent: Array) -> Int[Array, ""]:
    """The status for the first of these that holds, or else `RUNNING`."""
    ends = Status.NON_FINITE, Status.OBJECTIVE_FELL, Status.CONVERGED, Status.ITERATION_LIMIT
    status = jnp.select([non_finite, fell, converged, spent], list(map(int, ends)), RUNNING)
    return status.astype(jnp.int32)


def restate(found: Fit, params: Params, shift: Scalar = 0) -> Fit[Params]:
    """The same fit with `params` in another form. A change of units adds `shift` to its scores."""
    return Fit(params, found.objective + shift, found.trace + shift, found.iterations, found.status)
