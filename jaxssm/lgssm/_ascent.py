"""Maximum likelihood by gradient, in coordinates without units where every point is valid."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxssm import numerics
from jaxssm.lgssm import _learning
from jaxssm.lgssm._methods import Method
from jaxssm.lgssm._model import AXES, LGSSM
from jaxssm.lgssm._plans import Plan

Chart = tuple[Array, Callable[[Array], Array]]  # the start's coordinates, and the way back


@numerics.refusing
def fit_gradient(
    model: LGSSM,
    y: _learning.Sequences,
    mask: _learning.Masks = None,
    method: Method = "auto",
    *,
    inputs: _learning.Controls = None,
    length: _learning.Lengths = None,
    frozen: str | Iterable[str] = (),
    max_iterations: int = 500,
    tolerance: float = 1e-7,
    optimizer: optax.GradientTransformation | None = None,
    stable: bool = True,
) -> numerics.Fit[LGSSM]:
    """Raise the log-likelihood with an optax optimiser. Covariances keep their rank.

    The other arguments, and the parameters that are kept, are those of `fit_em`.

    Args:
        optimizer: L-BFGS by default. It sees the loss for one observed entry, in coordinates of
            order one, so `optax.adam(0.03)` suits data in any units.
        stable: keep the transition's spectral radius below 1.

    Returns:
        The fit, whose `params` are the model and whose `objective` is its log-likelihood.

    Raises:
        ValueError: as `log_likelihood` does, or if a `stable` fit starts from an unstable
            transition.
    """
    model, batch, free, chosen = _learning.prepare(
        model, _learning.as_batch(y, mask, inputs, length), frozen, method
    )
    if stable and "transition" in free and numerics.is_concrete(model.transition):
        radius = np.abs(np.linalg.eigvals(model.transition)).max()
        if radius >= 1:
            raise ValueError(
                f"transition has the spectral radius {radius:.6g}. Start from one below 1, "
                "freeze it, or pass stable=False."
            )
    limits = max_iterations, jnp.asarray(tolerance)
    return _fit(model, batch, free, chosen, *limits, optimizer, stable)


@numerics.compiled
def _fit(
    start: LGSSM,
    batch: _learning.Batch,
    free: tuple[str, ...],
    plan: Plan,
    max_iterations: int,
    tolerance: Array,
    optimizer: optax.GradientTransformation | None,
    stable: bool,
) -> numerics.Fit[LGSSM]:
    scales = _scales(start, batch)
    charts = {name: _chart(start, name, batch, scales, stable) for name in free}
    count = jnp.sum(batch.observed, dtype=batch.y.dtype)

    def build(point: dict[str, Array]) -> LGSSM:
        return start.replace(**{name: charts[name][1](x) for name, x in point.items()})

    found = numerics.ascend(
        lambda point: jnp.sum(batch.each("log_likelihood", plan, build(point))) / count,
        {name: chart[0] for name, chart in charts.items()},
        optimizer or optax.lbfgs(),
        max_iterations=max_iterations,
        tolerance=tolerance.astype(count.dtype),
    )
    objective, trace = found.objective * count, found.trace * count
    return numerics.Fit(build(found.params), objective, trace, found.iterations, found.status)


def _scales(model: LGSSM, batch: _learning.Batch) -> dict[str, Array]:
    """A typical size along each axis: that of one step's surprise."""

    def root(variances: Array) -> Array:
        variances = jnp.mean(variances.reshape(-1, variances.shape[-1]), axis=0)
        largest = jnp.where(jnp.any(variances > 0), jnp.max(variances), 1)
        return jnp.sqrt(jnp.where(variances > 0, variances, largest))

    states = root(jnp.diagonal(model.transition_cov, axis1=-2, axis2=-1))
    scales = {"states": states, "channels": root(batch.roughness())}
    return scales if batch.inputs is None else scales | {"inputs": root(batch.inputs**2)}


def _chart(
    start: LGSSM, name: str, batch: _learning.Batch, scales: dict[str, Array], stable: bool
) -> Chart:
    value = getattr(start, name)
    if name.endswith("_cov"):
        noise = _learning.Noise.of(start, name.removesuffix("_cov"), batch)
        return jnp.zeros_like(value), lambda x: noise.cov(noise.inner(x))
    rows, *columns = (scales[axis] for axis in AXES[name])
    unit = jnp.outer(rows, 1 / columns[0]) if columns else rows
    if name == "transition" and stable:
        return _from_stable(value / unit), lambda x: _to_stable(x) * unit
    return value / unit, lambda x: x * unit


def _to_stable(free: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A = X·L⁻¹, where L·Lᵀ = P = I + X·Xᵀ. Then P = A·P·Aᵀ + I, which only a stable A can meet."""
    factor = numerics.cholesky(jnp.eye(len(free), dtype=free.dtype) + free @ free.T)
    return numerics.solve_triangular(factor, free.T, lower=True, trans="T").T


def _from_stable(transition: Float[Array, "n n"]) -> Float[Array, "n n"]:
    identity = jnp.eye(len(transition), dtype=transition.dtype)
    return transition @ numerics.cholesky(numerics.stationary_cov(transition, identity))
