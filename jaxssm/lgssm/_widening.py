"""When float32 is enough for the Kalman recursions, and the way to float64 when it is not."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.lgssm._links import root_of
from jaxssm.lgssm._model import LGSSM, signed_as_widened
from jaxssm.lgssm._problem import Problem
from jaxssm.numerics import cholesky, eigh, in_float64, symmetrize

T = TypeVar("T")

_MAX_LOSS = 1e3
_SQUARES = "initial_cov", "transition_cov", "emission_cov"


def suits_float32(problem: Problem) -> Bool[Array, ""]:
    """Whether float32 can carry a constant model's covariances from step to step.

    No variance exceeds the one without data. If rounding that is slight beside both noises, the
    result is exact for noises that differ as slightly.
    """
    model = problem.model

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        power, noise = carry
        variances = jnp.sum(power @ model.initial_cov * power, axis=1) + jnp.diag(noise)
        return (power @ power, noise + power @ noise @ power.T), variances

    start = model.transition, model.transition_cov
    later = lax.scan(double, start, length=len(problem.y).bit_length())[1]
    spread = jnp.maximum(later.max(axis=0), jnp.diag(model.initial_cov))
    moves, sensors = root_of(model.transition_cov), root_of(model.emission_cov)
    stiffness = jnp.sum(jnp.vstack([moves.white, sensors.white @ model.emission]) ** 2, axis=0)
    return jnp.all(stiffness * spread < _MAX_LOSS) & (sensors.loss < _MAX_LOSS)


def widened(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` in float64, for arguments in float32 that hold a model or parts of one."""

    def mend(part: Any) -> Any:
        if not isinstance(part, LGSSM):
            return part
        covs = {name: getattr(part, name) for name in _SQUARES}
        return part.replace(**{name: _semidefinite(x) for name, x in covs.items() if x is not None})

    def double(*args: Any) -> T:
        mended = jax.tree.map(mend, args, is_leaf=lambda part: isinstance(part, LGSSM))
        return signed_as_widened(function(*mended))

    return in_float64(double, *args)


def _semidefinite(cov: Float[Array, "*steps n n"]) -> Float[Array, "*steps n n"]:
    """Rounding to float32 can leave a singular covariance a negative eigenvalue: make it zero."""
    fixed = symmetrize(lax.stop_gradient(cov)).reshape(-1, *cov.shape[-2:])
    sizes = jnp.sqrt(jnp.diagonal(fixed, axis1=1, axis2=2))
    units = sizes[:, None] * sizes[..., None]
    scaled = fixed / jnp.where(units > 0, units, 1)
    rounding = cov.shape[-1] * float(jnp.finfo(jnp.float32).eps)

    def lacking() -> Array:
        values, vectors = jax.vmap(eigh)(scaled)
        return units * (vectors * jnp.clip(-values, 0, rounding)[:, None] @ vectors.mT)

    ridge = 16 * jnp.finfo(cov.dtype).eps * jnp.eye(cov.shape[-1], dtype=cov.dtype)
    whole = unvmap_all(jnp.isfinite(jax.vmap(cholesky)(scaled + ridge[None])).all())
    added = lax.cond(whole, lambda: jnp.zeros_like(fixed), lacking)
    return cov + added.reshape(cov.shape)
