"""The head as a prior: which patterns a brain can make, and which the eyes can."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics import eigh, psd_solve, whitener
from jaxssm.numerics.signals import mean_of, quantile, ramp, ratio

FEWEST_PLACES = 12  # A dipole has six numbers, so it fits almost any pattern of a few channels.

# A skull blurs a dipole into one at two thirds of its radius in a plain sphere (Ary et al., 1981).
_BLURRED = 2 / 3
_SHELLS = {0.2: 20, 0.35: 70, 0.47: 150, 0.57: 260}  # dipoles at each such radius
_EYES = np.array([[-0.35, 0.6, -0.3], [0.35, 0.6, -0.3]])
_MISFIT = 0.1, 0.04  # the share of a pattern that the best dipole leaves: for noise, and for brain
_MOST_TENSE = 6
_SHARPNESS = 8  # A place is a mean over the dipoles, with weights of their misfit to minus this.
_SPLIT, _SLOWEST = 14.0, 0.5  # Hz: between the two bands; and where drift ends


class Head(eqx.Module):
    units: Float[Array, " channels"]  # from y / scale to y, over the usual size of its type
    placed: Float[Array, " channels"]  # 1 for a good electrode whose place is known
    fields: Float[Array, "3 dipoles channels"]  # orthonormal, against the mean of those electrodes
    eyes: Float[Array, "3 channels"]  # the same for the eyes, which move together
    bad: Float[Array, " channels"]  # 1 for one that is bad throughout
    noise: Float[Array, "channels channels"]  # from y / scale to the noise of those that are bad
    inside: Float[Array, "channels channels"]  # projects on what the reference leaves
    quiet: Float[Array, "2 channels channels"]  # the covariance at rest, in each band

    def rescaled(self, factors: Array) -> "Head":
        """For channels that are so many times as large."""
        noise, inside = (x * factors[:, None] / factors for x in (self.noise, self.inside))
        quiet, units = self.quiet * factors[:, None] * factors, self.units / factors
        return dataclasses.replace(self, units=units, noise=noise, inside=inside, quiet=quiet)


def _dipoles() -> np.ndarray:
    """Spirals that cover each shell evenly."""
    points = []
    for radius, count in _SHELLS.items():
        z, turn = 1 - (np.arange(count) + 0.5) * 1.5 / count, 2.39996 * np.arange(count)
        ring = np.sqrt(1 - z**2)
        points.append(radius * np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z]))
    return np.vstack(points)


def fields_of(ends: Float[Array, "ends channels 3"], placed: Array) -> tuple[Array, Array]:
    """Of the eyes and of the brain's dipoles, on a homogeneous sphere (Frank, 1952)."""
    at = ends.mT[:, :, None]
    away = at - np.vstack([_EYES, _dipoles()]).T[..., None].astype(at.dtype)
    far = jnp.linalg.norm(away, axis=1, keepdims=True)
    along = jnp.sum(at * away, axis=1, keepdims=True)
    fields = 2 * away / far**3 + (at * far + away) / (far * (far + along) + 1e-6)
    fields = fields[0] - fields[1:].sum(axis=0)
    fields = (fields - mean_of(fields, placed)[..., None]) * jnp.any(ends[0] != 0, axis=1)
    return fields[:, :2].sum(axis=1, keepdims=True), fields[:, 2:]


def orthonormal(fields: Float[Array, "3 dipoles channels"]) -> Array:
    done: list[Array] = []
    for field in fields:
        field -= sum(each * jnp.sum(each * field, axis=1, keepdims=True) for each in done)
        done.append(field * lax.rsqrt(jnp.sum(field**2, axis=1, keepdims=True) + 1e-6))
    return jnp.stack(done)


def directions_of(places: Array) -> tuple[Array, Array, Array]:
    """Those of each channel's one or two electrodes, their middle, and whether they are known.

    They are seen from the centre of the sphere that fits them best.
    """
    ends = places.reshape(len(places), -1, 3).swapaxes(0, 1)
    whole = jnp.isfinite(ends).all(axis=(0, 2))
    known = jnp.tile(whole, len(ends))
    places = jnp.where(known[:, None], ends.reshape(-1, 3), 0)
    places = ratio(places, ratio(jnp.linalg.norm(places, axis=1).sum(), known.sum()))
    design = known[:, None] * jnp.column_stack([2 * places, known])
    gram = design.T @ design + np.diag([0.01, 0.01, 0.01, 1e-6]).astype(places.dtype)
    center = psd_solve(gram, design.T @ jnp.sum(places**2, axis=1, keepdims=True))[:3, 0]
    ends = _unit(known[:, None] * (places - center * (known.sum() > 4))).reshape(ends.shape)
    return ends, _unit(ends.sum(axis=0)), whole


