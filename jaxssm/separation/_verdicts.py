"""What is said of each steady source: its kind, its group of slots, and its name."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.numerics.signals import mean_of
from jaxssm.separation._head import Head, is_mapped
from jaxssm.separation._kinds import KINDS, UNUSED
from jaxssm.separation._steady import Steady

NAMES = ("posterior alpha", "left mu", "right mu", "frontal theta", "beta")
MOST_RHYTHMS = 12
LEAST_FIT = 0.92  # the share of a pattern's power that a dipole must explain, for a name

MAINS, RHYTHM, DRIFT, BROADBAND, LINE = (
    KINDS.index(kind) for kind in ("mains", "rhythm", "drift", "broadband", "line")
)
_BROAD = 5  # Hz. A wider peak is a hump of the background that its curves could not follow.
_EDGE = 2.25  # Hz. A peak this low is the edge of a high-pass filter, or lies lower still.
_ALIKE = 0.985  # the cosine, against the background, from which two patterns are taken as one
_TOUCHING = 0.6  # Hz
_HAND, _HAND_DEPTH, _NEAR_HAND = np.array([0.42, -0.08, 0.52]), 0.67, 0.2  # in radii of the head


class Verdicts(eqx.Module):
    """Slots that are one source form a group, and each has its group's values."""

    judged: Float[Array, ""]  # 0 until the rest has a meaning
    kinds: Float[Array, " slots"]
    names: Float[Array, " slots"]  # an index in NAMES, or −1
    leaders: Float[Array, " slots"]  # the index of the group's strongest slot
    weights: Float[Array, " slots"]  # of the slots' courses, in the group's own
    reliability: Float[Array, " slots"]
    frequencies: Float[Array, " slots"]
    frequency_sd: Float[Array, " slots"]
    power_sd: Float[Array, " slots"]  # as a share of the power
    places: Float[Array, "slots 3"]  # of the best dipole, in radii of the head
    fits: Float[Array, " slots"]  # the share of the pattern that it explains, or 0 without a head
    spectra: Float[Array, "bins channels"]  # of y / scale, without what comes and goes
    filtered: Float[Array, "bins slots"]  # the same behind each of `best_filters`
    counts: Float[Array, " bins"]  # as they were weighed


def unjudged(steady: Steady) -> Verdicts:
    """So that a model has the same leaves before and after its fit."""
    (channels, slots), bins = steady.patterns.shape, len(steady.bins.hertz)
    shapes = (), *[(slots,)] * 8, (slots, 3), (slots,), (bins, channels), (bins, slots), (bins,)
    return Verdicts(*(np.zeros(shape, steady.patterns.dtype) for shape in shapes))  # type: ignore[arg-type]


def plain_kinds(steady: Steady, xp: ModuleType = jnp) -> Array:
    """By each slot's own peak."""
    vague = (steady.groups == 1) & ((steady.widths > _BROAD) | (steady.frequencies < _EDGE))
    kinds = xp.where(vague, BROADBAND, np.array([MAINS, RHYTHM, DRIFT])[steady.groups])
    return xp.where(steady.active > 0.5, kinds, UNUSED)


def alike(steady: Steady, kinds: Any, background: Any, xp: ModuleType = jnp) -> Array:
    """True for slots of one hum, or of one pattern and peak. `background` is at each peak."""
    white, hertz, widths = steady.patterns.T / background**0.5, steady.frequencies, steady.widths
    white /= xp.linalg.norm(white, axis=1, keepdims=True) + 1e-30
    touching = abs(hertz[:, None] - hertz) <= xp.maximum((widths[:, None] + widths) / 2, _TOUCHING)
    same = touching & (abs(white @ white.T) > xp.where(kinds == DRIFT, 0.9999, _ALIKE))
    same = xp.where(kinds == MAINS, steady.limits[0][:, None] == steady.limits[0], same)
    return (same & (kinds[:, None] == kinds) & (kinds != UNUSED)) | np.eye(len(kinds), dtype=bool)


def best_filters(steady: Steady, background: Any) -> Float[Array, "slots channels"]:
    """For each slot's peak, against the background there."""
    return steady.patterns.T / background @ steady.unmixing


def closure(related: Any) -> Any:
    for _ in range(4):
        related = related @ related
    return related


def names_of(places: Array, fits: Array, hertz: Array) -> Array:
    x, y, _ = places.T
    # A dipole's depth is less sure than its direction.
    depths = jnp.linalg.norm(places, axis=1, keepdims=True)
    shallow = places.at[:, 0].set(jnp.abs(x)) / jnp.maximum(depths / _HAND_DEPTH, 1)
    hand = jnp.linalg.norm(shallow - _HAND.astype(x.dtype), axis=1)
    mu = (hand < _NEAR_HAND) & (hertz >= 7.5) & (hertz < 14.5)
    rules = (
        ~mu & (y < -0.1) & (hertz >= 7) & (hertz < 14),
        mu & (x < 0),
        mu & (x > 0),
        (y > 0.1) & (jnp.abs(x) < 0.3) & (hertz >= 4) & (hertz < 8.5),
        (hertz >= 14) & (hertz < 30),
    )
    return jnp.select([rule & (fits > LEAST_FIT) for rule in rules], range(len(NAMES)), -1)


def on_the_scalp(head: Head | None, patterns: Float[Array, "*any channels"]) -> Array:
    """In one unit, without bad channels, and against their mean if the places are known."""
    if head is None:
        return patterns
    good, patterns = 1 - head.bad, patterns * head.units
    return (patterns - is_mapped(head) * mean_of(patterns, good)[..., None]) * good
