"""The HMM with Gaussian-mixture emissions."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.hmm._checks import check_mask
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
        y, mask = observed_rows(y, mask, self.means.shape[-1])
        joint = component_log_densities(self, y)
        return jnp.where(mask[:, None], jax.nn.logsumexp(joint, axis=-1), 0)

    def _charts(self) -> charts.Charts:
        sizes, common = sizes_and_charts(self.covs, self.diagonal)
        return common | {"weights": charts.probabilities, "means": charts.shifted(sizes)}


def observed_rows(
    y: Float[Array, "steps features"], mask: Bool[Array, " steps"] | None, features: int
) -> tuple[Float[Array, "steps features"], Bool[Array, " steps"]]:
    """Both checked, with zeros in the rows that are missing."""
    check_shape("y", y, "Use jax.vmap for many sequences.", steps=None, features=features)
    check_mask(mask, len(y))
    mask = jnp.ones(len(y), bool) if mask is None else mask
    return jnp.where(mask[:, None], y, 0), mask


def sizes_and_charts(covs: Array, diagonal: bool) -> tuple[Array, charts.Charts]:
    """The noises' standard deviations, and the charts of the chain and of `covs`."""
    variances = covs if diagonal else jnp.diagonal(covs, axis1=-2, axis2=-1)
    chain = dict.fromkeys(("initial", "transition"), charts.probabilities)
    return jnp.sqrt(variances), chain | {"covs": charts.positive if diagonal else charts.covariance}


def component_log_densities(
    model: GaussianMixtureHMM, y: Float[Array, "steps features"]
) -> Float[Array, "steps states components"]:
    """log p(y_t, component | state)."""
    means, covs = (x.reshape(-1, *x.shape[2:]) for x in (model.means, model.covs))
    densities = log_densities(y, means, covs).reshape(len(y), *model.weights.shape)
    return densities + safe_log(model.weights)[None]


def log_densities(
    y: Float[Array, "steps features"], means: Float[Array, "gaussians features"], covs: Array
) -> Float[Array, "steps gaussians"]:
    center = jax.lax.stop_gradient(means.mean(axis=0, keepdims=True))  # or the squares cancel
    y, means = y - center, means - center
    if covs.ndim == 2:
        distances = y**2 @ (1 / covs).T - y @ (2 * means / covs).T
        constants = jnp.sum(means**2 / covs + jnp.log(covs), axis=1)
    else:
        whiteners, constants = jax.vmap(whitener)(covs)
        shifts = jnp.einsum("kij,kj->ki", whiteners, means)
        distances = jnp.sum((jnp.einsum("tj,kij->tki", y, whiteners) - shifts[None]) ** 2, axis=2)
    return -(distances + (constants + y.shape[1] * LOG_2PI)[None]) / 2
