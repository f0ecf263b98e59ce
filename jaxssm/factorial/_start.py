"""A first model, read from the data's spectrum."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxssm.factorial._model import FLGSSM, assemble
from jaxssm.factorial._prior import Inference, Noise, Prior, diagonal, make_prior
from jaxssm.factorial._regression import Weights
from jaxssm.factorial._source import Source, SourceLike, as_sources
from jaxssm.factorial._step import Data, Length, Pieces, as_data
from jaxssm.numerics import check_shape, cholesky, compiled, eigh, solve, solve_triangular

Spectrum = Complex[Array, "pieces bins channels"]

_TAPER = 0.15  # the share of the steps that fades at each end
_FREE_RADIUS = 0.8
_LEAST_NOISE = 1e-6  # of a channel's power
_JITTER = 0.5  # of a restart's patterns, beside their length


def initialize(
    y: Float[ArrayLike, "*pieces steps channels"],
    sources: Iterable[SourceLike],
    sfreq: float = 1.0,
    *,
    inference: Inference = "vb",
    noise: Noise = "full",
    mixing: Float[ArrayLike, "channels sources"] | None = None,
    length: Length = None,
    key: PRNGKeyArray | None = None,
) -> FLGSSM:
    """A model for `fit` to start from. The k-th source of a band gets its k-th strongest pattern.

    Args:
        y: one sequence, or several of one length. Remove each channel's mean first, and bring
            channels of different kinds to one scale.
        sources: for each, a `Source`, or its frequencies.
        sfreq: the sampling rate, in the unit of the frequencies.
        inference: "vb" for a posterior over the mixing and the transitions, "map" for their joint
            mode with their precisions, or "ml" for maximum likelihood.
        noise: "full" or "diagonal" covariance of the sensor noise.
        mixing: known patterns, such as a lead field. Each is scaled once, and then kept.
        length: as for `fit`.
        key: perturbs the start, for restarts under `vmap`.

    Returns:
        The model, in the floating type of y.

    Raises:
        ValueError: if y holds NaN or seems to have channels first, or a source or `mixing` does not
            suit the data.
    """
    (pieces, length), listed = as_data(y, length), as_sources(sources, sfreq)
    if mixing is not None:
        check_shape("mixing", mixing, channels=pieces.shape[2], sources=len(listed))
        mixing = jnp.asarray(mixing, pieces.dtype)
    prior = make_prior(listed, sfreq, inference, noise, mixing is not None, pieces.dtype)
    bands, ranks = _bands(listed, sfreq, pieces.shape[1])
    return _initialize(prior, pieces, length, bands.astype(pieces.dtype), ranks, mixing, key)


def _bands(sources: Sequence[Source], sfreq: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequency bins of each source, and how many earlier sources have much the same ones."""
    frequencies = np.fft.rfftfreq(steps, 1 / sfreq)
    bands = np.ones((len(sources), len(frequencies)))
    for band, source in zip(bands, sources, strict=True):
        if source.frequencies:
            distance = np.abs(frequencies[:, None] - np.array(source.frequencies)).min(axis=1)
            band[:] = distance <= max(source.bandwidth, 1.5 * sfreq / steps)
    shared, sizes = bands @ bands.T, bands.sum(axis=1)
    alike = shared > 0.7 * np.maximum(sizes[:, None], sizes[None])
    return bands, np.tril(alike, -1).sum(axis=1)


def _spectrum(data: Data) -> Spectrum:
    place = (jnp.arange(data.pieces.shape[1], dtype=data.steps.dtype) + 1) / (data.steps + 1)
    taper = jnp.sin(np.pi / 2 * jnp.clip(jnp.minimum(place, 1 - place) / _TAPER, 0, 1)) ** 2
    taper *= lax.rsqrt(jnp.sum(taper**2) * jnp.mean(data.real))
    return jnp.fft.rfft(data.pieces * taper[None, :, None], axis=1)


def _cross_spectrum(spectrum: Spectrum, weights: Float[Array, " bins"]) -> Array:
    parts = jnp.concatenate([spectrum.real, spectrum.imag])
    weighted = parts * weights[None, :, None]
    return jnp.einsum("pfv,pfw->vw", weighted, parts) / (len(spectrum) * jnp.sum(weights))


