"""Which steady sources would be found again, how well they are known, and what they are called.

The recording is cut into stretches. Each is left out in turn, and a step of Fisher scoring shows
where the fit would then go (the jackknife). A source that moves too far, or is too weak, stays in
the model as a part of the background, and has no kind.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm.numerics.signals import mean_of, ratio
from jaxssm.separation._head import Head, backward, locate
from jaxssm.separation._intake import Sensors, Steps
from jaxssm.separation._kinds import UNUSED
from jaxssm.separation._learning import posterior, stepped
from jaxssm.separation._settings import Settings
from jaxssm.separation._spectra import CrossSpectra, cross_spectra
from jaxssm.separation._steady import Steady, density, regress
from jaxssm.separation._turning import best_turn, envelopes, firmness
from jaxssm.separation._verdicts import (
    BROADBAND,
    LEAST_FIT,
    LINE,
    MOST_RHYTHMS,
    RHYTHM,
    Verdicts,
    alike,
    best_filters,
    closure,
    names_of,
    on_the_scalp,
    plain_kinds,
)

STRETCHES = 8

_NARROW, _SKIRT = 0.06, 0.4  # Hz: the width of a line, and of what its wandering adds
_STEADY = 0.6  # The deviation of a line's power, over its mean. A Gaussian rhythm's is 1.
_NARROWEST, _RESOLVED, _ONE_BAND = 0.1, 0.5, 2.0  # Hz, for a rhythm
_ONE_ELECTRODE = 0.6  # of a pattern's power
_CONTRAST, _OUTSHONE = 3, 1.5  # the least contrast; and a neighbour's, over its own, that hides it
_RELIABLE, _SURE = 0.8, 0.98  # the least reliability, and that of one which is outshone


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
    kinds = jnp.where(_lines(fixed, *frames), LINE, plain_kinds(fixed))
    own = best_turn(
        fixed, found, data.counts, head, steps, frames, (kinds == RHYTHM)[steady.rhythms]
    )
    turn = jnp.eye(len(kinds), dtype=own.dtype).at[steady.rhythms, steady.rhythms].set(own)
    steady, fixed = (_turned(each, turn, kinds == RHYTHM) for each in (steady, fixed))

    mixings = jnp.concatenate([fixed.mixing[None], mixings @ turn])
    pitches = jnp.vstack([fixed.frequencies, pitches @ turn**2])
    seconds = steps.seen.sum() / steady.sfreq
    mixings -= sensors.empty @ mixings
    parts = _describe(fixed, head, settings, kinds, mixings, pitches, seconds)
    filters = best_filters(fixed, fixed.spectra(fixed.frequencies)[0])
    powers = (
        jnp.diagonal(spectra.cross, 0, 1, 2),
        jnp.sum(filters @ spectra.cross * filters, axis=2),
    )
    return steady, Verdicts(jnp.ones_like(seconds), *parts, *powers, data.counts)  # type: ignore[call-arg]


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
    powers, rhythms = jnp.diagonal(covs, 0, 1, 2).T, plain_kinds(steady) == RHYTHM
    powers = ratio(powers, mean_of(powers, seen)[:, None])
    unrest, widths = mean_of((powers - 1) ** 2, seen) / _STEADY**2, steady.widths[steady.rhythms]
    # The steadier its power, the further a line may wander.
    lines = rhythms & (steady.widths < _SKIRT)
    lines = lines.at[steady.rhythms].min(seen.any() & (unrest < 1) & (unrest * widths < _NARROW))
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


def _contrasts(steady: Steady, same: Array, weights: Array, pitches: Array) -> Array:
    """Each rhythm's peak over all else at its frequency, behind the best spatial filter."""
    own, widths = steady.rhythms, jnp.hypot(steady.widths, _RESOLVED)
    shapes = density(pitches[own], steady.frequencies, widths, steady.sfreq)

    def contrast(background: Array, shapes: Array, same: Array, weights: Array) -> Array:
        others, root, _ = regress(steady.patterns, background, shapes * ~same)
        white = steady.patterns @ weights * lax.rsqrt(background)
        return weights**2 @ shapes * (white @ white - jnp.sum((root @ (white @ others)) ** 2))

    found = jax.vmap(contrast)(steady.spectra(pitches[own])[0], shapes, same[own], weights[own])
    return jnp.zeros_like(pitches).at[own].set(found)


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
    patterns, hertz = on_the_scalp(head, mixings.mT), steady.frequencies
    powers = jnp.sum(patterns[0] ** 2, axis=1)
    worth = jnp.maximum(steady.evidence, 0) * powers + 1e-30

    def located(patterns: Array) -> tuple[Array, Array]:
        return locate(head, patterns) if head else (jnp.outer(0 * hertz, hertz[:3]), 0 * hertz)

    def strongest(among: Array) -> Array:
        return jnp.argmax(among * worth, axis=-1)

    names = jnp.where(kinds == RHYTHM, names_of(*located(patterns[0]), hertz), -1)
    # Posterior alpha comes from a wide area, whose parts are not the same from minute to minute.
    alpha = (names == 0) & (jnp.abs(hertz - hertz[strongest(names == 0)]) < _ONE_BAND)
    lines = kinds == LINE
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
    alone &= fits < LEAST_FIT
    plain = (evidence > least) & ~alone & (kinds == RHYTHM)
    stronger = (evidence > evidence[:, None]) & ~same & plain
    names = names[leaders]
    names = jnp.where(jnp.any(stronger & (names == names[:, None]), axis=1), -1, names)
    # What a clearer rhythm leaves beside it seems reliable, and yet seldom returns.
    contrasts = _contrasts(steady, same, weights[0], pitches[0])
    near = plain & (jnp.abs(pitches[0] - pitches[0, :, None]) < _ONE_BAND)
    outshone = jnp.any(near & (contrasts > _OUTSHONE * contrasts[:, None]), axis=1) & (names < 0)
    clear = (evidence > least) & ~alone & (contrasts > _CONTRAST)
    kept = plain & clear & (reliability > jnp.where(outshone, _SURE, _RELIABLE))
    kept &= jnp.sum(stronger & kept & (leaders == np.arange(len(kinds))), axis=1) < MOST_RHYTHMS
    kept |= clear & (kinds == BROADBAND) & (reliability > _RELIABLE)
    kinds = jnp.where(kept | ((kinds != RHYTHM) & (kinds != BROADBAND)), kinds, UNUSED)
    labels = kinds, jnp.where(kept, names, -1), leaders, jnp.diag(weights[0])
    errors = reliability, pitches[0], frequency_sd, power_sd
    return *(jnp.asarray(x, hertz.dtype) for x in labels), *errors, places, fits
