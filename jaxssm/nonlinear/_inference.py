"""Approximate inference on a whole sequence."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from jaxssm import lgssm
from jaxssm.nonlinear import _filter, _smoother
from jaxssm.nonlinear._model import Data, Model, checked
from jaxssm.numerics import Status, as_counts, check_shape, full_precision, is_concrete, refusing

Series = Real[ArrayLike, "steps channels"]
Mask = Bool[ArrayLike, " steps"] | Bool[ArrayLike, "steps channels"] | None
Inputs = Real[ArrayLike, "steps inputs"] | None
Start = Float[ArrayLike, "steps states"] | None

_NOT_FINITE = (
    "The log-likelihood is not finite. Check that log_density is finite for every y, near the "
    "states that transition predicts from initial_mean."
)


class Smoothed(eqx.Module):
    """A Gaussian over all states, centred on their most probable path.

    Attributes:
        means: that path.
        covs: each state's covariance.
        cross_covs: entry t is Cov(h[t], h[t+1]).
        log_likelihood: Laplace's approximation of log p(y).
        iterations: how many ran.
        status: a `jaxssm.Status`, as an integer.
    """

    means: Float[Array, "steps states"]
    covs: Float[Array, "steps states states"]
    cross_covs: Float[Array, "steps-1 states states"]
    log_likelihood: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


@refusing
def smooth(
    model: Model,
    y: Series,
    mask: Mask = None,
    *,
    inputs: Inputs = None,
    start: Start = None,
    max_iterations: int = 200,
    tolerance: float = 1e-12,
) -> Smoothed:
    """The iterated Kalman smoother, with a line search. It finds one mode of the posterior.

    Derivatives are those at the mode. They are NaN if the search did not converge.

    Args:
        model: the model.
        y: the observations, time first. They may be integers.
        mask: True where observed. Masked entries may hold anything, NaN included.
        inputs: a row for each step, which `transition` and `emission` then take too.
        start: the path to search from. By default, the extended Kalman filter's.
        max_iterations: the most passes of the Kalman smoother.
        tolerance: stop when a pass promises less than this many nats a step, or than rounding.

    Returns:
        The states' moments given all observations, log p(y), and how the search ended.

    Raises:
        ValueError: if the shapes disagree, a covariance is not positive definite, or an entry that
            is not masked is NaN. Under `jit` only shapes are checked.
        TypeError: if the mask is not boolean, or one of the model's functions is not one.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jax.scipy.stats import poisson
        >>> from jaxssm import nonlinear
        >>> one = jnp.eye(1)
        >>> spikes = lambda y, h: poisson.logpmf(y, jnp.exp(h))
        >>> walk = nonlinear.Model(jnp.zeros(1), 10 * one, lambda h: h, one, spikes)
        >>> found = nonlinear.smooth(walk, jnp.array([[10], [10], [100]]))
        >>> print(jnp.exp(found.means[:, 0]).round())
        [10. 12. 98.]
    """
    model, data = checked(model, y, mask, inputs)
    dtype, (most,) = model.initial_mean.dtype, as_counts(1, max_iterations=max_iterations)
    if start is not None:
        check_shape("start", start, steps=len(data.y), states=len(model.initial_mean))
        start = jnp.asarray(start, dtype)
    return _smooth(model, data, start, jnp.asarray(tolerance, dtype), most)


# Not `compiled`, which cannot see a traced value that a function closes over.
@eqx.filter_jit
@full_precision
def _smooth(model: Model, data: Data, start: Array | None, tolerance: Array, most: int) -> Smoothed:
    found, *ended = _smoother.run(model, data, start, tolerance, most)
    return Smoothed(found.means, found.covs, found.cross_covs, found.log_likelihood, *ended)


def log_likelihood(
    model: Model,
    y: Series,
    mask: Mask = None,
    *,
    inputs: Inputs = None,
    start: Start = None,
    max_iterations: int = 200,
    tolerance: float = 1e-12,
) -> Float[Array, ""]:
    """Laplace's approximation of log p(y). The arguments are those of `smooth`.

    Returns:
        The log-likelihood in nats, which is differentiable in all that the model holds or closes
            over. It is exact for a linear Gaussian model.

    Raises:
        FloatingPointError: if no mode is found. Under `jit` the result is then NaN.
    """
    limits: dict = {"max_iterations": max_iterations, "tolerance": tolerance}
    found = smooth(model, y, mask, inputs=inputs, start=start, **limits)
    if is_concrete(found.status) and (status := Status(int(found.status))) != Status.CONVERGED:
        remedy = f"No mode was found ({status!s}). Raise max_iterations, or pass a better start."
        raise FloatingPointError(_NOT_FINITE if status == Status.NON_FINITE else remedy)
    return jnp.where(found.status == Status.CONVERGED, found.log_likelihood, jnp.nan)


def filter(
    model: Model, y: Series, mask: Mask = None, *, inputs: Inputs = None, iterations: int = 5
) -> lgssm.Filtered:
    """The iterated extended Kalman filter. The other arguments are those of `smooth`.

    Args:
        iterations: Newton's steps for each observation. With one, this is the extended Kalman
            filter, but for a step that is shortened where it would overshoot.

    Returns:
        Each state's approximate mean and covariance given the observations so far, and log p(y).

    Raises:
        FloatingPointError: if the result is not finite. Under `jit` it is returned as it is.
    """
    found = _run_filter(*checked(model, y, mask, inputs), *as_counts(1, iterations=iterations))
    if is_concrete(found) and not np.isfinite(found.log_likelihood):
        raise FloatingPointError(_NOT_FINITE)
    return found


_run_filter = eqx.filter_jit(full_precision(_filter.run))