@compiled
def _initialize(
    prior: Prior,
    y: Pieces,
    length: Array | None,
    bands: ArrayLike,
    ranks: ArrayLike,
    known: Array | None,
    key: Array | None,
) -> FLGSSM:
    data, channels, dtype = Data.of(y, length), y.shape[2], y.dtype
    spectrum = _spectrum(data)
    noise_cov = _noise(spectrum)
    if dtype == jnp.float32:  # A pure sinusoid would start with less noise than can be solved for.
        noise_cov += _LEAST_NOISE * jnp.diag(jnp.sum(data.pieces**2, axis=(0, 1))) / data.samples
    factor = cholesky(noise_cov)
    patterns_key, angles_key = jax.random.split(jax.random.key(0) if key is None else key)

    def pattern(item: tuple) -> Array:
        band, rank = item
        power = _cross_spectrum(spectrum, band) * jnp.mean(band)
        half = solve_triangular(factor, power, lower=True)
        values, vectors = eigh(solve_triangular(factor, half.T, lower=True))
        which = channels - 1 - rank % channels
        excess = jnp.maximum(values[which] - jnp.mean(band), jnp.mean(band) / 4)
        vector = vectors[:, which]
        return vector * jnp.sign(vector[jnp.argmax(jnp.abs(vector))]) * jnp.sqrt(excess)

    def gain(item: tuple) -> Array:
        band, column = item
        view = solve(noise_cov, column)
        power = view @ _cross_spectrum(spectrum, band) @ view * jnp.mean(band)
        return jnp.sqrt(power) / (view @ column)

    states = jnp.sum(prior.projection**2, axis=1)
    if known is None:
        white = lax.map(pattern, (bands, ranks))
        # A band's sources beyond the channel count repeat a pattern, and must be told apart.
        perturbed = jnp.greater_equal(ranks, channels) | (key is not None)
        jitter = jnp.where(perturbed, _JITTER, 0).astype(dtype)
        spread = jitter * jnp.linalg.norm(white, axis=1) / channels**0.5
        white += spread[:, None] * jax.random.normal(patterns_key, white.shape, dtype)
        mixing = factor @ white.T
    else:
        mixing = known * lax.map(gain, (bands, known.T))[None]
    mixing /= jnp.sqrt(states)[None]

    transition, radius = _transitions(prior, angles_key)
    count = data.samples
    weak = jnp.finfo(dtype).eps if prior.inference == "ml" else 1
    precision = weak * channels / jnp.sum(mixing**2, axis=0)
    ones = jnp.ones_like(radius)
    dynamics = Weights(transition, diagonal(1 - radius**2), weak * ones, count * diagonal(ones))
    sensors = Weights(mixing, noise_cov, precision, count * jnp.diag(states))
    return assemble(prior, sensors, dynamics)


def _noise(spectrum: Spectrum) -> Float[Array, "channels channels"]:
    """The cross-spectrum over the quieter half of the frequencies."""
    power = jnp.mean(jnp.abs(spectrum) ** 2, axis=0)
    level = jnp.median(power, axis=0)
    level = jnp.where(level > 0, level, jnp.max(level))
    window = jnp.ones(min(len(power), 15), level.dtype)
    loudness = jnp.convolve(jnp.mean(power / level[None], axis=1), window, "same")
    cov = _cross_spectrum(spectrum, (loudness <= jnp.median(loudness)).astype(level.dtype))
    return cov + jnp.diag(level) * 1e-3


def _transitions(prior: Prior, key: PRNGKeyArray) -> tuple[Array, Array]:
    """The rotations; a source without any gets a bank of broad ones that covers all frequencies."""
    orders, state = np.array(prior.orders)[:, None], np.arange(prior.real.shape[1])[None]
    pair, paired = state // 2, state < orders - orders % 2
    offset = jax.random.uniform(key, orders.shape, prior.angle.dtype, 0.25, 0.75)
    angle = jnp.where(paired, np.pi * (pair + offset) / np.maximum(orders // 2, 1), 0)
    turn = (pair == pair.T) * (state.T - state) * paired[:, :, None]
    bank = _FREE_RADIUS * (diagonal(jnp.cos(angle)) + jnp.sin(angle)[..., None] * turn)
    unguided = jnp.all(prior.radius == 0, axis=1)
    transition = jnp.where(unguided[:, None, None], bank.astype(prior.angle.dtype), prior.center)
    return transition, jnp.where(unguided[:, None], _FREE_RADIUS, prior.radius)
