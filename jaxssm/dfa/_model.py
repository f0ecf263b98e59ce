"""The model with its posterior, and the bound."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.dfa._factors import INITIAL_VARIANCE, Factors
from jaxssm.dfa._network import Cases, Moments, Network, expected_moments
from jaxssm.numerics import as_sequences, charts, is_concrete


class Networks(NamedTuple):
    dynamics: Network
    mixing: Network


class Data(NamedTuple):
    """Observations in the model's own units."""

    y: Float[Array, "pieces steps channels"]
    length: Int[Array, ""] | int
    present: Bool[Array, " channels"]


class DFA(eqx.Module):
    """Factors s in independent blocks, mixed into channels y, and the posterior over all of it.

        s_c[t] ~ N(s_c[t-1] + f_c(s_c[t-1]), Q_c),   s[0] ~ N(0, 10·I)
        y[t] ~ N(g(s[t]), R)

    Each f_c is an affine map plus a layer of tanh units. g is affine in DFA, and has such a layer
    too in NDFA. Q and R are diagonal; after `fit_switching`, a hidden chain scales each Q_c.
    A model comes from `initialize`, `fit` or `infer`, and holds the factors of the data that it was
    given there. Its fields are private.

    References:
        Särelä, Valpola, Vigário and Oja (2001), "Dynamical factor analysis of rhythmic
        magnetoencephalographic activity".
    """

    _networks: Networks
    _factors: Factors
    _length: Int[Array, ""]
    _offset: Float[Array, " channels"]
    _scale: Float[Array, " channels"]
    _affine: Networks | None = None  # the closest model without units, from which `infer` starts

    @property
    def factors(self) -> Float[Array, "*pieces steps factors"]:
        """The posterior mean of s. Factors 2k and 2k + 1 started from band k."""
        return self._factors.means

    @property
    def factor_cov(self) -> Float[Array, "factors factors"]:
        """The posterior covariance of one step of s, averaged over the steps."""
        return self._factors.total / self._length.astype(self._scale.dtype)

    @property
    def drive(self) -> Float[Array, "*pieces steps blocks"]:
        """The expected factor on each Q_c. It is one, until `fit_switching`."""
        shape = *self.factors.shape[:-1], len(self._networks.dynamics.weights.mean)
        if (drive := self._factors.drive) is None:
            return jnp.ones(shape, self.factors.dtype)
        return drive.expected(drive.levels, shape[-2]).mT.reshape(shape)

    @property
    def mixing(self) -> Float[Array, "channels factors"]:
        """The posterior mean of g's slope, which in NDFA is averaged over the factors' path."""
        network, size = self._networks.mixing, self.factors.shape[-1]
        hidden, weights = network.hidden.mean[0], network.weights.mean[0]
        path = self._factors.pieces
        slopes = 1 - jnp.tanh(path @ hidden[:, :size].T + hidden[None, None, :, size]) ** 2
        counted = (jnp.arange(path.shape[1]) < self._length)[None, :, None]
        through_units = jnp.mean(slopes, axis=(0, 1), where=counted)[:, None] * hidden[:, :size]
        return self._scale[:, None] * (weights[:, :size] + weights[:, size + 1 :] @ through_units)

    @property
    def noise_variance(self) -> Float[Array, " channels"]:
        """The diagonal of R, in the data's units."""
        return self._scale**2 * jnp.exp(2 * self._networks.mixing.noise.values.mean[0])

    def _charts(self) -> charts.Charts:
        layers = "hidden", "weights", "noise.values"
        names = [f"_networks.{one}.{layer}.mean" for one in Networks._fields for layer in layers]
        return dict.fromkeys(names, charts.shifted(1.0))


def as_data(y: ArrayLike, channels: int | None = None) -> Float[Array, "*pieces steps channels"]:
    array = as_sequences(y, channels, fewest=4)
    if channels is None and is_concrete(y) and not np.ptp(np.asarray(y, float), axis=-2).all():
        raise ValueError("y has a flat channel, whose noise cannot be learnt. Leave it out.")
    return array