def _unit(vectors: Array) -> Array:
    return ratio(vectors, jnp.linalg.norm(vectors, axis=1, keepdims=True))


def band_gains(hertz: Array | np.ndarray) -> tuple[Array, Array]:
    """Those that split the data into two bands, and those that make each band about white."""
    low = 1 / (1 + (hertz / _SPLIT) ** 8)
    kept = jnp.stack([low * hertz**4 / (hertz**4 + _SLOWEST**4), 1 - low])
    return kept, jnp.stack([(1 + hertz**2) ** 0.25, 1 + 0 * hertz])


def tense(head: Head) -> tuple[Array, Array, Array]:
    """The directions that are fastest at rest: their patterns, filters and times the usual power.

    A pattern's length is the size of its course.
    """
    power = jnp.diagonal(head.quiet, 0, 1, 2) * head.units**2
    low, high = quantile(power, 1 - head.bad, 0.4)
    white = jnp.diag(1 / head.units**2 + 1e3 * head.bad * power[1] / high)
    root = whitener(high * (ratio(head.quiet[0], low) + white / 2) + 1e-12 * white)[0]
    values, vectors = (x[..., ::-1][..., :_MOST_TENSE] for x in eigh(root @ head.quiet[1] @ root.T))
    filters = vectors.T @ root * lax.rsqrt(jnp.maximum(values, 1e-6))[:, None]
    return filters @ head.quiet[1], filters, values


def misfits(head: Head, patterns: Float[Array, "*any channels"]) -> tuple[Array, Array, Array]:
    """The energy of each against the mean, and what the best dipole and electrode leave."""
    good, patterns = 1 - head.bad, patterns * head.units
    centered = (patterns - mean_of(patterns, good)[..., None]) * good
    total = jnp.sum(centered**2, axis=-1)
    alone = total - _largest(centered**2, -1) / (1 - 1 / jnp.maximum(good.sum(), 2))
    placed = (patterns - mean_of(patterns, head.placed)[..., None]) * head.placed
    explained = _largest(jnp.sum(jnp.tensordot(head.fields, placed, (2, -1)) ** 2, axis=0), 0)
    return total, jnp.where(is_mapped(head), jnp.sum(placed**2, -1) - explained, total), alone


def locate(head: Head, patterns: Float[Array, "patterns channels"]) -> tuple[Array, Array]:
    """The best dipole's place in radii of the head, and the share of each that it explains.

    The patterns are in the head's `units`. Both results are zero without a map.
    """
    patterns = (patterns - mean_of(patterns, head.placed)[:, None]) * head.placed
    explained = jnp.sum((head.fields @ patterns.T) ** 2, axis=0)
    fits = ratio(explained, jnp.sum(patterns**2, axis=1)).T * is_mapped(head)
    best = fits.max(axis=1)
    weights = ((1.005 - best[:, None]) / (1.005 - fits)) ** _SHARPNESS
    places = mean_of(_dipoles().T.astype(fits.dtype) / _BLURRED, weights[:, None])
    return places * is_mapped(head), best


def backward(head: Head) -> Float[Array, " channels"]:
    """The field of a dipole in the occipital midline that points backward."""
    nearest = np.linalg.norm(_dipoles() / _BLURRED - [0, -0.6, 0.25], axis=1).argmin()
    return -head.fields[1, nearest]


def _largest(x: Array, axis: int) -> Array:
    """The gradient of `max` is 0 / 0 if XLA computes x twice, and rounds it differently."""
    return jnp.take_along_axis(x, x.argmax(axis, keepdims=True), axis).squeeze(axis)


def ocular(head: Head, patterns: Float[Array, "patterns channels"]) -> Array:
    """The share of each that the eyes could make. It is 1 without a map."""
    patterns = patterns * head.units
    patterns = (patterns - mean_of(patterns, head.placed)[:, None]) * head.placed
    share = ratio(jnp.sum((head.eyes @ patterns.T) ** 2, axis=0), jnp.sum(patterns**2, axis=1))
    return jnp.where(is_mapped(head), share, 1)


def dipolar(total: Array, misfit: Array) -> Array:
    """From 0 to 1, whether the brain's dipoles explain enough."""
    return ramp(ratio(misfit, total), *_MISFIT)


def is_mapped(head: Head) -> Array:
    return head.placed.sum() >= max(FEWEST_PLACES, len(head.placed) / 2)
