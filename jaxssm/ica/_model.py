"""The generative ICA model, and mixtures of it."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import charts


class ICA(eqx.Module):
    """Independent autoregressive sources, mixed without noise.

        h_t = unmixing · y_t        h_t,i = Σ_k autoregression[i, k − 1] · h_t−k,i + e_t,i
        p(e_t,i) ∝ exp(−g(α_i) |e_t,i / σ_i|^α_i)        g(α) = (Γ(3/α) / Γ(1/α))^(α/2)

    Attributes:
        unmixing: the inverse of the mixing matrix.
        scale: σ, the standard deviation of each source's innovations.
        exponent: α. It is 2 for a Gaussian, 1 for a Laplacian, and large for a near-uniform source.
        autoregression: the coefficients, nearest lag first. With none, this is gICA; else gtICA.
        floor: the variance of a white noise, in each channel, through which each source sees its
            past; None for none. Each e² is then replaced by its mean over that noise. Without it,
            prediction errors weigh all frequencies alike, even those that a filter has emptied.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapters 4 and 5.
    """

    unmixing: Float[Array, "*batch sources channels"]
    scale: Float[Array, "*batch sources"]
    exponent: Float[Array, "*batch sources"]
    autoregression: Float[Array, "*batch sources order"]
    floor: Float[Array, "*batch"] | None = None

    @property
    def order(self) -> int:
        """The lags in each source's autoregression."""
        return self.autoregression.shape[-1]

    def _charts(self) -> charts.Charts:
        return {
            "unmixing": charts.real,
            "scale": charts.positive,
            "exponent": charts.positive,
            "autoregression": charts.shifted(1.0),
        }


class Mixture(eqx.Module):
    """For each class, a mixture of ICA models, of which one generates a whole epoch.

    Attributes:
        regimes: the models, with leading axes (classes, regimes).
        log_weights: log p(regime | class).

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, section 4.4.
    """

    regimes: ICA
    log_weights: Float[Array, "classes regimes"]

    def _charts(self) -> charts.Charts:
        return {"regimes": None, "log_weights": lambda start, by: jax.nn.log_softmax(start + by)}


def check_signal(y: ArrayLike, axes: str, order: int, channels: int | None = None) -> None:
    """`axes` names the axes that y must have, of which the last two are steps and channels."""
    shape = np.shape(y)
    if len(shape) != len(axes.split(",")):
        raise ValueError(f"y must have shape ({axes}), got {shape}.")
    if channels not in (None, shape[-1]):
        hint = " Time comes before channels: transpose it." if shape[-2] == channels else ""
        raise ValueError(f"y has {shape[-1]} channels, but the model has {channels}.{hint}")
    if not 0 <= order < shape[-2]:
        raise ValueError(
            f"The autoregressive order must be from 0 to {shape[-2] - 1}, one less than the steps "
            f"in y; got {order}."
        )