def data_for(
    model: DFA, y: Float[Array, "*pieces steps channels"], present: Array | None = None
) -> Data:
    y = y.reshape(-1, *y.shape[-2:])
    present = jnp.ones(y.shape[-1], bool) if present is None else present
    seen = present[None, None] & (jnp.arange(y.shape[1]) < model._length)[None, :, None]
    scaled = (y - model._offset[None, None]) / model._scale[None, None]
    return Data(jnp.where(seen, scaled, 0), model._length, present)


def cases(factors: Factors, data: Data, blocks: int) -> tuple[Cases, Cases]:
    """What the dynamics and the mixing each have to explain."""
    means, dtype = factors.pieces, factors.means.dtype
    count, steps, size = means.shape
    length, channels = jnp.asarray(data.length, dtype), data.y.shape[-1]

    def columns(rows: Array, blocks: int) -> Array:
        return rows.reshape(-1, rows.shape[-1]).T.reshape(blocks, rows.shape[-1] // blocks, -1)

    def counted(first: int) -> Array:
        return jnp.tile(jnp.arange(first, steps) < data.length, count).astype(dtype)

    trust = None if factors.trust is None else columns(factors.trust.mT[:, 1:], blocks)[:, 0]
    weight = (length - 1)[None] if trust is None else trust @ counted(1) / count
    pairs = jnp.einsum("abicbj->acbij", factors.pairs.reshape(2 * (2, blocks, size // blocks)))
    (before, back), (forth, after) = pairs / weight[None, None, :, None, None]
    dynamics = Cases(
        counted(1),
        columns(means[:, :-1], blocks),
        columns(jnp.diff(means, axis=1), blocks),
        before,
        forth - before,
        jnp.diagonal(after - forth - back + before, axis1=1, axis2=2),
        trust,
    )
    mixing = Cases(
        counted(0),
        columns(means, 1),
        columns(data.y, 1),
        factors.total[None] / length,
        jnp.zeros((1, channels, size), dtype),
        jnp.zeros((1, channels), dtype),
    )
    return dynamics, mixing


def moments(networks: Networks, factors: Factors, data: Data) -> tuple[Moments, Moments]:
    dynamics, mixing = cases(factors, data, len(networks.dynamics.weights.mean))
    of_dynamics = expected_moments(networks.dynamics.hidden, dynamics)
    return of_dynamics, expected_moments(networks.mixing.hidden, mixing)


def log_joint(networks: Networks, factors: Factors, data: Data) -> Float[Array, ""]:
    """E_q[log p(y, s | θ)]."""
    dynamics, mixing = moments(networks, factors, data)
    first = factors.pieces[:, 0]
    square = jnp.sum(first**2) + len(first) * jnp.trace(factors.first)
    initial = square / INITIAL_VARIANCE + first.size * math.log(2 * math.pi * INITIAL_VARIANCE)
    seen = jnp.sum(networks.mixing.log_likelihood(mixing)[0], where=data.present)
    return jnp.sum(networks.dynamics.log_likelihood(dynamics)) + seen - initial / 2


def objective(networks: Networks, factors: Factors, data: Data) -> Float[Array, ""]:
    """The bound, in the model's own units."""
    penalty = networks.dynamics.divergence() + networks.mixing.divergence()
    if (drive := factors.drive) is not None:
        counts = innovation_counts(factors, data)
        logs = drive.expected(jnp.log(drive.levels), counts.shape[-1])
        penalty += drive.divergence + jnp.sum(counts * logs) / 2
    return log_joint(networks, factors, data) + len(data.y) * factors.entropy - penalty


def innovation_counts(factors: Factors, data: Data) -> Float[Array, "pieces blocks steps"]:
    """How many innovations a block has at each step: none at the first, or in the padding."""
    assert factors.trust is not None
    steps, each = jnp.arange(data.y.shape[1]), factors.means.shape[-1] // factors.trust.shape[1]
    return each * jnp.ones_like(factors.trust) * ((steps > 0) & (steps < data.length))[None, None]


def change_of_units(model: DFA, data: Data) -> Float[Array, ""]:
    """What takes `objective` to the data's units."""
    count = len(data.y) * jnp.asarray(data.length, data.y.dtype)
    return -count * jnp.sum(jnp.log(model._scale), where=data.present)


def check_model(model: DFA) -> None:
    if not isinstance(model, DFA):
        raise TypeError(f"model must be a DFA, such as a fit's params; got {type(model).__name__}.")
