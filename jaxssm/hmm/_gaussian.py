"""The HMM with Gaussian-mixture emissions."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.hmm._recursions import safe_log
from jaxssm.numerics import LOG_2PI, charts, check_shape, full_precision, whitener


class GaussianMixtureHMM(eqx.Module):
    """p(y_t | s_t = i) = Σ_m weights[i, m] · N(y_t; means[i, m], covs[i, m]).

    With one component this is the Gaussian HMM, and with one state the static Gaussian mixture.

    Attributes:
        initial: the probability of each state at the first step.
        transition: `[i, j]` is the probability of a move from state i to state j.
        weights: the probability of each component, given the state.
        means: of the components.
        covs: their variances, in the shape of `means`, or full matrices.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, section 3.5.
    """

    initial: Float[Array, " states"]
    transition: Float[Array, "states states"]
    weights: Float[Array, "states components"]
    means: Float[Array, "states components features"]
    covs: (
        Float[Array, "states components features"]
        | Float[Array, "states components features features"]
    )

    @property
    def diagonal(self) -> bool:
        """Whether `covs` holds variances, and not full matrices."""
        return self.covs.ndim == self.means.ndim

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
            The log density of each step in each state; zero where masked.

        Raises:
            ValueError: unless y is (steps, features), with the model's features.
        """
        features = self.means.shape[-1]
        check_shape("y", y, "Use jax.vmap for many sequences.", steps=None, features=features)
        observed = True if mask is None else mask[:, None]
        joint = component_log_densities(self, jnp.where(observed, y, 0))
        return jnp.where(observed, jax.nn.logsumexp(joint, axis=-1), 0)

    def _charts(self) -> charts.Charts:
        variances = self.covs if self.diagonal else jnp.diagonal(self.covs, axis1=2, axis2=3)
        return dict.fromkeys(("initial", "transition", "weights"), charts.probabilities) | {
            "means": charts.shifted(jnp.sqrt(variances)),
            "covs": charts.positive if self.diagonal else charts.covariance,
        }


def component_log_densities(
    model: GaussianMixtureHMM, y: Float[Array, "steps features"]
) -> Float[Array, "steps states components"]:
    """log p(y_t, component | state)."""
    features = y.shape[1]
    means = model.means.reshape(-1, features)
    center = jax.lax.stop_gradient(means.mean(axis=0, keepdims=True))  # or the squares cancel
    y, means = y - center, means - center
    if model.diagonal:
        variances = model.covs.reshape(means.shape)
        distances = y**2 @ (1 / variances).T - y @ (2 * means / variances).T
        constants = jnp.sum(means**2 / variances + jnp.log(variances), axis=1)
    else:
        whiteners, constants = jax.vmap(whitener)(model.covs.reshape(-1, features, features))
        shifts = jnp.einsum("kij,kj->ki", whiteners, means)
        distances = jnp.sum((jnp.einsum("tj,kij->tki", y, whiteners) - shifts[None]) ** 2, axis=2)
    constants += features * LOG_2PI - 2 * safe_log(model.weights).ravel()
    return -(distances + constants[None]).reshape(len(y), *model.weights.shape) / 2
