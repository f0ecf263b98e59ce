"""Cross-spectra: all that the steady sources need of a recording, whatever its length."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm.numerics import cholesky, staged
from jaxssm.numerics.signals import moving_max, moving_mean, quantile, ratio
from jaxssm.separation._intake import HUM_PERIOD, Steps

AMONG_RHYTHMS = 45.0  # Hz. A hum below this has to be told from the brain's own peaks.

_WINDOW_SECONDS = 4
_SHORTEST_WINDOW = 16  # samples
_COVERED = 0.7  # The longest window is taken that fits into this share of the data.
_LOUDEST = 3  # A window with more than this times the usual power counts for less.
_HARMONICS, _ALIASES, _LOWEST_ALIAS = 10, 5, 25  # two multiples of the supply, and Hz
_FOREIGN, _SIDES, _LINE_CONTRAST = 65.0, 4.0, 10  # Hz, Hz, and times the power that far away
_AT_ONCE = 16  # windows


class Line(NamedTuple):
    hertz: float
    supply: int  # its index
    direct: bool  # not an alias, or else the only trace that its supply leaves
    narrow: bool  # Rhythms may lie there too.


@dataclasses.dataclass(frozen=True, eq=False)
class Bins:
    """They are finest for drift and hum, 0.5 Hz wide for rhythms, and wider above them."""

    size: int  # of the transform
    labels: np.ndarray  # the bin of each of its frequencies
    hertz: np.ndarray
    widths: np.ndarray
    shares: np.ndarray  # of the range from zero to half the sampling rate
    lines: tuple[Line, ...]


class CrossSpectra(NamedTuple):
    """The spectrum of white noise is its variance."""

    cross: Float[Array, "bins channels channels"]  # the real part
    counts: Float[Array, " bins"]  # of independent complex coefficients
    resolution: Float[Array, ""]  # in Hz: one over the window's length


@functools.cache
def bins_of(sfreq: float, supplies: tuple[float, ...]) -> Bins:
    lines: dict[tuple[float, int], Line] = {}
    for n, supply in enumerate(supplies):
        for k in range(1, _HARMONICS + 1):
            seen = abs((k * supply + sfreq / 2) % sfreq - sfreq / 2)
            aliased = k * supply > sfreq / 2
            if not aliased or (k <= _ALIASES and _LOWEST_ALIAS <= seen < sfreq / 2 - 1):
                direct = not aliased or k == len(supplies) == 1
                lines.setdefault((seen, n), Line(seen, n, direct, aliased or seen < AMONG_RHYTHMS))
    size = 2 * round(_WINDOW_SECONDS * sfreq / 2)
    fine = np.fft.rfftfreq(size, 1 / sfreq)
    distance = np.abs(fine[:, None] - np.array([0, *(hertz for hertz, _ in lines)])).min(axis=1)
    widths = np.where(distance < 1.1, 0, np.where(fine < AMONG_RHYTHMS, 0.5, fine / 25))
    labels, first = np.zeros(len(fine), int), 0
    for n in range(1, len(fine)):
        new = fine[n] - fine[first] > min(widths[n], widths[first]) - fine[1] / 2
        labels[n], first = labels[n - 1] + new, n if new else first
    members, halves = np.bincount(labels), np.where((fine == 0) | (fine == fine[-1]), 0.5, 1)
    centers, spreads = np.bincount(labels, fine) / members, fine[1] * np.sqrt(members**2 - 1)
    shares = np.bincount(labels, halves) / halves.sum()
    return Bins(size, labels, centers, spreads, shares, tuple(lines.values()))


def blurred_hertz(bins: Bins, resolution: Array) -> Array:
    """The root mean square frequency that each bin sees through a Hann window."""
    return jnp.sqrt(bins.hertz.astype(resolution.dtype) ** 2 + resolution**2 / 3)


def step_gain(hertz: Array, sfreq: float) -> Array:
    """The power that y[t] − y[t − 1] has, for each unit in y."""
    return 4 * jnp.sin(np.pi / sfreq * hertz) ** 2


@staged
def cross_spectra(steps: Steps, sfreq: float, supplies: tuple[float, ...]) -> CrossSpectra:
    """Welch's estimate. It is made from the steps, so that drift cannot leak over the spectrum."""
    bins, dtype = bins_of(sfreq, supplies), steps.values.dtype
    starts, length, covered = _windows(steps.seen > 0, bins.size)
    lags = jnp.arange(bins.size)
    taper = jnp.where(lags < length, jnp.sin(np.pi * (lags.astype(dtype) + 0.5) / length) ** 2, 0)
    taper /= jnp.linalg.norm(taper)
    padded = jnp.pad(steps.values, ((0, 0), (0, bins.size)))

    def window(row: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(row, start, bins.size, axis=-1) * taper

    # A hum would hide the loud windows. Where much was subtracted, what is left is the least sure.
    humless = padded - jnp.roll(padded, round(HUM_PERIOD * sfreq) or 1, axis=1)
    power = jnp.sum(humless**2, axis=0) / 2 + jnp.pad(steps.taken, (0, bins.size))
    loudness = jax.vmap(lambda start: window(power, start) @ taper)(starts)
    usual = quantile(loudness, starts >= 0, 0.5)
    sizes = (starts >= 0) / jnp.maximum(ratio(loudness, _LOUDEST * usual), 1)

    def add(total: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
        transforms = jnp.fft.rfft(jax.vmap(window, (None, 0))(padded, each[0]))
        rows = jnp.concatenate([transforms.real, transforms.imag])
        rows *= jnp.tile(each[1], 2)[:, None, None]
        return total + jnp.einsum("wcf,wdf->fcd", rows, rows), None

    groups = starts.reshape(-1, _AT_ONCE), sizes.reshape(-1, _AT_ONCE)
    fine = lax.scan(add, jnp.zeros((len(bins.labels), len(padded), len(padded)), dtype), groups)[0]
    fine = _without_foreign_lines(fine, bins, sfreq)
    cross = jax.ops.segment_sum(fine, bins.labels, len(bins.hertz), indices_are_sorted=True)
    resolution = sfreq / length.astype(dtype)
    members = np.bincount(bins.labels).astype(dtype)
    gains = step_gain(blurred_hertz(bins, resolution), sfreq) * members
    counts = bins.shares.astype(dtype) * covered.astype(dtype) / 2
    counts *= (weight := sizes @ sizes) / jnp.sum(starts >= 0)
    return CrossSpectra(cross / (gains * weight)[:, None, None], counts, resolution)


def _without_foreign_lines(fine: Array, bins: Bins, sfreq: float) -> Array:
    """A fast line that is not hum, such as a stimulator's, gives way to the spectrum just below it.

    No slot could hold it, so it would bend the background.
    """
    hertz, index = np.fft.rfftfreq(bins.size, 1 / sfreq), np.arange(len(fine))
    if hertz[-1] <= _FOREIGN:
        return fine
    power, side = jnp.trace(fine, axis1=1, axis2=2), round(_SIDES / hertz[1])
    sides = moving_mean(power, side // 4)[
        np.clip(np.add.outer([-side, side], index), 0, len(fine) - 1)
    ]
    sides = jnp.where(index + side < len(fine), sides.max(axis=0), sides[0])
    peaks = (power > _LINE_CONTRAST * sides) & (hertz > _FOREIGN)
    near = np.zeros((1 + max((line.supply for line in bins.lines), default=0), len(fine)), bool)
    for line in bins.lines:
        near[line.supply] |= np.abs(hertz - line.hertz) < 1.1
    # Only the supplies that explain the most peaks, and the lowest, are kept.
    counts = (near / np.maximum(hertz, 1)).astype(power.dtype) @ (power > _LINE_CONTRAST * sides)
    hum = jnp.any(near & (2 * counts >= counts.max())[:, None], axis=0).astype(power.dtype)
    peaks &= moving_max(hum, side // 2) == 0
    cut = (moving_max(peaks.astype(power.dtype), side // 2) > 0) & (hum == 0)
    return fine[lax.cummax(jnp.where(cut, 0, index))]


def _windows(seen: Array, longest: int) -> tuple[Array, Array, Array]:
    """Starts that are spread over the unbroken stretches, their length, and the samples covered.

    A start of −1 is spare. Windows overlap by a half, or more in short stretches.
    """
    index = jnp.arange(len(seen))
    begins = lax.cummax(jnp.where(seen, 0, index + 1))
    ends = lax.cummin(jnp.where(seen, len(seen), index), reverse=True)
    room = jnp.where(seen, ends - begins, 0)
    options = np.unique(np.geomspace(_SHORTEST_WINDOW, longest, 40).round().astype(index.dtype))
    fits = jnp.sum(room >= options[:, None], axis=1) >= _COVERED * jnp.sum(room >= options[0])
    length = jnp.max(jnp.where(fits, options, options[0]))
    passed = jnp.cumsum(room >= length)
    slots = -(-2 * len(seen) // longest // _AT_ONCE) * _AT_ONCE
    count = jnp.clip(2 * passed[-1] // length, 1, slots)
    middles = jnp.searchsorted(passed, (jnp.arange(slots) + 0.5) * (passed[-1] / count))
    starts = jnp.clip(middles - length // 2, begins[middles], ends[middles] - length)
    covered = jnp.minimum(passed[-1], count * length)
    return jnp.where(jnp.arange(slots) < count, starts, -1), length, covered


def roots_of(cross: Float[Array, "bins channels channels"]) -> Array:
    """Cholesky factors, whose columns can stand in for the data. They keep float32 accurate."""
    sizes = jnp.diagonal(cross, axis1=1, axis2=2) * (4 * len(cross[0]) * jnp.finfo(cross.dtype).eps)
    return jax.vmap(lambda each, ridge: cholesky(each + jnp.diag(ridge)))(cross, sizes)
