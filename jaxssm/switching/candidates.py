"""Directions whose power comes and goes, found band by band."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics import brief_stage, eigh, staged
from jaxssm.numerics.signals import (
    Timeline,
    diagonalized,
    mean_of,
    moving_max,
    moving_mean,
    quantile,
    ratio,
)

SEARCH_FRAME = 8  # samples in a frame: about 160 Hz, whatever the recording's rate
SLOW, FAST, SPIKY = range(3)
BANDS = (1.5, 9.0), (20.0, 70.0), (8.0, 30.0)  # Hz

# Only the strongest directions are searched: in all of them, chance would find bursts.
_DIRECTIONS = 12, 24, 24
_CONTRASTS = 0.05, 0.04  # the least, in nats a sample
_BY_CHANCE = 0.04, 0.0  # what a search of all those directions adds to it, in plain noise
_HOP = 3  # frames
_QUIET = 0.4  # the quantile of power that stands for rest
_SWEEPS = 30
_LINE_WIDTH, _LINE_CONTRAST = 0.25, 30  # Hz, and times the power around it


class Candidates(NamedTuple):
    """For each band, from the strongest down. A spare one is all zeros."""

    patterns: Float[Array, "bands candidates channels"]  # of unit length
    filters: Float[Array, "bands candidates channels"]  # filter·y is the course of the pattern
    power: Float[Array, "bands bands candidates frames"]  # of each course, in each band
    rest: Float[Array, "bands bands candidates"]  # the same, when it is quiet


@brief_stage
def without_lines(spectrum: Array, time: Timeline) -> Array:
    """With narrow peaks cut down in all channels alike. They would blur the patterns of bursts."""
    count, each = spectrum.shape[1], max(round(_LINE_WIDTH * time.size / time.sfreq), 1)
    power = jnp.sum(spectrum.real**2 + spectrum.imag**2, axis=0)
    power = jnp.pad(power, (0, -count % each), "edge").reshape(-1, each).mean(axis=1) + 1e-30
    around = jnp.exp(moving_mean(jnp.log(power), 8) / moving_mean(jnp.ones_like(power), 8))
    gains = jnp.minimum(_LINE_CONTRAST * around / moving_max(power, 1), 1)
    return spectrum * jnp.repeat(gains.at[:8].set(1), each)[:count]


@staged
def find_candidates(spectrum: Array, seen: Float[Array, " size"], time: Timeline) -> Candidates:
    """`seen` is 1 for each sample to learn from."""
    slower, seen = time.slowed(SEARCH_FRAME), time.framed(seen).min(axis=1)
    parts = slower.framed(jnp.stack([slower.series(spectrum, band) for band in BANDS]))
    patterns, filters = jax.vmap(_nonstationary, (0, None, 0))(parts, seen, jnp.array(_DIRECTIONS))
    courses = jnp.einsum("akc,bcft->abkft", filters, parts)
    power = moving_mean(jnp.mean(courses**2, axis=-1) * seen, _HOP)
    return Candidates(patterns, filters, power, quantile(power, seen, _QUIET))


def _nonstationary(parts: Array, seen: Array, most: Array) -> tuple[Array, Array]:
    """Patterns and filters of components that are independent and change in power."""
    channels, dtype = len(parts), parts.dtype
    size, samples = min(channels, max(_DIRECTIONS)), (parts * seen[:, None]).reshape(channels, -1)
    values, vectors = (x[..., ::-1][..., :size] for x in eigh(samples @ samples.T))
    values /= seen.sum() * parts.shape[2]
    kept = values > max(1e-7, 30 * jnp.finfo(dtype).eps) * values[0]
    kept &= np.arange(size) < jnp.minimum(most, seen.sum() // (8 * _HOP))
    root = jnp.sqrt(jnp.where(kept, values, 1))
    white = ((kept * vectors / root).T @ samples).reshape(size, len(seen) // _HOP, -1)
    covs = jnp.einsum("aht,bht->hab", white, white) / white.shape[2]
    shares = seen.reshape(-1, _HOP).mean(axis=1)
    shares = (shares + jnp.roll(shares, 1)) / 2
    covs = (covs + jnp.roll(covs, 1, axis=0)) / (2 * jnp.maximum(shares, 0.1))[:, None, None]
    # A covariance is symmetric, so half of it is enough.
    index = np.arange(size**2).reshape(size, size)
    upper, entries, counts = np.unique(np.minimum(index, index.T), False, True, True)
    spare, flat = jnp.diag(~kept).astype(dtype), covs.reshape(len(covs), -1)[:, upper]
    skewed = jnp.tensordot(shares * jnp.trace(covs, axis1=1, axis2=2), covs, 1)
    rows = eigh(skewed - spare)[1].T[::-1]

    def sweep(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverse = both
        products = rows[:, upper // size] * rows[:, upper % size] * counts.astype(dtype)
        power = jnp.where(kept[:, None], products @ flat.T, 1)
        weights = shares / (power + 2 * quantile(power, shares, _QUIET)[:, None] + 1e-9)
        weights /= jnp.sum(weights * power, axis=1, keepdims=True)
        return diagonalized(inverse, (weights @ flat)[:, entries.reshape(size, size)] + spare)

    rows, inverse = lax.fori_loop(0, _SWEEPS, sweep, (rows, rows.T))
    patterns = (kept * vectors * root @ inverse).T * kept[:, None]
    sizes = jnp.linalg.norm(patterns, axis=1, keepdims=True)
    order = lax.top_k(sizes[:, 0], size)[1]
    return ratio(patterns, sizes)[order], (rows @ (kept * vectors / root).T * sizes)[order]


def loudness_of(found: Candidates, band: int) -> Float[Array, "candidates frames"]:
    """The power in a candidate's own band, over that at rest."""
    power = found.power[band, band]
    return ratio(power, jnp.maximum(found.rest[band, band], 1e-9 * power.max(axis=1))[:, None])


def is_bursting(found: Candidates, band: int, seen: Array) -> Array:
    """Whether its power changes enough, and not merely as the skirt of the other band's bursts."""
    loudness, other = loudness_of(found, band), FAST + SLOW - band
    contrast = jnp.log(mean_of(loudness + 2, seen)) - mean_of(jnp.log(loudness + 2), seen)
    loud = seen * (loudness >= jnp.minimum(4, loudness.max(axis=1, keepdims=True)))
    own, theirs = quantile(found.power[band, np.array([band, other])], loud, 0.5)
    skirt = (theirs > 4 * found.rest[band, other]) & (theirs > 3 * own)
    searched = min(found.patterns.shape[2] / _DIRECTIONS[band], 1)
    return (contrast >= _CONTRASTS[band] + searched * _BY_CHANCE[band]) & ~skirt
