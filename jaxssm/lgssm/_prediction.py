"""Looking ahead: by some steps, and for ever."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.lgssm._checks import as_inputs, check_model, check_no_fluctuations, check_sequence
from jaxssm.lgssm._inference import Mask, Series, filter
from jaxssm.lgssm._methods import Method
from jaxssm.lgssm._model import LGSSM, Filtered
from jaxssm.lgssm._problem import offsets, promote, transform
from jaxssm.numerics import check_count, compiled, is_concrete, solve, stationary_cov, symmetrize


class Forecast(eqx.Module):
    """The moments of each future observation, and of its state.

    Attributes:
        means: of the observations.
        covs: their covariances.
        state_means: of the states.
        state_covs: their covariances.
    """

    means: Float[Array, "steps channels"]
    covs: Float[Array, "steps channels channels"]
    state_means: Float[Array, "steps states"]
    state_covs: Float[Array, "steps states states"]


def forecast(
    model: LGSSM,
    y: Series,
    steps: int,
    mask: Mask = None,
    method: Method = "auto",
    *,
    inputs: Float[ArrayLike, "all_steps inputs"] | None = None,
) -> Forecast:
    """Predict what follows y.

    The other arguments are those of `log_likelihood`.

    Args:
        steps: how far. Inputs and time-varying parameters must cover these steps too.

    Returns:
        The moments of those steps' observations and states.

    Raises:
        ValueError: as `log_likelihood` does, or if the model has fluctuations.
    """
    check_count("steps", steps, 1)
    check_sequence(y, mask, None)
    model = check_model(model, np.shape(y)[0] + steps, inputs)
    check_no_fluctuations(model, "forecast")
    seen = jnp.ones(np.shape(y)[0], bool) if mask is None else jnp.asarray(mask)
    pasts = seen, jnp.asarray(y)
    seen, y = (jnp.concatenate([x, jnp.zeros((steps, *x.shape[1:]), x.dtype)]) for x in pasts)
    filtered = filter(model, y, seen, method, inputs=inputs)
    return _observe(model, filtered, as_inputs(inputs), int(steps))


@compiled
def _observe(model: LGSSM, filtered: Filtered, inputs: Array | None, steps: int) -> Forecast:
    model, _ = promote(model, filtered.means)
    state_means, state_covs = filtered.means[-steps:], filtered.covs[-steps:]
    emission, noise = (
        matrix[-steps:] if matrix.ndim == 3 else jnp.broadcast_to(matrix, (steps, *matrix.shape))
        for matrix in (model.emission, model.emission_cov)
    )
    means = transform(emission, state_means)
    if (offset := offsets(model, "emission", inputs, len(filtered.means))) is not None:
        means += offset[-steps:]
    covs = symmetrize(emission @ state_covs @ emission.mT + noise)
    return Forecast(means, covs, state_means, state_covs)


def stationary(model: LGSSM) -> LGSSM:
    """Start a model in its stationary state.

    Args:
        model: one with constant parameters and a stable transition. Inputs count as zero.

    Returns:
        A copy whose initial mean and covariance are those that a step keeps.

    Raises:
        ValueError: if the model has fluctuations, or its transition is unstable. A traced call
            gives NaN for the latter.
    """
    model = check_model(model, None)
    check_no_fluctuations(model, "stationary")
    mean, cov = _stationary(model)
    if is_concrete(cov) and not np.isfinite(cov).all():
        radius = np.abs(np.linalg.eigvals(model.transition)).max()
        raise ValueError(
            f"transition has the spectral radius {radius:.6g}, so no state is stationary. "
            "It must be below 1; otherwise give initial_mean and initial_cov yourself."
        )
    return model.replace(initial_mean=mean, initial_cov=cov)


@compiled
def _stationary(model: LGSSM) -> tuple[Array, Array]:
    model, dtype = promote(model)
    mean = jnp.zeros_like(model.initial_mean)
    if model.transition_offset is not None:
        rest = jnp.eye(len(mean), dtype=dtype) - model.transition
        mean = solve(rest, model.transition_offset)
    return mean, stationary_cov(model.transition, model.transition_cov)
