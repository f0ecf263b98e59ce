"""Which steady sources would be found again, how well they are known, and what they are called.

The recording is cut into stretches. Each is left out in turn, and a step of Fisher scoring shows
where the fit would then go (the jackknife). A source that moves too far, or is too weak, stays in
the model as a part of the background, and has no kind.
"""

import dataclasses
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics.signals import mean_of, ratio
from jaxssm.separation._head import Head, backward, is_mapped, locate
from jaxssm.separation._intake import Sensors, Steps
from jaxssm.separation._kinds import KINDS, UNUSED
from jaxssm.separation._learning import posterior, stepped
from jaxssm.separation._settings import Settings
from jaxssm.separation._spectra import CrossSpectra, cross_spectra
from jaxssm.separation._steady import Steady
from jaxssm.separation._turning import best_turn, envelopes, firmness

NAMES = ("posterior alpha", "left mu", "right mu", "frontal theta", "beta")
STRETCHES = 8

_MAINS, _RHYTHM, _DRIFT, _BROADBAND, _LINE = (
    KINDS.index(kind) for kind in ("mains", "rhythm", "drift", "broadband", "line")
)
_BROAD = 5  # Hz. A wider peak is a hump of the background that its curves could not follow.
_EDGE = 2.25  # Hz. A peak this low is the edge of a high-pass filter, or lies lower still.
_NARROW, _SKIRT = 0.06, 0.4  # Hz: the width of a line, and of what its wandering adds
_STEADY = 0.6  # The deviation of a line's power, over its mean. A Gaussian rhythm's is 1.
_NARROWEST = 0.1  # Hz, for a rhythm
_ALIKE = 0.985  # the cosine, against the background, from which two patterns are taken as one
_TOUCHING, _ONE_BAND = 0.6, 2.0  # Hz
_HAND, _HAND_DEPTH, _NEAR_HAND = np.array([0.42, -0.08, 0.52]), 0.67, 0.2  # in radii of the head
_LEAST_FIT, _ONE_ELECTRODE = 0.92, 0.6  # shares of a pattern's power
# The least reliability: of a source with a name, of any other, and of one beside a stronger one.
_RELIABLE = 0.7, 0.85, 0.97
_FAINT, _SURE = 1 / 3, 0.92  # This share of the evidence will do for one that is so reliable.
_MOST = 12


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
    counts: Float[Array, " bins"]  # as they were weighed


def unjudged(steady: Steady) -> Verdicts:
    """So that a model has the same leaves before and after its fit."""
    (channels, slots), bins = steady.patterns.shape, len(steady.bins.hertz)
    shapes = (), *[(slots,)] * 8, (slots, 3), (slots,), (bins, channels), (bins,)
    return Verdicts(*(np.zeros(shape, steady.patterns.dtype) for shape in shapes))  # type: ignore[arg-type]


def plain_kinds(steady: Steady, xp: ModuleType = jnp) -> Array:
    """By each slot's own peak."""
    vague = (steady.groups == 1) & ((steady.widths > _BROAD) | (steady.frequencies < _EDGE))
    kinds = xp.where(vague, _BROADBAND, np.array([_MAINS, _RHYTHM, _DRIFT])[steady.groups])
    return xp.where(steady.active > 0.5, kinds, UNUSED)


def alike(steady: Steady, kinds: Any, background: Any, xp: ModuleType = jnp) -> Array:
    """True for slots of one hum, or of one pattern and peak. `background` is at each peak."""
    white, hertz, widths = steady.patterns.T / background**0.5, steady.frequencies, steady.widths
    white /= xp.linalg.norm(white, axis=1, keepdims=True) + 1e-30
    touching = abs(hertz[:, None] - hertz) <= xp.maximum((widths[:, None] + widths) / 2, _TOUCHING)
    same = touching & (abs(white @ white.T) > xp.where(kinds == _DRIFT, 0.9999, _ALIKE))
    same = xp.where(kinds == _MAINS, steady.limits[0][:, None] == steady.limits[0], same)
    return (same & (kinds[:, None] == kinds) & (kinds != UNUSED)) | np.eye(len(kinds), dtype=bool)


def closure(related: Any) -> Any:
    for _ in range(4):
        related = related @ related
    return related


