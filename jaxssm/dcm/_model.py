"""Bilinear neuronal dynamics, the balloon model, and the BOLD signal."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxssm.numerics import dot

_AUTOREGULATION = 0.32  # γ, in 1/s²
_STIFFNESS = 0.32  # α
_EXTRACTION = 0.4  # E₀
_DECAY = 0.64  # κ, in Hz
_TRANSIT = 2.0  # τ, in seconds
_VENOUS_VOLUME = 4.0  # V₀, in percent
_FREQUENCY_OFFSET = 40.3  # ν₀, in Hz
_RELAXATION = 25.0  # r₀, in Hz
_ECHO_TIME = 0.04  # seconds; SPM uses this whatever the scanner's was


class Parameters(eqx.Module):
    """A dynamic causal model, in SPM's units. Entry (i, j) is the effect of j on i.

    With G = A + Σₖ uₖ·Bₖ, neuronal activity follows ż = J·z + C·u/16, where J is G off the
    diagonal and −½·exp(G) on it.

    Attributes:
        A: the coupling without input, in Hz off the diagonal.
        B: how each input changes the coupling.
        C: how each input drives each region.
        transit: the log-scaling of each region's transit time.
        decay: the log-scaling of the vasodilatory signal's rate of decay.
        epsilon: the log-ratio of intravascular to extravascular signal.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, section 4.2.
    """

    A: Float[Array, "regions regions"]
    B: Float[Array, "regions regions inputs"]
    C: Float[Array, "regions inputs"]
    transit: Float[Array, " regions"]
    decay: Float[Array, ""]
    epsilon: Float[Array, ""]

    @classmethod
    def zeros(cls, regions: int, inputs: int, dtype: DTypeLike = float) -> Self:
        """A model with no connections, and the usual haemodynamics.

        Args:
            regions: how many regions it has.
            inputs: how many inputs.
            dtype: of its fields.

        Returns:
            Parameters that are all zero.
        """
        size = (regions * (inputs + 1) + inputs + 1) * regions + 2
        return cls.unflatten(jnp.zeros(size, dtype), regions, inputs)

    @classmethod
    def unflatten(cls, flat: Float[Array, "*batch entries"], regions: int, inputs: int) -> Self:
        """The inverse of `flatten`.

        Args:
            flat: the entries, on the last axis.
            regions: how many regions the model has.
            inputs: how many inputs.

        Returns:
            The parameters. Any leading axes of `flat` lead each field.
        """
        shapes = (regions,) * 2, (regions, regions, inputs), (regions, inputs), (regions,), (), ()
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
        parts = zip((0, *ends), ends, shapes, strict=False)
        return cls(*(flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in parts))

    def flatten(self) -> Float[Array, " entries"]:
        """The parameters as one vector.

        Returns:
            Every entry, field after field, each in row-major order.
        """
        fields = self.A, self.B, self.C, self.transit, self.decay, self.epsilon
        xp = jnp if any(isinstance(field, Array) for field in fields) else np  # NumPy keeps float64
        return xp.concatenate([xp.ravel(field) for field in fields])


class State(NamedTuple):
    """All are zero at rest."""

    activity: Float[Array, " regions"]
    signal: Float[Array, " regions"]
    log_flow: Float[Array, " regions"]
    log_volume: Float[Array, " regions"]
    log_deoxyhaemoglobin: Float[Array, " regions"]


def rates(params: Parameters, state: State, u: Float[Array, " inputs"]) -> State:
    """The time derivative of the state."""
    gain = params.A + jnp.sum(params.B * u[None, None], axis=2)
    coupling = jnp.where(np.eye(len(gain), dtype=bool), -jnp.exp(gain) / 2, gain)
    activity, signal, log_flow, log_volume, log_deoxy = state
    flow, turnover = jnp.exp(log_flow), jnp.exp(-params.transit) / _TRANSIT
    outflow = jnp.exp(log_volume * (1 / _STIFFNESS - 1))  # for each unit of volume
    extracted = (1 - jnp.exp(float(np.log(1 - _EXTRACTION)) / flow)) / _EXTRACTION
    return State(
        dot(coupling, activity) + dot(params.C, u) / 16,
        activity - _DECAY * jnp.exp(params.decay) * signal - _AUTOREGULATION * (flow - 1),
        signal / flow,
        turnover * (jnp.exp(log_flow - log_volume) - outflow),
        turnover * (jnp.exp(log_flow - log_deoxy) * extracted - outflow),
    )


def bold(params: Parameters, log_volume: Array, log_deoxy: Array) -> Array:
    """The change of the signal, in percent."""
    ratio = jnp.exp(params.epsilon)
    outside = 4.3 * _FREQUENCY_OFFSET * _EXTRACTION * _ECHO_TIME * jnp.expm1(log_deoxy)
    inside = ratio * _RELAXATION * _EXTRACTION * _ECHO_TIME * jnp.expm1(log_deoxy - log_volume)
    return -_VENOUS_VOLUME * (outside + inside + (1 - ratio) * jnp.expm1(log_volume))
