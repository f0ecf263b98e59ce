"""Passing noise: loose contacts, pops, movements and knocks. Each has a pattern of its own.

In a frame of one second, the data are the background, the artefacts that have slots, and a few
further sources. Those are found one at a time, as the direction that the first two explain least.
One that a brain could have made stays.
"""

from collections.abc import Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics import staged, whitener
from jaxssm.numerics.signals import Timeline, mean_of, moving_mean, ramp, ratio, spectrum_of
from jaxssm.separation._head import Head, band_gains, dipolar, is_mapped, misfits
from jaxssm.separation._kinds import KINDS
from jaxssm.separation._settings import Settings

HOP = 10  # of the timeline's frames, from one of these frames to the next

_FREE = 20, 40  # the independent values that a channel has in a frame, in each band
# How many times the background a source with a slot may be, in each band.
_LOUD = {"eye": (3000, 30), "muscle": (2, 3000), "heart": (30, 100)}
# A source under so many times one channel's usual power is not worth the risk: where dipoles can be
# fitted, and where they cannot, so that a spike may pass for one electrode's noise.
_SIZE = (1, 3), (15, 30)
# Smoothness is 0 for one electrode and 1 for the background. From these, a pattern may be brain and
# surely is, in the same two cases.
_SMOOTH = (0.55, 0.75), (0.2, 0.35)
_WHITE = 0.02  # of the background's power is taken to be as rough as can be
_FEW = 2.5  # electrodes
_MOST_SOURCES, _ITERATIONS, _AT_ONCE = 6, 3, 12


