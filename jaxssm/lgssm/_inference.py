"""Exact inference on a whole sequence."""

from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.lgssm._methods import Method, infer
from jaxssm.lgssm._model import LGSSM, Filtered, Smoothed, Statistics

Series = Float[ArrayLike, "steps channels"]
Mask = Bool[ArrayLike, " steps"] | Bool[ArrayLike, "steps channels"] | None
Inputs = Float[ArrayLike, "steps inputs"] | None


def log_likelihood(
    model: LGSSM,
    y: Series,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
    length: Int[ArrayLike, ""] | None = None,
) -> Float[Array, ""]:
    """log p(y), with the states integrated out. Neither it nor its gradient stores each covariance.

    Args:
        model: the model.
        y: the observations, time first.
        mask: True where observed. Masked entries may hold anything, NaN included.
        method: "scan" (the Kalman filter), "sqrt" (its square-root form), "parallel" (an
            associative scan) or "cyclic" (cyclic reduction). "auto" is "scan" on a CPU and
            "parallel" elsewhere, with a shortcut for constant matrices: cyclic reduction, also over
            gaps, or for `filter` and `smooth` the reuse of settled covariances. Float32 gives way
            to float64 for a derivative, and under "auto" wherever it may be inaccurate.
        inputs: the control inputs, if the model has weights for them.
        length: the steps from this one on are padding. Unlike a mask, it allows "cyclic".

    Returns:
        The log-likelihood, in nats.

    Raises:
        ValueError: if the shapes disagree, a covariance is not positive semi-definite, or an entry
            that is not masked is NaN. Under `jit` only shapes are checked.
        TypeError: if the mask is not boolean, or y is not real.
        FloatingPointError: if the result is not finite, or under `grad` if rounding has spoilt the
            derivative. Under `jit` both come back as NaN.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jaxssm import lgssm
        >>> one = jnp.eye(1)
        >>> walk = lgssm.LGSSM(jnp.zeros(1), one, one, one, one, one)
        >>> y = jnp.array([[1.0], [2.0]])
        >>> print(f"{lgssm.log_likelihood(walk, y):.2f}")
        -3.34
        >>> jax.grad(lgssm.log_likelihood)(walk, y).transition.shape
        (1, 1)
    """
    return infer("log_likelihood", model, y, mask, method, inputs, length)


def filter(
    model: LGSSM, y: Series, mask: Mask = None, method: Method = "auto", *, inputs: Inputs = None
) -> Filtered:
    """The Kalman filter. The arguments and errors are those of `log_likelihood`.

    Returns:
        Each state's mean and covariance given the observations so far, and log p(y).
    """
    return infer("filter", model, y, mask, method, inputs)


def smooth(
    model: LGSSM, y: Series, mask: Mask = None, method: Method = "auto", *, inputs: Inputs = None
) -> Smoothed:
    """The Kalman smoother. The arguments and errors are those of `log_likelihood`.

    Returns:
        Each state's mean and covariance given all observations, its covariance with the next, and
            log p(y).

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxssm import lgssm
        >>> one = jnp.eye(1)
        >>> walk = lgssm.LGSSM(jnp.zeros(1), one, one, one, one, 0.001 * one)
        >>> y = jnp.array([[1.0], [jnp.nan], [3.0]])
        >>> print(lgssm.smooth(walk, y, mask=jnp.isfinite(y)).means[:, 0].round(1))
        [1. 2. 3.]
    """
    return infer("smooth", model, y, mask, method, inputs)


def smooth_driven(model: LGSSM, y: Series, mask: Mask = None) -> Smoothed:
    """`smooth`, with less to compile, for a model whose transition_cov is invertible."""
    return infer("smooth", model, y, mask, "auto", None, driven=True)


def expected_statistics(
    model: LGSSM,
    y: Series,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
    length: Int[ArrayLike, ""] | None = None,
) -> Statistics:
    """The E-step. The arguments and errors are those of `log_likelihood`.

    Its memory grows as steps × states, with any method but "parallel". The sums cover masked steps,
    but not the padding from `length` on, where the means are zero.

    Returns:
        The smoothed means, their moments summed over time, and log p(y).
    """
    return infer("expected_statistics", model, y, mask, method, inputs, length)


def innovations(
    model: LGSSM, y: Series, mask: Mask = None, method: Method = "auto", *, inputs: Inputs = None
) -> Float[Array, "steps channels"]:
    """One-step prediction errors, whitened by the Cholesky factor of their covariance.

    The arguments and errors are those of `log_likelihood`.

    Returns:
        The errors, which are independent standard normals if the model is right. Masked entries are
            zero.
    """
    return infer("updates", model, y, mask, method, inputs).innovation