def judge(
    steady: Steady,
    sensors: Sensors,
    head: Head | None,
    settings: Settings,
    spectra: CrossSpectra,
    unknown: Array,
    steps: Steps,
) -> tuple[Steady, Verdicts]:
    """With the rhythms turned. `unknown` is what was added to the steps' cross-spectra."""
    fixed, sensors, head, settings, spectra, unknown, steps = lax.stop_gradient(
        (steady, sensors, head, settings, spectra, unknown, steps)
    )
    found, data = posterior(fixed, spectra, sensors.empty, settings)
    mixings, pitches = _left_out(fixed, sensors.empty, settings, unknown, steps)
    frames = envelopes(fixed, steps)
    kinds = jnp.where(_lines(fixed, *frames), _LINE, plain_kinds(fixed))
    own = best_turn(
        fixed, found, data.counts, head, steps, frames, (kinds == _RHYTHM)[steady.rhythms]
    )
    turn = jnp.eye(len(kinds), dtype=own.dtype).at[steady.rhythms, steady.rhythms].set(own)
    steady, fixed = (_turned(each, turn, kinds == _RHYTHM) for each in (steady, fixed))

    mixings = jnp.concatenate([fixed.mixing[None], mixings @ turn])
    pitches = jnp.vstack([fixed.frequencies, pitches @ turn**2])
    seconds = steps.seen.sum() / steady.sfreq
    mixings -= sensors.empty @ mixings
    parts = _describe(fixed, head, settings, kinds, mixings, pitches, seconds)
    power = jnp.diagonal(spectra.cross, 0, 1, 2)
    return steady, Verdicts(jnp.ones_like(seconds), *parts, power, data.counts)  # type: ignore[call-arg]


def _left_out(
    steady: Steady, empty: Array, settings: Settings, unknown: Array, steps: Steps
) -> tuple[Float[Array, "stretches channels slots"], Float[Array, "stretches slots"]]:
    """The patterns and frequencies without each stretch."""
    passed, size = jnp.cumsum(steps.seen > 0), len(steps.seen) // STRETCHES
    edges = jnp.searchsorted(passed, passed[-1] * np.arange(STRETCHES + 1) / STRETCHES + 0.5)

    def spectra_of(ends: Array) -> CrossSpectra:
        first = jnp.minimum(ends[0], len(passed) - size)
        own = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size, -1), steps)
        index = first + np.arange(size)
        own = own._replace(seen=own.seen * (index >= ends[0]) * (index < ends[1]))
        return cross_spectra(own, steady.sfreq, steady.supplies)

    each = lax.map(spectra_of, jnp.column_stack([edges[:-1], edges[1:]]))
    sums = jnp.nan_to_num(each.cross) * each.counts[..., None, None]

    def refit(n: Array) -> tuple[Array, Array]:
        counts = each.counts.sum(axis=0) - each.counts[n]
        cross = ratio(sums.sum(axis=0) - sums[n], counts[:, None, None]) + unknown
        rest = CrossSpectra(cross, counts, jnp.median(each.resolution))
        moved = stepped(steady, rest, empty, settings, firmness(steps, steady.sfreq))
        return moved.mixing, moved.frequencies

    return lax.map(refit, np.arange(STRETCHES))


def _jackknife(values: Array) -> Array:
    """The variance of an estimate, from its values without each stretch."""
    return (STRETCHES - 1) * values.var(axis=0)


def _lines(steady: Steady, covs: Array, seen: Array) -> Bool[Array, " slots"]:
    """Strong alpha can be fitted as narrow as a line, but its power is never steady."""
    powers, rhythms = jnp.diagonal(covs, 0, 1, 2).T, plain_kinds(steady) == _RHYTHM
    powers = ratio(powers, mean_of(powers, seen)[:, None])
    even = seen.any() & (mean_of((powers - 1) ** 2, seen) < _STEADY**2)
    lines = (rhythms & (steady.widths < _NARROW)).at[steady.rhythms].min(even)
    return rhythms & (steady.widths < _SKIRT) & jnp.any(_comb(steady) & lines, axis=1)


def _comb(steady: Steady) -> Bool[Array, "slots slots"]:
    """True where one frequency is a multiple of the other, or such a multiple from the mains."""
    hertz = jnp.maximum(steady.frequencies, 1)
    apart = jnp.abs(hertz - np.array([0, *steady.supplies], hertz.dtype)[:, None])[..., None]
    times = jnp.rint(apart / hertz)
    most = np.array([20] + [4] * len(steady.supplies))[:, None, None]
    close = jnp.abs(apart - times * hertz) < _SKIRT / 2 + 0.02 * times
    related = jnp.any(close & (times >= 1) & (times <= most), axis=0)
    return related | related.T


def _turned(steady: Steady, turn: Array, rhythms: Array) -> Steady:
    names = "variances", "frequencies", "widths", "evidence"
    shared = {name: getattr(steady, name) @ turn**2 for name in names}
    shared["widths"] = jnp.maximum(shared["widths"], jnp.where(rhythms, _NARROWEST, 0))
    ends = jnp.stack([shared["frequencies"], shared["widths"]])
    limits = steady.limits.at[::2].min(ends).at[1::2].max(ends)
    return dataclasses.replace(steady, patterns=steady.patterns @ turn, limits=limits, **shared)


