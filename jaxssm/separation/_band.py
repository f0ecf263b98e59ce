"""The band that holds signal. No smooth background could follow a filter."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics.signals import ramp, ratio
from jaxssm.separation._spectra import AMONG_RHYTHMS, Bins, CrossSpectra

_FLOOR = 1e-4  # of the channels' power: what the emptiest direction is taken to hold
_STOPPED, _LAST_BINS = 1e-3, 10
_NOTCH = 8  # Hz on each side of a line, at most
_UNHEARD = 0.01, 0.1  # What a filter has stopped counts for this much, and a hum there for this.


def clear_of_lines(bins: Bins, narrow: bool = True) -> Bool[np.ndarray, " bins"]:
    """The bins that hold neither drift nor hum; or, without `narrow`, no strong hum."""
    lines = np.array([0, *(line.hertz for line in bins.lines if narrow or not line.narrow)])
    return np.abs(bins.hertz[:, None] - lines).min(axis=1) > 1.1


def _level(bins: Bins, cross: Array, among: int) -> Float[Array, " bins"]:
    """The channels' log power, as the median of some bins that hold no hum."""
    level = jnp.mean(jnp.log(jnp.diagonal(cross, 0, 1, 2) + 1e-20), axis=1)
    clear = np.flatnonzero(clear_of_lines(bins, narrow=False))
    nearest = np.abs(bins.hertz[:, None] - bins.hertz[clear]).argsort(axis=1, kind="stable")
    return jnp.median(level[clear[nearest[:, :among]]], axis=1)


def low_pass(bins: Bins, cross: Array) -> tuple[Array, Array]:
    """The log response of a low-pass filter, if the power falls too steeply, and its edge."""
    hertz, count = np.maximum(bins.hertz, 1).astype(cross.dtype), len(bins.hertz)
    level = _level(bins, cross, 5)
    flat = level + 2 * np.log(hertz)
    earlier = (hertz > 0.4 * hertz[:, None]) & (hertz < 0.8 * hertz[:, None])
    lowest = jnp.where(earlier, flat, jnp.inf).min(axis=1)
    fallen = (flat < lowest - np.log(10).item()) & (hertz > 15)
    at = jnp.asarray(np.searchsorted(hertz, 0.75 * hertz))[fallen.argmax()]
    beyond = fallen.any() & (np.arange(count) > at)
    edge = jnp.asarray(hertz)[at]
    response = jnp.where(beyond, jnp.log((jnp.exp(level - level[at]) + _STOPPED) * hertz / edge), 0)
    return response, jnp.where(fallen.any(), edge, jnp.inf)


def heard(bins: Bins, cross: Array, response: Array) -> Float[Array, " bins"]:
    """How much each bin counts: little beyond the low-pass filter, and in a notch."""
    hertz, level = bins.hertz, _level(bins, cross, 1)
    lines = np.array([np.inf, *(x.hertz for x in bins.lines if x.hertz > AMONG_RHYTHMS)])
    offsets = hertz - hertz[:, None]
    sides = np.array([(sign * offsets >= 0) & (sign * offsets < _NOTCH) for sign in (1, -1)])
    dip = jnp.where(sides, level, -jnp.inf).max(axis=2).min(axis=0) - level
    notched = ramp(dip, 0.5, 1) * (np.abs(hertz[:, None] - lines).min(axis=1) < _NOTCH)
    least = np.where(clear_of_lines(bins), *_UNHEARD).astype(cross.dtype)
    return jnp.maximum((response == 0) * (1 - notched), least)


def unfiltered(bins: Bins, spectra: CrossSpectra, response: Array, empty: Array) -> CrossSpectra:
    """With the filter undone, and with noise in directions that hold none.

    What the filter left under `_STOPPED` is lost, and the last bins that it passed stand in for it.
    """
    cut = response != 0
    last = ~cut & jnp.roll(cut, -_LAST_BINS)
    edge = ratio(jnp.tensordot(last.astype(empty.dtype), spectra.cross, 1), last.sum())
    cross = spectra.cross + _STOPPED * cut[:, None, None] * edge
    cross *= jnp.exp(-response)[:, None, None]
    weights, level = heard(bins, spectra.cross, response), _level(bins, cross, 5)
    # The floor has no peak, or it would pass for a rhythm.
    level = jnp.where((weights > 0.5) & (bins.hertz >= 2), level, level.max())
    floor = jnp.exp(jnp.minimum(lax.cummin(level), level[np.searchsorted(bins.hertz, 2)]))
    cross += floor[:, None, None] * (empty + _FLOOR * jnp.eye(len(empty), dtype=empty.dtype))
    return CrossSpectra(cross, spectra.counts * weights, spectra.resolution)
