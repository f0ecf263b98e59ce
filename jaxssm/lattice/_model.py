"""The fusion model, its prior, and the uncertain features that it describes."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import charts

UNLABELLED = -1


class Features(eqx.Module):
    """What each sensor's segment says about its true features ρ.

    If the segment is reliable its likelihood is exp(log_weight) · N(means | ρ, variances), on a
    scale where it is 1 if the segment is noise and says nothing about ρ.

    Attributes:
        means: of each feature, given its segment alone.
        variances: of the same.
        log_weight: how much the segment favours being reliable, as above.
        observed: False where a sensor is missing. The other fields may hold anything there.
    """

    means: Float[Array, "*steps sensors features"]
    variances: Float[Array, "*steps sensors features"]
    log_weight: Float[Array, "*steps sensors"]
    observed: Bool[Array, "*steps sensors"]

    def as_certain(self) -> "Features":
        """Point estimates, for comparison.

        Returns:
            The same means, taken as exact and always reliable.
        """
        certain = jnp.full_like(self.log_weight, jnp.inf)
        return Features(self.means, jnp.zeros_like(self.variances), certain, self.observed)


class FusionModel(eqx.Module):
    """A chain of hidden states d that drives a chain of labels t, and each sensor's features.

        d_i ~ transition[d_i−1]        t_i ~ label_transition[d_i, t_i−1]
        I_ij ~ Bernoulli(reliability[d_i, j])        ρ_ij ~ N(means[d_i, j], variances[d_i, j])

    Segment i of sensor j depends on ρ_ij if I_ij is 1, and is noise otherwise. The first step draws
    from `initial` and `label_initial`. Posterior draws have leading axes on every field.

    Attributes:
        initial: the probability of each state at the first step.
        transition: that of each move between states.
        label_initial: that of each first label, given the state.
        label_transition: that of each move between labels, given the state.
        reliability: that of a sensor's segment not being noise, given the state.
        means: of the true features in each state.
        variances: of the same.

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
    """

    initial: Float[Array, "*draws states"]
    transition: Float[Array, "*draws states states"]
    label_initial: Float[Array, "*draws states classes"]
    label_transition: Float[Array, "*draws states classes classes"]
    reliability: Float[Array, "*draws states sensors"]
    means: Float[Array, "*draws states sensors features"]
    variances: Float[Array, "*draws states sensors features"]

    def _charts(self) -> charts.Charts:
        rows = "initial", "transition", "label_initial", "label_transition"
        return dict.fromkeys(rows, charts.probabilities) | {
            "reliability": charts.chance,
            "means": charts.shifted(jnp.sqrt(self.variances)),
            "variances": charts.positive,
        }


class Prior(eqx.Module):
    """The hierarchical prior of Richardson and Green (1997), for each feature of each sensor.

        mean ~ N(center, spread²)        1 / variance ~ Gamma(shape, β)
        β ~ Gamma(hyper_shape, hyper_rate), shared by the states

    Every row of probabilities is Dirichlet, with `counts` in each cell.

    Attributes:
        center: the prior mean of the states' means.
        spread: their prior deviation.
        hyper_rate: the rate of β.
        shape: the shape of each precision.
        hyper_shape: the shape of β.
        counts: the imagined observations in each cell.
        tied_reliability: whether a sensor is as reliable in one state as in another. Then noise
            says nothing about the state, as is right when it comes from the electrode.
    """

    center: Float[Array, "sensors features"]
    spread: Float[Array, "sensors features"]
    hyper_rate: Float[Array, "sensors features"]
    shape: float = 2.0
    hyper_shape: float = 1.0
    counts: float = 1.0
    tied_reliability: bool = eqx.field(default=False, static=True)

    @classmethod
    def from_features(cls, features: Features, *, tied_reliability: bool = False) -> Self:
        """The prior of Sykacek, Rezek and Roberts (2005).

        Args:
            features: the training data.
            tied_reliability: whether a sensor is as reliable in one state as in another.

        Returns:
            A prior about each feature's midpoint, and as wide as its range.
        """
        steps = tuple(range(features.means.ndim - 2))
        seen = features.observed[..., None]
        low = jnp.min(jnp.where(seen, features.means, jnp.inf), axis=steps)
        high = jnp.max(jnp.where(seen, features.means, -jnp.inf), axis=steps)
        spread = jnp.where(high > low, high - low, 1)
        center = jnp.where(high >= low, (low + high) / 2, 0)
        return cls(center, spread, 10 / spread**2, tied_reliability=tied_reliability)
