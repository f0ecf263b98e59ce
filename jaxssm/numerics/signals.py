"""Filters and robust statistics along time, in JAX. Here time is the last axis."""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics._linalg import psd_whitener
from jaxssm.numerics._series import round_up

FRAME_SECONDS = 0.05
EEG_BAND = (1.0, 40.0)  # Hz
BLOCK = 120  # frames. Every length is padded to a multiple of this.

_KNOT_SPACING = 0.25  # Hz
_BISECTIONS, _DECADES = 18, 14


@dataclasses.dataclass(frozen=True)
class Timeline:
    """A recording as whole frames, with a second or more of padding between its end and start."""

    sfreq: float
    frames: int

    @classmethod
    def of(cls, sfreq: float, steps: int) -> Self:
        frames = steps / cls(sfreq, 0).frame + 1 / FRAME_SECONDS
        return cls(sfreq, BLOCK * round_up(math.ceil(frames / BLOCK)))

    @classmethod
    def room(cls, sfreq: float, blocks: int) -> int:
        """The most steps that fit into so many blocks."""
        return round(blocks * BLOCK - 1 / FRAME_SECONDS) * cls(sfreq, 0).frame

    @property
    def frame(self) -> int:
        return max(round(FRAME_SECONDS * self.sfreq), 1)

    @property
    def size(self) -> int:
        return self.frames * self.frame

    def slowed(self, frame: int) -> "Timeline":
        """The same time span with at most this many samples in a frame."""
        return Timeline(self.sfreq * min(frame / self.frame, 1), self.frames)

    def hertz(self, like: Array) -> Float[Array, " frequencies"]:
        return jnp.arange(self.size // 2 + 1, dtype=like.real.dtype) * (self.sfreq / self.size)

    def series(self, spectrum: Array, band: tuple[float, float] | None = None) -> Array:
        """At this rate, from a spectrum of any rate. `band` filters it without delay."""
        extra = self.size // 2 + 1 - spectrum.shape[-1]
        spectrum = lax.pad(spectrum, spectrum.dtype.type(0), _on_time(spectrum, (0, extra, 0)))
        if band:
            spectrum = spectrum * band_gain(self.hertz(spectrum), band, self.sfreq)
        return jnp.fft.irfft(spectrum, self.size, norm="forward")

    def integrated(self, steps: Array) -> Array:
        """The spectrum of the signal with these steps, less the line from its start to its end."""
        half = np.pi / self.sfreq * self.hertz(steps)[1:]
        factors = lax.complex(jnp.full_like(half, 0.5), -0.5 / jnp.tan(half))
        return spectrum_of(steps) * jnp.pad(factors, (1, 0))

    def framed(self, x: Array) -> Float[Array, "*rows frames frame"]:
        return x.reshape(*x.shape[:-1], self.frames, -1)

    def filtered(
        self, spectrum: Array, nodes: np.ndarray, gains: Float[Array, "nodes outputs inputs"]
    ) -> Array:
        """The spectrum through a matrix of gains that is linear between the `nodes`, in Hz."""
        count, each = spectrum.shape[1], max(round(_KNOT_SPACING * self.size / self.sfreq), 1)
        knots = -(-count // each)
        gains = interpolated(gains, nodes, np.arange(knots + 1) * each * self.sfreq / self.size)
        parts = jnp.stack([spectrum.real, spectrum.imag], axis=-1)
        parts = jnp.pad(parts, ((0, 0), (0, knots * each - count), (0, 0)))
        parts = parts.reshape(len(parts), knots, 2 * each)
        both = jnp.einsum("kaoi,ikn->aokn", jnp.stack([gains[:-1], gains[1:]], axis=1), parts)
        way = (np.arange(2 * each) // 2 / each).astype(parts.dtype)
        parts = (both[0] + way * (both[1] - both[0])).reshape(gains.shape[1], -1, 2)[:, :count]
        return lax.complex(parts[..., 0], parts[..., 1])


def _on_time(x: Array, entry: tuple[int, int, int]) -> list[tuple[int, int, int]]:
    return [(0, 0, 0)] * (x.ndim - 1) + [entry]


def spectrum_of(x: Array) -> Array:
    """Scaled so that it does not depend on the sampling rate."""
    return jnp.fft.rfft(x, norm="forward")


def steps_of(x: Array) -> Array:
    return x - jnp.roll(x, 1, axis=-1)


def band_gain(hertz: Array, band: tuple[float, float], sfreq: float) -> Array:
    """That of a second-order Butterworth filter, run both ways. The band is cut to the rate."""
    high = min(band[1], 0.45 * sfreq)
    low = min(band[0], high / 2)
    inside = (hertz * (high - low)) ** 4
    return inside / (inside + (hertz**2 - low * high) ** 4)


def interpolated(values: Array, nodes: np.ndarray, at: np.ndarray) -> Array:
    """Along the first axis."""
    place = np.interp(at, nodes, np.arange(len(nodes)))
    below = np.minimum(place.astype(int), len(nodes) - 2)
    way = (place - below).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))
    return values[below] * (1 - way) + values[below + 1] * way


def moving_mean(x: Array, reach: int) -> Array:
    """Over `reach` samples on each side."""
    return _moving(x, reach, 0, lax.add) / (2 * reach + 1)


def moving_max(x: Array, reach: int) -> Array:
    return _moving(x, reach, -np.inf, lax.max)


def _moving(x: Array, reach: int, start: float, operation: object) -> Array:
    ones, padding = (1,) * x.ndim, [(0, 0)] * (x.ndim - 1) + [(reach, reach)]
    window = (*ones[1:], 2 * reach + 1)
    return lax.reduce_window(x, np.array(start, x.dtype), operation, window, ones, padding)  # type: ignore[arg-type]


def mean_of(x: Array, weights: Array | np.ndarray) -> Array:
    """It is zero where there is no weight."""
    return ratio(jnp.sum(x * weights, axis=-1), jnp.sum(weights, axis=-1))


def quantile(x: Array, weights: ArrayLike, share: ArrayLike) -> Array:
    """Of positive values, to four digits. Bisection is far quicker than XLA's sort on a CPU."""
    x, weights = jnp.broadcast_arrays(x, jnp.asarray(weights, x.dtype))
    x, wanted = jnp.where(weights > 0, x, 0), share * weights.sum(axis=-1)

    def narrow(n: Array, high: Array) -> Array:
        trial = high * 10 ** (-_DECADES * 0.5 ** (n + 1).astype(x.dtype))
        return jnp.where(jnp.sum(weights * (x <= trial[..., None]), -1) >= wanted, trial, high)

    high = lax.fori_loop(0, _BISECTIONS, narrow, lax.stop_gradient(x.max(axis=-1)))[..., None]
    return jnp.where((x <= high) & (x > high / 2), x, high / 2).max(axis=-1)  # so it has a slope


def robust_sd(x: Array, weights: Array) -> Array:
    return quantile(jnp.abs(x), weights, 0.5) / 0.6745


def diagonalized(inverse: Array, covs: Float[Array, "n n n"]) -> tuple[Array, Array]:
    """One sweep of iterative projection (Ono, 2011) on log|T|² − Σ_c t_cᵀ·covs[c]·t_c.

    It takes the `inverse` of T, and gives the new T with its inverse.
    """

    def project(inverse: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
        root, unit = psd_whitener(each[0], jnp.diag(each[0])), each[1]
        half = root @ (column := inverse @ unit)
        row = half @ root / (size := jnp.linalg.norm(half))
        return inverse - jnp.outer(column / size, row @ inverse - unit), row

    return lax.scan(project, inverse, (covs, jnp.eye(len(covs), dtype=covs.dtype)))[::-1]


def ratio(x: ArrayLike, y: Array) -> Array:
    """x / y, and zero where y is zero, with finite derivatives."""
    return jnp.where(y != 0, x / jnp.where(y != 0, y, 1), 0)


def ramp(value: Array, none: float, sure: float) -> Array:
    """0 at `none`, 1 at `sure`, and straight between. The threshold is thus half way."""
    return jnp.clip((value - none) / (sure - none), 0, 1)
