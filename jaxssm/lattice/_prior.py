"""The prior of the fusion model."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.lattice._model import Features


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