def _names(places: Array, fits: Array, hertz: Array) -> Array:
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
    return jnp.select([rule & (fits > _LEAST_FIT) for rule in rules], range(len(NAMES)), -1)


def _describe(
    steady: Steady,
    head: Head | None,
    settings: Settings,
    kinds: Array,
    mixings: Float[Array, "1+stretches channels slots"],
    pitches: Float[Array, "1+stretches slots"],
    seconds: Array,
) -> tuple:
    """The fields of `Verdicts`, from the fit and from those without each stretch."""
    patterns, slots, hertz = mixings.mT, np.arange(len(kinds)), steady.frequencies
    if head:
        patterns *= head.units * (1 - head.bad)
        patterns -= is_mapped(head) * mean_of(patterns, 1 - head.bad)[..., None] * (1 - head.bad)
    powers = jnp.sum(patterns[0] ** 2, axis=1)
    worth = jnp.maximum(steady.evidence, 0) * powers + 1e-30

    def located(patterns: Array) -> tuple[Array, Array]:
        return locate(head, patterns) if head else (jnp.outer(0 * hertz, hertz[:3]), 0 * hertz)

    def strongest(among: Array) -> Array:
        return jnp.argmax(among * worth, axis=-1)

    names = jnp.where(kinds == _RHYTHM, _names(*located(patterns[0]), hertz), -1)
    # Posterior alpha comes from a wide area, whose parts are not the same from minute to minute.
    alpha = (names == 0) & (jnp.abs(hertz - hertz[strongest(names == 0)]) < _ONE_BAND)
    lines = kinds == _LINE
    same = alike(steady, kinds, steady.spectra(hertz)[0]) | jnp.outer(alpha, alpha)
    same = closure(same | (jnp.outer(lines, lines) & _comb(steady)))
    leaders = strongest(same)
    starts = patterns[0, leaders]
    if head:
        starts = jnp.where(alpha[leaders, None], backward(head), starts)

    def main(patterns: Array, pitches: Array) -> tuple[Array, Array, Array]:
        weights = same * (starts @ patterns.T)
        weights = ratio(weights, jnp.linalg.norm(weights, axis=1, keepdims=True))
        whole = weights @ patterns
        return weights, whole, jnp.where(lines, pitches[leaders], weights**2 @ pitches)

    weights, whole, pitches = jax.vmap(main)(patterns, pitches)
    sizes = jnp.sum(whole**2, axis=2)
    unsure = _jackknife(ratio(whole, jnp.sqrt(sizes)[..., None])[1:]).sum(axis=1)
    frequency_sd = jnp.sqrt(_jackknife(pitches[1:]))
    power_sd = ratio(jnp.sqrt(_jackknife(sizes[1:])), sizes[1:].mean(axis=0))
    reliability = jax.scipy.special.erf(0.5 / (frequency_sd + 1e-9)) / (1 + unsure)

    evidence, channels = same @ steady.evidence, patterns.shape[2]
    least = settings.least_evidence * min((channels + 4) / 23, 1) * jnp.sqrt(seconds / 60)
    places, fits = located(whole[0])
    alone = (jnp.max(whole[0] ** 2, axis=1) > _ONE_ELECTRODE * sizes[0]) & (fits > 0)
    alone &= fits < _LEAST_FIT
    strong = (evidence > least) & ~alone
    plain = (evidence > _FAINT * least) & ~alone & (kinds == _RHYTHM)
    stronger = (evidence > evidence[:, None]) & ~same & plain
    names = names[leaders]
    names = jnp.where(jnp.any(stronger & (names == names[:, None]), axis=1), -1, names)
    beside = jnp.any(stronger & (jnp.abs(pitches[0] - pitches[0, :, None]) < _ONE_BAND), axis=1)
    sure = reliability > jnp.select([names >= 0, ~beside], _RELIABLE[:2], _RELIABLE[2])
    kept = strong & sure
    kept |= plain & (reliability > _SURE) & ~beside
    kept &= jnp.sum(stronger & kept & (leaders == slots), axis=1) < _MOST
    kinds = jnp.where(kept | ((kinds != _RHYTHM) & (kinds != _BROADBAND)), kinds, UNUSED)
    labels = kinds, jnp.where(kept, names, -1), leaders, jnp.diag(weights[0])
    errors = reliability, pitches[0], frequency_sd, power_sd
    return *(jnp.asarray(x, hertz.dtype) for x in labels), *errors, places, fits
