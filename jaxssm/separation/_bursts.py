"""Sources that come and go. A hidden chain moves the drive of each along a ladder of levels.

A slow one (an eye, a transient) lasts for a cycle or two, so it is smoothed in time by `switching`,
at a low rate and in short windows side by side. A fast one (muscle) lasts for many, so it is
estimated in short spectra, jointly with the others.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm import switching
from jaxssm.numerics import repeated, whitener
from jaxssm.separation._kinds import KINDS, UNUSED
from jaxssm.separation._settings import Settings
from jaxssm.separation._signals import BLOCK, Timeline, moving_mean, quantile, ratio, spectrum_of
from jaxssm.separation._spectra import Bins
from jaxssm.separation._steady import autoregression

SLOW_SLOTS, FAST_SLOTS = 8, 16
SLOW_FRAME = 4  # samples in a frame: about 80 Hz, where float32 is enough
LADDER = switching.LADDER  # in units of the background, within the source's band
SLOW_BAND, FAST_BAND = (1, 8), (20, 50)  # Hz

_MARGIN = 24  # frames on each side of a window
_ORDER = 6  # of the background's autoregression at the low rate
_RARE = 8  # A transient starts this many times louder, so that its direction keeps its slow waves.
MANY_CHANNELS = 19
_EDGES = 7.5, 12.5, 22.5, 32.5, 47.5, 67.5, 110  # Hz, between the bands of a fast source
_ROUNDS = 2
_HUGE, _LEAK_BAND = 100, (0.3, 45.0)  # times the usual power, and Hz
_LOUD = 3  # the level of a slow source, while the fast ones are estimated


class Bursts(eqx.Module):
    patterns: Float[Array, "channels slots"]
    kinds: Float[Array, " slots"]  # indices into KINDS
    confidence: Float[Array, " slots"]
    evidence: Float[Array, " slots"]
    spectra: Float[Array, "slots bands"] | None = None  # of fast sources, relative to FAST_BAND


class Estimate(NamedTuple):
    spectrum: Array  # (slots, frequencies), of the posterior mean
    probabilities: Float[Array, "slots frames levels"]
    evidence: Float[Array, " slots"]
    errors: Float[Array, "bins slots"]  # the spectrum of the posterior error


def _unmixed(patterns: Array, roots: Array, priors: Array | float = 0.0) -> tuple[Array, ...]:
    """In each bin: the filters of least noise, that noise's precision, and its covariance.

    A source's filter is unbiased, unless `priors` give it a precision.
    """
    white = roots @ patterns
    grams, spare = white.mT @ white, ~jnp.any(patterns != 0, axis=0)
    ridge = spare + priors + 30 * jnp.finfo(roots.dtype).eps * jnp.diagonal(grams, 0, 1, 2)
    grams += jax.vmap(jnp.diag)(ridge)
    halves = jax.vmap(whitener)(grams)[0]
    return halves.mT @ (halves @ (white.mT @ roots)), grams, halves.mT @ halves


def precisions_of(patterns: Array, roots: Array) -> Float[Array, "bins slots"]:
    """The background's, behind the best filter for each source alone. It is 1 for a spare slot."""
    return jnp.sum((roots @ patterns) ** 2, axis=1) + ~jnp.any(patterns != 0, axis=0)


