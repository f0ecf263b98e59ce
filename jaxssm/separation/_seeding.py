"""A first background, and a first source for more slots than are needed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxssm.numerics import eigh, staged, whitener
from jaxssm.numerics.signals import mean_of, quantile
from jaxssm.separation._band import clear_of_lines, low_pass, unfiltered
from jaxssm.separation._settings import Settings
from jaxssm.separation._spectra import Bins, CrossSpectra, bins_of, blurred_hertz
from jaxssm.separation._steady import Steady, curves, measured, slope_ends

_HUM, _RHYTHM, _DRIFT = range(3)
_MOST_SLOTS, _SLOTS_FOR_A_CHANNEL = (12, 24, 64), (4, 6, 1)
_LOWEST_RHYTHM, _HIGHEST_RHYTHM = 2.0, 100.0  # Hz, as are the rest
_DRIFT_REACH = 4.0
_SKIRT = 2.5  # A peak this near a hum comes from the hum's own swelling and fading.
_CONTRASTS = 1.5, 8  # of a line over its sides: anywhere, and where rhythms may lie too
USUAL_SUPPLIES = 50.0, 60.0
_SLOPE_COST = 24  # nats, in a direction that is all drift
_POWER_ITERATIONS, _BROAD_HANDICAP = 8, 2


class _Probes(NamedTuple):
    """Peaks at which a source is looked for."""

    kinds: np.ndarray
    frequencies: np.ndarray
    widths: np.ndarray
    lines: np.ndarray  # an index among the bins' lines, for a hum
    limits: np.ndarray  # as in `Steady`


def slot_costs(settings: Settings, channels: int, counts: Array, sfreq: float) -> Array:
    """For a hum, a rhythm and a drift."""
    seconds = 2 * counts.sum() / sfreq
    lasting = np.array([0, 1, 1], counts.dtype) * settings.rhythm_cost * seconds
    return settings.slot_cost * (channels + 4) + lasting


def _slot_counts(channels: int) -> tuple[int, ...]:
    return tuple(np.minimum(_MOST_SLOTS, np.multiply(_SLOTS_FOR_A_CHANNEL, channels + 1)).tolist())


@staged
def seed_steady(
    spectra: CrossSpectra,
    empty: Array,
    settings: Settings,
    sfreq: float,
    supplies: tuple[float, ...],
    background: str,
    noise: str,
) -> Steady:
    bins, channels = bins_of(sfreq, supplies), len(empty)
    response, edge = low_pass(bins, spectra.cross)
    costs = slot_costs(settings, channels, spectra.counts, sfreq)
    spectra = unfiltered(bins, spectra, response, empty)
    identity = jnp.eye(channels, dtype=empty.dtype)
    unmixing = _directions(bins, spectra.cross) if noise == "full" else identity
    spectra = spectra._replace(cross=unmixing @ spectra.cross @ unmixing.T)
    basis = curves(blurred_hertz(bins, spectra.resolution))
    weights = _beneath_the_peaks(bins, basis, spectra, background)
    found = _pursue(bins, spectra, basis @ weights.T, costs, edge, sfreq, supplies)
    patterns, frequencies, widths, limits, gains = found
    active = (gains > 0).astype(empty.dtype)
    shapes = measured(bins, frequencies, widths, spectra.resolution, sfreq)
    variances = active / (2 * (spectra.counts / (weights @ basis.T)) @ shapes)
    # Under a drift the data leave the background's slope free, and q(w)·q(x) alone would raise it.
    at = np.searchsorted(bins.hertz, 0.25)
    drifts = patterns**2 @ (shapes[at] * (frequencies == 0))
    slope_costs = _SLOPE_COST * drifts / (drifts + weights @ basis[at])
    options = sfreq, supplies, background, noise
    sources = patterns, variances, frequencies, widths, limits, active, gains
    beneath = unmixing, weights, slope_costs, response
    return Steady(*beneath, *sources, _slot_counts(channels), *options)


def _directions(bins: Bins, cross: Array) -> Array:
    """Those that are uncorrelated at both low and high frequencies."""
    hertz, scaled = bins.hertz, cross / jnp.trace(cross, axis1=1, axis2=2)[:, None, None]
    bands = np.array([hertz < 5, (hertz > min(20, hertz[-1] / 2)) & (hertz < 48)]) & clear_of_lines(
        bins
    )
    slow, fast = jnp.tensordot((bands / bands.sum(1, keepdims=True)).astype(cross.dtype), scaled, 1)
    root = whitener(fast + 1e-6 * jnp.diag(jnp.diag(fast)))[0]
    return eigh(root @ slow @ root.T)[1].T @ root


def _beneath_the_peaks(bins: Bins, basis: Array, spectra: CrossSpectra, background: str) -> Array:
    power, passed = jnp.diagonal(spectra.cross, 0, 1, 2), (bins.hertz > 2) & (bins.hertz < 25)
    weights = quantile(power.T[:, None] / basis.T, jnp.asarray(passed), 0.2) / 3
    if background == "white":
        weights *= np.arange(basis.shape[1]) == 0
    elif background == "colored":
        weights = jnp.outer(weights[:, 0], jnp.mean(weights / weights[:, :1], axis=0))
    most = 1.2 + 2 / jnp.sqrt(spectra.counts[:, None])

    def refit(_: Array, weights: Array) -> Array:
        under = jnp.minimum(power, most * (basis @ weights.T))
        return fit_curves(
            weights, basis, under, spectra.counts * clear_of_lines(bins), 0, background
        )

    return lax.fori_loop(0, 8, refit, weights)


def fit_curves(
    weights: Array, basis: Array, power: Array, counts: Array, costs: ArrayLike, background: str
) -> Array:
    """Multiplicative updates (Févotte and Idier, 2011), none of which lowers the likelihood."""
    weighted, (high, low) = basis * counts[:, None], slope_ends(basis.dtype)

    def update(n: Array, weights: Array) -> Array:
        inverse = 1 / (weights @ basis.T)
        up, down = (power.T * inverse**2) @ weighted, inverse @ weighted
        up += jnp.outer(costs / (weights @ low), low)
        down += jnp.outer(costs / (weights @ high), high)
        if background == "aperiodic":
            return weights * up / down
        # One spectrum for all: its shape and each direction's size take turns.
        shape = jnp.sum(weights * up, 0) / (jnp.sum(weights * down, 0) + 1e-30)
        size = (jnp.sum(weights * up, 1) / (jnp.sum(weights * down, 1) + 1e-30))[:, None]
        return weights * jnp.where(n % 2 == 0, shape, size)

    return lax.fori_loop(0, 12, update, weights)


def _probes(bins: Bins, sfreq: float) -> _Probes:
    top = min(_HIGHEST_RHYTHM, 0.47 * sfreq)
    rows: list[tuple] = [(_DRIFT, 0, width, 0, (0, 0, 0.02, 0.8)) for width in (0.05, 0.5)]
    for width, pitches in ((1, np.r_[_LOWEST_RHYTHM : min(top, 45) : 0.5]), (3, np.r_[7:top:1.5])):
        for pitch in pitches:
            low, high = max(0.75 * pitch, _LOWEST_RHYTHM), min(1.25 * pitch, top)
            rows.append((_RHYTHM, pitch, width, 0, (low, high, 0.005, min(pitch / 2, 5.6))))
    for n, line in enumerate(bins.lines):
        widest = 0.05 if line.narrow else 2
        limits = line.hertz - 0.6, min(line.hertz + 0.6, sfreq / 2), 1e-4, widest
        rows += [(_HUM, min(line.hertz + x, sfreq / 2), 0.02, n, limits) for x in (-0.35, 0, 0.35)]
    return _Probes(*map(np.array, zip(*rows, strict=True)))


def _strongest(covs: Array, start: Array) -> tuple[Array, Array]:
    """The leading eigenvalue and eigenvector of each, by power iteration."""

    def turn(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jnp.sum(covs * both[1][:, None], axis=2)
        size = jnp.linalg.norm(image, axis=1)
        return size, image / size[:, None]

    # A fixed part keeps the start from lying wholly in a direction that was just explained.
    start = start + 0.3 * np.cos(np.arange(start.shape[1]) ** 2).astype(start.dtype)
    return lax.fori_loop(0, _POWER_ITERATIONS, turn, (start[:, 0], start))


def _allowed(
    bins: Bins, probes: _Probes, power: Array, resolution: Array, supplies: tuple
) -> tuple:
    """Which probes may give a source, and each hum's exact frequency. A recording has one supply.

    `power` is that of each hum probe's direction, in each bin.
    """
    hums, hertz = probes.kinds == _HUM, bins.hertz.astype(power.dtype)
    pitches = probes.frequencies.astype(power.dtype)
    offsets = hertz - pitches[hums, None]
    near = jnp.abs(offsets) < 0.3 + 1.5 * resolution
    sides = ~near & (jnp.abs(offsets) < 1 + 3.5 * resolution + bins.widths.astype(power.dtype))
    floor = mean_of(power, sides.astype(power.dtype))
    contrast = mean_of(power, (jnp.abs(offsets) < 0.05 + resolution).astype(power.dtype)) / floor
    excess = near * jnp.maximum(power - floor[:, None], 0)
    exact = jnp.asarray(pitches).at[np.flatnonzero(hums)].add(mean_of(offsets, excess))

    hertz, owners, direct, narrow = map(np.array, zip(*bins.lines, strict=True))
    contrast = contrast.reshape(-1, 3).max(axis=1)
    stands_out = contrast > np.where(narrow, *_CONTRASTS[::-1])
    own = owners == np.arange(len(supplies))[:, None]
    scores = jnp.where(own & direct & stands_out, contrast, 0)
    # A clear fundamental outweighs any harmonic, which may be some other device's line.
    first = jnp.max(scores * (hertz == np.array(supplies)[:, None]), axis=1)
    scores = jnp.where(first.max() > _CONTRASTS[1], first + (scores.max(1) > 0), scores.max(axis=1))
    # A railway's hum comes on top of the building's.
    rival = np.isin(supplies, USUAL_SUPPLIES)
    chosen = (scores > 0) & (~rival | (scores >= jnp.max(scores * rival)))
    lines = stands_out & chosen[owners]
    reach = np.where(narrow, 0.3, _SKIRT)
    skirts = jnp.any(lines & (np.abs(probes.frequencies[:, None] - hertz) < reach), axis=1)
    return jnp.where(hums, lines[probes.lines], ~skirts), exact


def _pursue(
    bins: Bins,
    spectra: CrossSpectra,
    background: Float[Array, "bins channels"],
    costs: Array,
    edge: Array,
    sfreq: float,
    supplies: tuple[float, ...],
) -> tuple:
    """Matching pursuit: fill one slot at a time, with the source that would explain the most."""
    probes, dtype, channels = _probes(bins, sfreq), background.dtype, background.shape[1]
    kinds, hums = np.repeat(np.arange(3), _slot_counts(channels)), probes.kinds == _HUM
    pitches, widths, limits = (jnp.asarray(x, dtype) for x in (*probes[1:3], probes.limits))
    bands = measured(bins, pitches, widths, spectra.resolution, sfreq).T
    bands /= bands.max(axis=1, keepdims=True)
    bands = jnp.where(bands > 0.1, bands, 0) * spectra.counts
    counts = bands.sum(axis=1) ** 2 / jnp.sum(bands**2 / spectra.counts, axis=1)
    bands /= bands.sum(axis=1, keepdims=True)
    white = spectra.cross * lax.rsqrt(background[:, :, None] * background[:, None])
    covs, sizes = jnp.tensordot(bands, white, 1), jnp.exp(bands @ jnp.log(background) / 2)
    vectors = _strongest(covs, jnp.zeros_like(sizes))[1]
    allowed, limits = pitches < edge, limits.at[:, 1].min(jnp.where(hums, jnp.inf, edge))
    if hums.any():
        power = jnp.einsum("fcd,pc,pd->pf", white, vectors[hums], vectors[hums])
        permitted, pitches = _allowed(bins, probes, power, spectra.resolution, supplies)
        allowed, pitches = permitted & (allowed | hums), jnp.clip(pitches, *limits.T[:2])
    overlaps = bands @ measured(bins, pitches, widths, spectra.resolution, sfreq)
    # A real drift may fall more steeply than the model's, whose tail must not hide a rhythm.
    tails = (probes.frequencies[:, None] > _DRIFT_REACH) & (probes.kinds == _DRIFT)
    overlaps, tails = overlaps * ~tails, overlaps * tails
    # Noise alone gives an eigenvalue up to this (Marchenko and Pastur).
    chance = (1 + jnp.sqrt(channels / (2 * counts))) ** 2
    first = np.searchsorted(kinds, np.arange(3))

    def fill(state: tuple) -> tuple:
        covs, whiteners, spreads, vectors, taken, slots, _ = state
        values, vectors = _strongest(covs, vectors)
        gains = counts * (values - 1 - jnp.log(values)) - costs[probes.kinds]
        room = (taken < np.bincount(kinds))[probes.kinds]
        gains = jnp.where(allowed & room & (values > chance), gains, 0)
        # Hums come first. A broad excess may be the first background's fault, so it comes late.
        ranks = gains / np.where(probes.widths > 1, _BROAD_HANDICAP, 1).astype(dtype)
        best = jnp.argmax(jnp.where(jnp.any(gains * hums > 0), gains * hums, ranks))
        size = jnp.sqrt(jnp.maximum(values[best] - 1, 0) / overlaps[best, best])
        pattern = size * spreads[best] @ vectors[best]
        # Each probe's data are whitened anew, against a model that now holds this source.
        seen = jnp.sum(whiteners * pattern, axis=2)
        pattern *= lax.rsqrt(jnp.maximum(jnp.max(jnp.sum(seen**2, axis=1) * tails[:, best]), 1))
        seen *= jnp.sqrt(overlaps[:, best, None])
        grown = jnp.sqrt(1 + jnp.sum(seen**2, axis=1, keepdims=True))
        shrink, stretch = seen / (grown * (1 + grown)), seen / (1 + grown)

        def shrunk(x: Array) -> Array:
            return x - shrink[:, :, None] * jnp.sum(seen[:, :, None] * x, axis=1)[:, None]

        spreads = spreads + jnp.sum(spreads * seen[:, None], axis=2)[:, :, None] * stretch[:, None]
        kind, found = jnp.asarray(probes.kinds)[best], gains[best] > 0
        row = jnp.hstack([pattern, pitches[best], widths[best], limits[best], gains[best]])
        place = jnp.where(found, jnp.asarray(first)[kind] + taken[kind], len(slots))
        slots = slots.at[place].set(row, mode="drop")
        covs = shrunk(shrunk(covs).mT)
        return covs, shrunk(whiteners), spreads, vectors, taken.at[kind].add(1), slots, found

    idle = np.zeros((len(kinds), channels + 7), dtype)
    idle[:, channels : channels + 6] = 1
    spreads, whiteners = jax.vmap(jnp.diag)(sizes), jax.vmap(jnp.diag)(1 / sizes)
    start = covs, whiteners, spreads, vectors, jnp.zeros(3, int), idle, True
    slots = lax.while_loop(lambda state: state[-1], fill, start)[5].T
    return slots[:channels], slots[channels], slots[channels + 1], slots[-5:-1], slots[-1]