class Passing(NamedTuple):
    means: Float[Array, "channels size"]
    levels: Float[Array, "channels hops"]  # its power in each frame, over that of a usual channel
    local: Bool[Array, " hops"]  # whether a frame's noise is that of a few electrodes

    def of_kinds(self, kinds: Container[str]) -> Any:
        """All of it is "transient", and the local part also "electrode". NumPy stays NumPy."""
        if "transient" in kinds:
            return self.means
        on = self.local & ("electrode" in kinds)
        rise = np.linspace(0, 1, self.means.shape[1] // len(on), dtype=self.means.dtype)
        before = on[np.arange(len(on)) - 1]
        return self.means * (on[:, None] * rise + before[:, None] * (1 - rise)).ravel()


class Expected(NamedTuple):
    """What a frame holds in one band, if it has no such noise."""

    cov: Float[Array, "channels channels"]
    root: Float[Array, "channels channels"]  # whitens that, and the artefacts that have slots
    errors: Float[Array, " channels"]  # the variance of a pattern's entries
    usual: Float[Array, ""]  # a channel's power
    least: Float[Array, ""]  # the whitened power of a source


class Noise(NamedTuple):
    patterns: Float[Array, "frames sources channels"]
    courses: Float[Array, "frames sources n"]
    filters: Float[Array, "frames sources channels"]  # from the channels to the courses
    levels: Float[Array, "channels frames"]


@staged
def without_passing(
    head: Head, sources: list, settings: Settings, spectrum: Array, time: Timeline
) -> tuple[Passing, Array]:
    """The noise, and the spectrum of the rest. `sources` are the groups of slots."""
    kept, shaped = band_gains(time.hertz(spectrum))
    total, levels = 0 * spectrum, jnp.zeros((), head.units.dtype)
    for band, rate in enumerate((time.slowed(4), time)):
        y = rate.series(spectrum * kept[band] * shaped[band])
        noise, level = _in_band(head, expected_in(band, head, sources, settings), y, rate)
        noise = spectrum_of(noise) / shaped[band, : rate.size // 2 + 1]
        total += jnp.pad(noise, ((0, 0), (0, total.shape[1] - noise.shape[1])))
        levels = jnp.maximum(levels, level)
    return Passing(time.series(total), levels, is_local(levels)), spectrum - total


def is_local(levels: Float[Array, "channels ..."]) -> Array:
    spread = ratio(levels.sum(axis=0) ** 2, jnp.sum(levels**2, axis=0))
    return spread < max(_FEW, len(levels) / 16)


def expected_in(
    band: int, head: Head, sources: list, settings: Settings, seconds: float = 1.0
) -> Expected:
    """For frames of so many `seconds`."""
    patterns = jnp.hstack([part.patterns for part in sources])
    kinds = jnp.hstack([part.kinds for part in sources])
    loud = sum(times[band] * (kinds == KINDS.index(kind)) for kind, times in _LOUD.items())
    cov, free = head.quiet[band], _FREE[band] * seconds
    errors, usual = jnp.diag(cov) / free, mean_of(jnp.diag(cov) * head.units**2, 1 - head.bad)
    cov += jnp.diag(jnp.diag(cov) * (1e-4 + 1e4 * head.bad))
    # In two steps, since float32 cannot factorise the sum of the two at once.
    white = (root := whitener(cov)[0]) @ patterns
    loud = ratio(jnp.asarray(loud, cov.dtype), jnp.sum(white**2, axis=0))
    root = whitener(jnp.eye(len(cov), dtype=cov.dtype) + white * loud @ white.T)[0] @ root
    # Noise alone reaches the first factor (Marchenko and Pastur).
    least = (1 + (len(cov) / free) ** 0.5) ** 2 * settings.passing_noise / settings.strength
    return Expected(cov, root, errors, usual, least)


def noise_in(head: Head, expected: Expected, frames: Float[Array, "frames channels n"]) -> Noise:
    """The frames are tapered, and scaled so that their energy is their power."""
    cov, root, errors, usual, least = expected
    found, courses, powers = _sources(frames, root, least)
    filters = ratio(found @ root.T @ root, powers[..., None])
    # An entry that chance explains is left out, so that one electrode does not touch the rest.
    sure = found**4 / (found**4 + (4 * errors) ** 2)
    shares = _shares(head, cov, errors, found, ramp(powers / least, 0.7, 1.3))
    found = (shares[..., None] * sure * found) @ head.inside.T
    return Noise(found, courses, filters, jnp.sum((found * head.units) ** 2, axis=1).T / usual)


def _in_band(head: Head, expected: Expected, y: Array, time: Timeline) -> tuple[Array, Array]:
    length = 2 * HOP * time.frame
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(y.dtype)
    halves = y.reshape(len(y), -1, length // 2).swapaxes(0, 1)
    frames = jnp.concatenate([halves, jnp.roll(halves, -1, axis=0)], axis=2) * window
    found, courses, _, levels = noise_in(head, expected, frames / (length / 2) ** 0.5)
    noise = jnp.sum(found[..., None] * (courses * window * (length / 2) ** 0.5)[:, :, None], axis=1)
    first, second = jnp.split(noise, 2, axis=2)
    return (first + jnp.roll(second, 1, axis=0)).swapaxes(0, 1).reshape(y.shape), levels


def _sources(frames: Array, root: Array, least: Array) -> tuple[Array, Array, Array]:
    """In each frame: their patterns, their courses of unit energy, and their whitened power."""
    count, channels, _ = frames.shape

    def strongest(white: Array) -> tuple[Array, tuple[Array, Array]]:
        def turn(course: Array, _: None) -> tuple[Array, Array]:
            course = jnp.sum(white * jnp.sum(white * course[:, None], 2)[..., None], axis=1)
            size = jnp.sqrt(jnp.sum(course**2, axis=1, keepdims=True) + 1e-20)
            return course / size, size[:, 0]

        first = white[np.arange(len(white)), jnp.sum(white**2, axis=2).argmax(axis=1)]
        course, sizes = lax.scan(turn, first, length=_ITERATIONS)
        part = jnp.sum(white * course[:, None], axis=2)[..., None] * course[:, None]
        return white - part, (course, sizes[-1])

    def group(frames: Array) -> tuple[Array, Array, Array]:
        def step(state: tuple, _: None) -> tuple[tuple, tuple]:
            none = 0 * frames[:, 0], 0 * frames[:, 0, 0]
            white, found = lax.cond(state[1], strongest, lambda same: (same, none), state[0])
            return (white, jnp.any(found[1] > 0.7 * least)), found

        most = min(_MOST_SOURCES, channels // 2)
        courses, levels = lax.scan(step, (root @ frames, True), length=most)[1]
        return jnp.einsum("fct,kft->fkc", frames, courses), courses.swapaxes(0, 1), levels.T

    groups = lax.map(group, frames.reshape(-1, min(count, _AT_ONCE), *frames.shape[1:]))
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), groups)


def _shares(head: Head, cov: Array, errors: Array, patterns: Array, loud: Array) -> Array:
    """How much of each source is noise. All but those of one electrode are judged together.

    They are brain if dipoles explain them, or if they are as smooth as the background is.
    """
    good, (total, misfit, alone) = 1 - head.bad, misfits(head, patterns)
    centering = (jnp.diag(good) - jnp.outer(good, good) / good.sum()) * head.units
    cov = centering @ cov @ centering.T
    usual, chance = jnp.trace(cov) / good.sum(), errors @ (good * head.units**2) / 2
    cov, eye = cov / usual, jnp.eye(len(cov), dtype=cov.dtype)
    root = whitener(cov + _WHITE * eye)[0] @ (centering / head.units)
    roughest, smooth = jnp.sum(root**2) / (good.sum() - 1), jnp.sum(root @ cov * root) / good.sum()
    rough = jnp.sum(((patterns * head.units) @ root.T) ** 2, axis=-1)

    sizes, ends = jnp.where(is_mapped(head), *np.array([_SIZE, _SMOOTH], cov.dtype).swapaxes(0, 1))
    loud *= ramp(total / usual / max(len(cov) / 20, 1), *sizes)
    tiny = 1e-6 * usual  # for silent frames
    single = ramp((alone - chance) / jnp.maximum(jnp.minimum(misfit, total / 4), tiny), 1, 0.5)
    parts = jnp.stack([total, misfit - chance, rough])
    total, misfit, rough = moving_mean(jnp.sum(parts * loud * (1 - single), axis=2), 1)
    total += tiny
    smooth = jnp.minimum(smooth / roughest, jnp.where(is_mapped(head), 0.15, 0.9))
    smoothness = jnp.log(ratio(rough, total * roughest) + 1e-6) / jnp.log(smooth)
    brain = jnp.maximum(dipolar(total, misfit), ramp(smoothness, *ends))
    return loud * (1 - (1 - single) * brain[:, None])