def idle(bursts: Bursts, bins: Bins, time: Timeline) -> Estimate:
    slots, dtype = len(bursts.kinds), bursts.kinds.dtype
    off = jnp.broadcast_to(np.eye(len(LADDER), dtype=dtype)[0], (slots, time.frames, len(LADDER)))
    zeros = jnp.zeros((slots, time.size // 2 + 1), dtype)
    return Estimate(
        lax.complex(zeros, zeros), off, 0 * bursts.kinds, jnp.zeros((len(bins.hertz), slots), dtype)
    )


def _mean_errors(probabilities: Array, seen: Array, spectra: Array, precisions: Array) -> Array:
    """`spectra` are (bins, slots, levels), and `precisions` those of the noise."""
    shares = ratio(jnp.einsum("kfl,f->kl", probabilities, seen), seen.sum())
    return jnp.sum(shares * spectra / (1 + spectra * precisions[..., None]), axis=2)


def slow_spectra(
    bursts: Bursts, precisions: Array, settings: Settings, hertz: np.ndarray
) -> Float[Array, "frequencies slots levels"]:
    """At each level. `precisions` are the background's, behind the best filter for each source."""
    shape = slow_shape(hertz).astype(precisions.dtype)
    inside = (hertz >= SLOW_BAND[0]) & (hertz <= SLOW_BAND[1])
    units = inside.sum().item() / (inside * shape @ precisions)
    ladder, kinds = LADDER.astype(precisions.dtype), bursts.kinds[:, None]
    many = min((len(bursts.patterns) - 1) / (MANY_CHANNELS - 1), 1) ** 2
    levels = jnp.where(
        kinds == KINDS.index("eye"),
        ladder + many * settings.eye_activity,
        ladder * np.where(LADDER < 1, 1, _RARE).astype(ladder.dtype),
    )
    return shape[:, None, None] * units[:, None] * levels


def slow_shape(hertz: np.ndarray) -> np.ndarray:
    """A blink's rise and fall."""
    return 1 / np.prod(1 + np.outer(2 * np.pi * hertz, switching.SLOW_SECONDS) ** 2, axis=1)


def smooth_slow(
    bursts: Bursts,
    roots: Array,
    settings: Settings,
    spectrum: Array,
    seen: Array,
    bins: Bins,
    time: Timeline,
) -> Estimate:
    """`seen` is 1 at each sample with data."""
    low, dtype = time.slowed(SLOW_FRAME), roots.dtype
    seen = jnp.all(time.framed(seen) > 0, axis=1)
    filters, grams, _ = _unmixed(bursts.patterns, roots)
    precisions, faster = jnp.diagonal(grams, 0, 1, 2), time.sfreq / low.sfreq
    spectra = slow_spectra(bursts, precisions, settings, bins.hertz)
    observed = low.filtered(spectrum[:, : low.size // 2 + 1], bins.hertz, filters)

    count = np.sum(bins.hertz <= low.sfreq / 2)
    shares, band = (
        bins.shares[:count] / bins.shares[:count].sum(),
        (bins.hertz > 1) & (bins.hertz < 8),
    )
    noise = 1 / (faster * precisions.T)
    usual = jnp.exp(jnp.log(noise) @ (band / band.sum()).astype(dtype))[:, None]
    noise = jnp.clip(noise[:, :count], 1e-3 * usual, 1e2 * usual)
    predictors, variances = autoregression(
        noise, 2 * np.pi * bins.hertz[:count] / low.sfreq, shares, _ORDER
    )
    dynamics = switching.slow_dynamics(low.sfreq)
    drives = spectra[0] * float((1 - dynamics.sum()) ** 2 / faster)

    index = np.arange(-_MARGIN * low.frame, (BLOCK + _MARGIN) * low.frame)
    index = (jnp.arange(0, low.size, BLOCK * low.frame)[:, None] + index) % low.size
    mask, inner = seen[index // low.frame], slice(_MARGIN, _MARGIN + BLOCK)
    frames, one = BLOCK + 2 * _MARGIN, jnp.ones((1, 1), dtype)
    place = np.interp(
        np.arange(low.size // 2 + 1) * low.sfreq / low.size, bins.hertz, np.arange(len(bins.hertz))
    )
    below, way = place.astype(np.int32), (place % 1).astype(dtype)[:, None]
    leaks = jnp.pad(grams / precisions[..., None], ((0, 1), (0, 0), (0, 0)), "edge")

    # What a source leaves unexplained tells of the others' noise, unless that source is huge.
    power = moving_mean(low.framed(low.series(observed, _LEAK_BAND) ** 2).mean(axis=2), 8)
    limit = _HUGE * quantile(lax.stop_gradient(power), seen, 0.5)[:, None]
    modest = jnp.repeat(ratio(limit**2, limit**2 + power**2), low.frame, axis=1)

    def unexplained(rest: Array, modest: Array) -> Array:
        return spectrum_of(modest * low.series(rest, _LEAK_BAND))

    def update(rests: Array, k: Array, first: Array, before: tuple) -> tuple:
        leak = leaks[below, k] * (1 - way) + leaks[below + 1, k] * way
        y = low.series(observed[k] + jnp.sum(leak.T * rests.at[k].set(0), axis=0))[index]
        parts = (
            dynamics.astype(dtype)[None],
            drives[k][None],
            switching.SLOW_MOVES.astype(dtype)[None],
        )
        noise = one, predictors[k][None], variances[k][None], settings.slow_weight[None]
        model = switching.SwitchingModel(one, *parts, *noise, low.frame)
        x, belief, probabilities, evidence = switching.update_alone(
            model, _centered(y, mask), mask, before[1], first
        )
        x = spectrum_of(x.reshape(len(x), frames, -1)[:, inner].ravel())
        found = probabilities[:, inner].reshape(-1, len(LADDER)), evidence * BLOCK / frames
        return rests.at[k].set(unexplained(observed[k] - x, modest[k])), (x, belief, *found)

    def sweep(state: tuple, first: Array) -> tuple[tuple, None]:
        def visit(rests: Array, each: tuple) -> tuple:
            k, before = each
            return lax.cond(
                bursts.kinds[k] != UNUSED,
                lambda: update(rests, k, first, before),
                lambda: (rests, before),
            )

        return lax.scan(visit, state[0], (np.arange(len(bursts.kinds)), state[1])), None

    off, beliefs = idle(bursts, bins, low), jnp.zeros((len(observed), len(index), frames), dtype)
    start = unexplained(observed, modest), (off.spectrum, beliefs, *off[1:3])
    means, _, probabilities, evidence = lax.scan(sweep, start, np.array([True, False]))[0][1]
    errors = _mean_errors(probabilities, seen.astype(dtype), spectra, precisions)
    means = jnp.pad(means, ((0, 0), (0, spectrum.shape[1] - means.shape[1])))
    return Estimate(means, probabilities, evidence, errors)


def _centered(y: Float[Array, "windows steps"], mask: Array) -> Array:
    """Each unbroken stretch less about its median, so that its blinks do not shift it."""
    labels = jnp.cumsum(mask & ~jnp.pad(mask, ((0, 0), (1, 0)))[:, :-1], axis=None)

    def center(weights: Array) -> Array:
        sums = jax.ops.segment_sum(
            jnp.stack([weights * y, weights], -1).reshape(-1, 2), labels, y.size // 2 + 1
        )
        return ratio(*sums.T)[labels].reshape(y.shape)

    def recenter(rest: Array, first: Array) -> tuple[Array, None]:
        usual = jnp.mean(mask * jnp.abs(rest)) + jnp.finfo(y.dtype).eps
        return y - center(mask * jnp.where(first, 1, lax.rsqrt(rest**2 + 0.05 * usual**2))), None

    return lax.scan(recenter, y, np.arange(4) == 0)[0]


def fast_bands(time: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies of a short spectrum, and the band of each."""
    hertz = np.fft.rfftfreq(4 * time.frame, 1 / time.sfreq)
    return hertz, np.searchsorted(_EDGES, hertz)


def count_bands(sfreq: float) -> int:
    return int(fast_bands(Timeline(sfreq, 0))[1][-1]) + 1


def short_spectra(x: Array, time: Timeline) -> Array:
    """Of four frames, every two, as (rows, frames / 2, frequencies). They have the data's energy."""
    halves = x.reshape(len(x), time.frames // 2, -1)
    windows = jnp.concatenate([halves, jnp.roll(halves, -1, axis=1)], axis=2)
    return jnp.fft.rfft(windows * _sine(time).astype(x.dtype), norm="ortho")


def _from_short_spectra(spectra: Array, time: Timeline) -> Array:
    windows = jnp.fft.irfft(spectra, norm="ortho")
    first, second = jnp.split(windows * _sine(time).astype(windows.dtype), 2, axis=2)
    return (first + jnp.roll(second, 1, axis=1)).reshape(len(spectra), -1)


def _sine(time: Timeline) -> np.ndarray:
    return np.sin(np.pi * (np.arange(4 * time.frame) + 0.5) / (4 * time.frame))


def flattening(hertz: Array | np.ndarray) -> Array | np.ndarray:
    """A gain that keeps the slow waves of EEG from leaking over a short spectrum."""
    return hertz**2 / (hertz**2 + 10**2)


def fast_spectra(
    bursts: Bursts, precisions: Array, hertz: np.ndarray
) -> Float[Array, "frequencies slots levels"]:
    assert bursts.spectra is not None
    shapes = bursts.spectra.T[np.searchsorted(_EDGES, hertz)]
    inside = (hertz >= min(FAST_BAND[0], hertz[-1] / 2)) & (hertz <= FAST_BAND[1])
    units = 1 / jnp.mean((shapes * precisions)[inside], axis=0)
    return (shapes * units)[..., None] * LADDER.astype(shapes.dtype)


def smooth_fast(
    bursts: Bursts,
    slow: Bursts,
    roots: Array,
    settings: Settings,
    spectrum: Array,
    seen: Array,
    bins: Bins,
    time: Timeline,
) -> Estimate:
    dtype = roots.dtype
    seen = time.framed(seen).mean(axis=1)

    def smoothed() -> Estimate:
        # The slow sources count as noise here, and as loud, so that no blink passes for muscle.
        count, both = len(bursts.kinds), jnp.hstack([bursts.patterns, slow.patterns])
        precisions = precisions_of(both, roots)
        loud = slow_spectra(slow, precisions[:, count:], settings, bins.hertz)[..., _LOUD]
        filters, _, covs = _unmixed(both, roots, jnp.pad(1 / loud, ((0, 0), (count, 0))))
        filters, covs, precisions = (
            filters[:, :count],
            covs[:, :count, :count],
            precisions[:, :count],
        )
        spectra, gains = fast_spectra(bursts, precisions, bins.hertz), flattening(bins.hertz)
        observed = time.filtered(spectrum, bins.hertz, filters * gains.astype(dtype)[:, None, None])
        observed = short_spectra(time.series(observed), time)

        labels = fast_bands(time)[1]
        members = (np.arange(labels[-1] + 1)[:, None] == labels).astype(dtype)
        pooling = np.arange(len(members))[:, None] == np.searchsorted(_EDGES, bins.hertz)
        pooling = pooling * bins.shares
        pooling = (pooling * gains**2 / pooling.sum(axis=1, keepdims=True) / 2).astype(dtype)
        noise, levels = (jnp.tensordot(pooling, x, 1)[..., None] for x in (covs, spectra))
        pairs = seen.reshape(-1, 2).mean(axis=1)
        counts = members.sum(axis=1)[:, None, None, None] * (pairs + jnp.roll(pairs, -1)) / 2
        moves = np.linalg.matrix_power(switching.FAST_MOVES, 2).astype(dtype)
        eye, used = np.eye(len(bursts.kinds), dtype=dtype), bursts.kinds != UNUSED

        def infer(carry: tuple, _: None) -> tuple[tuple, None]:
            variances = carry[0]
            own, weighed = _solved(
                noise + variances[:, None] * eye[..., None], observed, labels, used
            )
            # What the data say of each source, with the others integrated out.
            rest = jnp.maximum(1 / own - variances, 30 * jnp.finfo(dtype).eps / own)
            energy = jnp.tensordot(members, jnp.sum(weighed**2, axis=0), 1) / (own**2 * rest)
            ratios = levels / rest[:, :, None]
            fits = jnp.sum(
                energy[:, :, None] * ratios / (1 + ratios) - counts * jnp.log(1 + ratios), 0
            )
            fits = settings.fast_weight / 2 * fits.mT
            probabilities, evidence = _chains(moves, fits)
            new = jnp.exp(jnp.einsum("ktl,bkl->bkt", probabilities, jnp.log(levels[..., 0])))
            return (new, weighed * variances[labels], probabilities, evidence), None

        off, observed = idle(bursts, bins, time), jnp.stack([observed.real, observed.imag])
        observed = observed.transpose(0, 3, 1, 2)
        first = jnp.broadcast_to(levels[:, :, 2], (*levels.shape[:2], len(pairs)))
        start = first, observed, off.probabilities[:, ::2], off.evidence
        _, means, probabilities, evidence = lax.scan(infer, start, length=_ROUNDS + 1)[0]
        gain = flattening(time.hertz(spectrum))
        means = spectrum_of(_from_short_spectra(lax.complex(*means).transpose(1, 2, 0), time))
        probabilities = jnp.roll(jnp.repeat(probabilities, 2, axis=1), 1, axis=1)
        errors = _mean_errors(probabilities, seen, spectra, precisions)
        return Estimate(means * gain / (gain**2 + 0.1**2) * 1.01, probabilities, evidence, errors)

    return lax.cond(jnp.any(bursts.kinds != UNUSED), smoothed, lambda: idle(bursts, bins, time))


def _solved(
    covs: Float[Array, "bands slots slots times"],
    observed: Float[Array, "2 frequencies slots times"],
    labels: np.ndarray,
    used: Array,
) -> tuple[Array, Array]:
    """The diagonal of covs⁻¹, and covs⁻¹·observed, by Gauss–Jordan elimination of the used slots.

    All times go at once, which is far quicker than a call of LAPACK for each.
    """

    def eliminate(k: Array, state: tuple) -> tuple:
        (covs, observed, count), here = state, (np.arange(len(used)) == k)[:, None]
        pivot = 1 / covs[:, k, k, None]
        column, row = covs[:, :, k], jnp.where(here, 1, covs[:, k]) * pivot
        rest = jnp.where(here, 0, covs) - column[:, :, None] * row[:, None]
        solved = observed[:, :, k, None] * pivot[labels]
        observed = jnp.where(here, solved, observed - column[labels] * solved)
        return jnp.where(here[:, None], row[:, None], rest), observed, count

    count = jnp.max(used * np.arange(1, len(used) + 1))
    start = covs, observed, count
    covs, observed, _ = repeated(eliminate, lambda k, state: k < state[2], start, len(used))
    own = jnp.diagonal(covs, 0, 1, 2).mT
    return jnp.where((np.arange(len(used)) < count)[:, None], own, 1 / own), observed * used[
        :, None
    ]


def _chains(moves: np.ndarray, fits: Float[Array, "slots times levels"]) -> tuple[Array, Array]:
    """As `hmm.smooth`, but without logarithms, which is far quicker. No move may be impossible."""
    tops = lax.stop_gradient(fits.max(axis=2, keepdims=True))
    weights = jnp.exp(fits - tops).swapaxes(0, 1)

    def step(prior: Array, weights: Array) -> tuple[Array, Array]:
        both = prior * weights
        ways = np.stack([moves, moves.T])[:, None]
        return jnp.sum(both[..., None] * ways, axis=2) / both.sum(2, keepdims=True), prior

    # The pass forward and the pass back share one loop.
    first = jnp.broadcast_to(np.stack([moves[0], 0 * moves[0] + 1])[:, None], (2, *fits.shape[::2]))
    passes = lax.scan(step, first, jnp.stack([weights, weights[::-1]], axis=1))[1]
    filtered = passes[:, 0] * weights
    both = (filtered * passes[::-1, 1]).swapaxes(0, 1)
    return both / both.sum(2, keepdims=True), jnp.log(filtered.sum(2)).sum(0) + tops.sum((1, 2))
