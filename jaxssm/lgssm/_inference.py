"""Exact inference on a whole sequence."""

from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.lgssm._methods import Method, infer
from jaxssm.lgssm._model import LGSSM, Filtered, Smoothed, Statistics

Observations = Float[ArrayLike, "steps channels"]
Mask = Bool[ArrayLike, " steps"] | Bool[ArrayLike, "steps channels"] | None
Inputs = Float[ArrayLike, "steps inputs"] | None


def log_likelihood(
    model: LGSSM,
    y: Observations,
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
            associative scan) or "cyclic" (cyclic reduction). "auto" is "scan", or "sqrt" in
            float32, with a shortcut for constant matrices: cyclic reduction, also over gaps, or
            for `filter` and `smooth` the reuse of settled covariances.
        inputs: the control inputs, if the model has weights for them.
        length: the steps from this one on are padding. Unlike a mask, it allows "cyclic".
    """
    return infer("log_likelihood", model, y, mask, method, inputs, length)


def filter(
    model: LGSSM,
    y: Observations,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
) -> Filtered:
    """Each state given the observations so far. The arguments are those of `log_likelihood`."""
    return infer("filter", model, y, mask, method, inputs)


def smooth(
    model: LGSSM,
    y: Observations,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
) -> Smoothed:
    """Each state given all observations. The arguments are those of `log_likelihood`."""
    return infer("smooth", model, y, mask, method, inputs)


def expected_statistics(
    model: LGSSM,
    y: Observations,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
    length: Int[ArrayLike, ""] | None = None,
) -> Statistics:
    """The E-step: smoothed means and summed moments. The arguments are those of `log_likelihood`.

    Its memory grows as steps × states, with any method but "parallel". The sums cover masked steps,
    but not the padding from `length` on, where the means are zero.
    """
    return infer("expected_statistics", model, y, mask, method, inputs, length)


def innovations(
    model: LGSSM,
    y: Observations,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Inputs = None,
) -> Float[Array, "steps channels"]:
    """One-step prediction errors, whitened by the Cholesky factor of their covariance.

    If the model is right they are independent standard normals. Masked entries are zero.
    """
    return infer("updates", model, y, mask, method, inputs).innovation
