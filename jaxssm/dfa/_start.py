"""The start: band-passed principal components, and their quadrature pairs."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxssm.dfa._factors import Factors
from jaxssm.dfa._model import DFA, Data, Networks, as_data, cases
from jaxssm.dfa._network import Cases, Network, expected_moments, rounding, squared_error
from jaxssm.dfa._priors import Gaussian, Scales
from jaxssm.numerics import as_counts, compiled, eigh, psd_solve, whitener

_DOUBT = 0.03  # The variance of a starting factor, as a share of its mean squared change.
_HIDDEN_SD = 0.02
_RIDGE = 1e-3


def initialize(
    y: Float[ArrayLike, "*pieces steps channels"],
    bands: Sequence[tuple[float, float]],
    sfreq: float,
    *,
    hidden: int = 6,
    mixing_hidden: int = 0,
    joint: bool = False,
    key: PRNGKeyArray | None = None,
) -> DFA:
    """A model to start `fit` from. `joint=True` with some `mixing_hidden` units is NDFA.

    Args:
        y: one sequence, or several of one length, which share the model.
        bands: a low and a high frequency in Hz for each pair of factors. A pair starts as the
            band's principal component and its quadrature. A repeated band takes the next component.
        sfreq: the sampling rate in Hz.
        hidden: the tanh units in each block's dynamics. 0 makes them linear.
        mixing_hidden: the tanh units in the mixing. 0 makes it linear.
        joint: put all factors in one block. Otherwise each pair is a block.
        key: draws the units' weights.

    Returns:
        The model, with first factors for y.

    Raises:
        ValueError: if y holds NaN or a flat channel, or a band is not within 0 and half of `sfreq`.
    """
    hidden, mixing_hidden = as_counts(0, hidden=hidden, mixing_hidden=mixing_hidden)
    y = as_data(y)
    edges = jnp.asarray(_as_bands(bands, sfreq), y.dtype)  # type: ignore[arg-type]
    key = jax.random.key(0) if key is None else key
    return _initialize(y, edges, 1 if joint else len(edges), hidden, mixing_hidden, key)


def _as_bands(bands: ArrayLike, sfreq: float) -> Float[np.ndarray, "bands 2"]:
    """In cycles a step."""
    if not 0 < sfreq < math.inf:
        raise ValueError(f"sfreq must be a positive number of Hz, got {sfreq}.")
    edges = np.asarray(bands, object)
    if edges.shape[1:] != (2,) or not len(edges):
        raise ValueError(f"bands must be pairs of Hz, such as [(8, 12), (19, 21)], got {bands!r}.")
    low, high = edges.astype(float).T
    if not np.all((low >= 0) & (low <= high) & (high <= sfreq / 2)):
        raise ValueError(f"Each band must rise, within 0 and {sfreq / 2:g} Hz; got {bands!r}.")
    return np.stack([low, high], axis=1) / sfreq


@compiled
def _initialize(
    y: Array, bands: Array, blocks: int, hidden: int, mixing_hidden: int, key: PRNGKeyArray
) -> DFA:
    pieces = y.reshape(-1, *y.shape[-2:])
    offset, length = jnp.mean(pieces, axis=(0, 1)), jnp.int32(y.shape[-2])
    scale = jnp.sqrt(_mean_squared_change(pieces))
    scaled = (pieces - offset[None, None]) / scale[None, None]
    means = _components(_sphere(scaled), bands)
    variances = _DOUBT * _mean_squared_change(means) + rounding(y.dtype)
    factors = Factors.around(means.reshape(*y.shape[:-1], -1), variances, length)
    data = Data(scaled, length, scale > 0)
    dynamics, mixing = cases(factors, data, blocks)
    # One draw serves both networks, since each call to the generator is slow to compile.
    draws = jax.random.normal(key, (blocks * hidden + mixing_hidden, means.shape[-1] + 1), y.dtype)
    units = blocks * hidden
    networks = Networks(_regress(dynamics, draws[:units]), _regress(mixing, draws[units:]))
    return DFA(networks, factors, length, offset, scale, affine_networks(factors, data, blocks))


def affine_networks(factors: Factors, data: Data, blocks: int) -> Networks:
    none = jnp.zeros((0, factors.means.shape[-1] + 1), data.y.dtype)
    return Networks(*(_regress(each, none) for each in cases(factors, data, blocks)))


def _mean_squared_change(pieces: Array) -> Array:
    return jnp.mean(jnp.diff(pieces, axis=1) ** 2, axis=(0, 1))


def _sphere(y: Array) -> Array:
    """Decorrelate the changes, or the common background would lead in every band."""
    changes = jnp.diff(y, axis=1).reshape(-1, y.shape[-1])
    cov = changes.T @ changes / len(changes)
    return y @ whitener(cov + _RIDGE * jnp.eye(len(cov), dtype=y.dtype))[0].T


def _components(
    y: Float[Array, "pieces steps channels"], bands: Float[Array, "bands 2"]
) -> Float[Array, "pieces steps factors"]:
    """Each band in turn takes the strongest component that the earlier ones left in it."""
    count, steps, _ = y.shape
    frequencies = jnp.arange(steps + 1, dtype=y.dtype) / (2 * steps)

    def take(rest: Array, band: Array) -> tuple[Array, Array]:
        inside = (frequencies >= band[0] - 1 / steps) & (frequencies <= band[1] + 1 / steps)
        passed = jnp.where(inside[None, :, None], rest, 0)
        rows = passed.reshape(-1, passed.shape[-1])
        pattern = eigh((rows.conj().T @ rows).real)[1][:, -1].astype(rest.dtype)
        component = passed @ pattern
        # A trace is left, so that a band may repeat more often than there are channels.
        return rest - 0.99 * component[..., None] * pattern[None, None], component

    # Mirrored, a drift has no jump at the ends to leak into every band.
    spectrum = jnp.fft.rfft(jnp.concatenate([y, y[:, ::-1]], axis=1), axis=1)
    analytic = jnp.fft.ifft(lax.scan(take, spectrum, bands)[1], 2 * steps)[..., :steps]
    pairs = jnp.stack([analytic.real, analytic.imag], axis=-1)
    power = jnp.mean(pairs**2, axis=(1, 2, 3), keepdims=True)
    pairs *= lax.rsqrt(power + jnp.finfo(y.dtype).tiny)
    return jnp.moveaxis(pairs, 0, 2).reshape(count, steps, -1)


def _regress(cases: Cases, draws: Array) -> Network:
    """The least-squares affine map, beside random units that have no say yet."""
    blocks, inputs, _ = cases.inputs.shape
    hidden = draws[:, : inputs + 1].reshape(blocks, len(draws) // blocks, inputs + 1)
    hidden /= (inputs + 1) ** 0.5
    none = Gaussian.around(hidden[:, :0], 1)
    sums = expected_moments(none, cases)
    affine = jax.vmap(psd_solve)(sums.zz, sums.rz.mT).mT
    noise = squared_error(Gaussian.around(affine, 0), sums) / sums.size
    units = ((0, 0), (0, 0), (0, hidden.shape[1]))
    weights = jnp.pad(affine, units)
    log_sd = jnp.broadcast_to(jnp.log(noise / sums.size)[..., None] / 2, weights.shape)
    relevance = jnp.mean(weights**2 + noise[..., None], axis=1, keepdims=True)
    layers = Gaussian.around(hidden, _HIDDEN_SD), Gaussian(weights, log_sd)
    return Network(*layers, Scales.around(relevance), Scales.around(noise))
