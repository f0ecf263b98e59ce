"""The HMM whose states are vector autoregressions."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.hmm._gaussian import log_densities, observed_rows, sizes_and_charts
from jaxssm.numerics import charts, full_precision


class AutoregressiveHMM(eqx.Module):
    """p(y_t | s_t = i, past) = N(y_t; offsets[i] + Σ_k coefficients[i, k − 1]·y_t−k, covs[i]).

    The likelihood is conditional on the first `order` steps, and on as many after each gap.

    Attributes:
        initial: the probability of each state at the first step.
        transition: `[i, j]` is the probability of a move from state i to state j.
        coefficients: each state's matrices, the nearest lag first.
        offsets: each state's constant.
        covs: the variances of each state's noise, or full matrices.
    """

    initial: Float[Array, " states"]
    transition: Float[Array, "states states"]
    coefficients: Float[Array, "states order features features"]
    offsets: Float[Array, "states features"]
    covs: Float[Array, "states features"] | Float[Array, "states features features"]

    @jax.jit
    @full_precision
    def log_emissions(
        self, y: Float[Array, "steps features"], mask: Bool[Array, " steps"] | None = None
    ) -> Float[Array, "steps states"]:
        """Score the observations, for the functions of this package.

        Args:
            y: one sequence.
            mask: True where observed. The other rows may hold NaN, and leave gradients finite.

        Returns:
            The log density of each step in each state; zero where it or its past is missing.

        Raises:
            ValueError: unless y is (steps, features), with the model's features.
        """
        _, order, features, _ = self.coefficients.shape
        y, mask = observed_rows(y, mask, features)
        past, counted = lagged(y, mask, order)
        errors = y[:, None] - jnp.einsum("skij,tkj->tsi", self.coefficients, past)
        scores = error_log_densities(errors - self.offsets[None], self.covs)
        return jnp.where(counted[:, None], scores, 0)

    def _charts(self) -> charts.Charts:
        sizes, common = sizes_and_charts(self.covs, self.covs.ndim == 2)
        return common | {
            "coefficients": charts.shifted(sizes[:, None, :, None] / sizes[:, None, None, :]),
            "offsets": charts.shifted(sizes),
        }


def lagged(
    y: Float[Array, "steps features"], mask: Bool[Array, " steps"], order: int
) -> tuple[Float[Array, "steps order features"], Bool[Array, " steps"]]:
    """Each step's past, and whether the step and all of that past were observed."""
    if len(y) <= order:
        raise ValueError(f"y has {len(y)} steps, and needs more than the order, {order}.")
    past = [jnp.pad(y[:-lag], ((lag, 0), (0, 0))) for lag in range(1, order + 1)]
    seen = [jnp.pad(mask[:-lag], (lag, 0)) for lag in range(1, order + 1)]
    return jnp.stack(past, axis=1), mask & jnp.stack(seen).all(axis=0)


def error_log_densities(
    errors: Float[Array, "steps states features"], covs: Array
) -> Float[Array, "steps states"]:
    def one(errors: Array, cov: Array) -> Array:
        return log_densities(errors, jnp.zeros_like(errors[:1]), cov[None])[:, 0]

    return jax.vmap(one, (1, 0), 1)(errors, covs)
