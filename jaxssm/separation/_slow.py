"""Eyes and transients. One lasts for a cycle or two, so `switching` smooths it in time.

That is done at a low rate, and in short windows side by side.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm import switching
from jaxssm.numerics.signals import BLOCK, Timeline, moving_mean, quantile, ramp, ratio, spectrum_of
from jaxssm.separation._blinks import usual_blinks
from jaxssm.separation._bursts import LADDER, Bursts, Estimate, idle, mean_errors, unmixed
from jaxssm.separation._kinds import KINDS, UNUSED
from jaxssm.separation._settings import Settings
from jaxssm.separation._spectra import Bins
from jaxssm.separation._steady import autoregression

SLOW_SLOTS = 8
SLOW_FRAME = 4  # samples in a frame: about 80 Hz, where float32 is enough

_BAND, _LEAK_BAND = (1, 8), (0.3, 45.0)  # Hz
_MARGIN = 24  # frames on each side of a window
_HELD = 2  # frames
_EVENT = 10  # frames on each side, that hold a blink with its undershoots
_ORDER = 6  # of the background's autoregression at the low rate
_RARE = 64  # A transient starts this many times louder, so that its direction keeps its slow waves.
_VARYING = 0.5  # the power by which a blink may differ from the usual one, as a share of its own
_HUGE = 100  # times the usual power
_SHORT = 0.03  # It holds back the slope of a stretch that is under a third of a window.


def resolving(channels: int) -> float:
    """How well so many channels tell an eye from the brain: from 0 for one, to 1 for 19 or more."""
    return min((channels - 1) / 18, 1) ** 2


def slow_spectra(
    bursts: Bursts, precisions: Array, settings: Settings, hertz: np.ndarray
) -> Float[Array, "frequencies slots levels"]:
    """At each level. `precisions` are the background's, behind the best filter for each source."""
    shape = slow_shape(hertz).astype(precisions.dtype)
    inside = (hertz >= _BAND[0]) & (hertz <= _BAND[1])
    units = inside.sum().item() / (inside * shape @ precisions)
    ladder, kinds = LADDER.astype(precisions.dtype), bursts.kinds[:, None]
    many = resolving(len(bursts.patterns)) * settings.strength
    rare = ladder * np.where(LADDER < 1, 1, _RARE).astype(ladder.dtype)
    levels = jnp.where(kinds == KINDS.index("eye"), ladder + many * settings.eye_activity, rare)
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
    # A signal holds its value through a gap. With some of that, a blink that is cut looks whole.
    seen = moving_mean(time.framed(seen).max(axis=1), _HELD) > 0
    signs = 0 * bursts.kinds if bursts.signs is None else bursts.signs
    filters, grams, _ = unmixed(bursts.patterns, roots)
    precisions, faster = jnp.diagonal(grams, 0, 1, 2), time.sfreq / low.sfreq
    spectra = slow_spectra(bursts, precisions, settings, bins.hertz)
    observed = low.filtered(spectrum[:, : low.size // 2 + 1], bins.hertz, filters)

    count = np.sum(bins.hertz <= low.sfreq / 2)
    shares = bins.shares[:count] / bins.shares[:count].sum()
    band, angles = (bins.hertz > 1) & (bins.hertz < 8), 2 * np.pi * bins.hertz[:count] / low.sfreq
    noise = 1 / (faster * precisions.T)
    usual = jnp.exp(jnp.log(noise) @ (band / band.sum()).astype(dtype))[:, None]
    noise = jnp.clip(noise[:, :count], 1e-3 * usual, 10 * usual)
    predictors, variances = autoregression(noise, angles, shares, _ORDER)
    dynamics = switching.slow_dynamics(low.sfreq)
    drives = spectra[0] * float((1 - dynamics.sum()) ** 2 / faster)

    window = np.arange(-_MARGIN * low.frame, (BLOCK + _MARGIN) * low.frame)
    index = (jnp.arange(0, low.size, BLOCK * low.frame)[:, None] + window) % low.size
    mask, inner = seen[index // low.frame], slice(_MARGIN, _MARGIN + BLOCK)
    frames, one = BLOCK + 2 * _MARGIN, jnp.ones((1, 1), dtype)
    hertz = np.arange(low.size // 2 + 1) * low.sfreq / low.size
    place = np.interp(hertz, bins.hertz, np.arange(len(bins.hertz)))
    below, way = place.astype(np.int32), (place % 1).astype(dtype)[:, None]
    leaks = jnp.pad(grams / precisions[..., None], ((0, 1), (0, 0), (0, 0)), "edge")

    known, blinking, gained = 0 * observed, 0 * signs[:, None], 0 * signs
    if bursts.blink is not None:
        lids, within = jnp.argmax(jnp.abs(signs)), (hertz > 0.5) & (hertz < 25)
        precision = jnp.interp(hertz.astype(dtype), bins.hertz.astype(dtype), precisions[:, lids])
        given = observed[lids], precision * within, jnp.repeat(seen, low.frame).astype(dtype)
        usual = usual_blinks(bursts.blink, *given, low)
        known, blinking, gained = (jnp.tensordot(signs != 0, each, 0) for each in usual)
        observed -= known
    course = low.series(known)
    drive = course - sum(a * jnp.roll(course, 1 + n, 1) for n, a in enumerate(dynamics.tolist()))
    varying = moving_mean(moving_mean(low.framed(drive**2).mean(axis=2), 3), 3) * _VARYING

    # What a source leaves unexplained tells of the others' noise, unless that source is huge.
    power = moving_mean(low.framed(low.series(observed, _LEAK_BAND) ** 2).mean(axis=2), 8)
    limit = _HUGE * quantile(power, seen, 0.5)[:, None]
    modest = jnp.repeat(ratio(limit**2, limit**2 + power**2), low.frame, axis=1)

    def unexplained(rest: Array, modest: Array) -> Array:
        return spectrum_of(modest * low.series(rest, _LEAK_BAND))

    def update(rests: Array, k: Array, first: Array, before: tuple) -> tuple:
        leak = leaks[below, k] * (1 - way) + leaks[below + 1, k] * way
        y = low.series(observed[k] + jnp.sum(leak.T * rests.at[k].set(0), axis=0))[index]
        moves = switching.SLOW_MOVES.astype(dtype)
        parts: tuple = dynamics.astype(dtype)[None], drives[k][None], moves[None]
        trust = jnp.reshape(settings.slow_weight * settings.strength, 1)
        noise: tuple = one, predictors[k][None], variances[k][None], trust, low.frame
        model = switching.SwitchingModel(one, *parts, *noise)
        belief = jnp.log(jnp.exp(before[1]) + varying[k][index[:, :: low.frame] // low.frame])
        updated = switching.update_alone(model, _centered(y, mask), mask, belief, first)
        x, belief, probabilities, evidence = updated
        x = _joined(x, _MARGIN * low.frame)
        if bursts.blink is not None:
            x = _one_sided(x, course[k], signs[k], low)
        x = spectrum_of(x)
        found = probabilities[:, inner].reshape(-1, len(LADDER)), evidence * BLOCK / frames
        return rests.at[k].set(unexplained(observed[k] - x, modest[k])), (x, belief, *found)

    def sweep(state: tuple, first: Array) -> tuple[tuple, None]:
        def visit(rests: Array, each: tuple) -> tuple:
            k, before = each
            used = bursts.kinds[k] != UNUSED
            return lax.cond(used, lambda: update(rests, k, first, before), lambda: (rests, before))

        return lax.scan(visit, state[0], (np.arange(len(bursts.kinds)), state[1])), None

    off, beliefs = idle(bursts, bins, low), jnp.zeros((len(observed), len(index), frames), dtype)
    start = unexplained(observed, modest), (off.spectrum, beliefs, *off[1:3])
    means, _, probabilities, evidence = lax.scan(sweep, start, jnp.array([True, False]))[0][1]
    moved = blinking * probabilities[..., 0]
    probabilities = probabilities.at[..., 0].add(-moved).at[..., 1].add(moved)
    errors = mean_errors(probabilities, seen.astype(dtype), spectra, precisions)
    means = jnp.pad(means + known, ((0, 0), (0, spectrum.shape[1] - means.shape[1])))
    return Estimate(means, probabilities, jnp.maximum(evidence, 0) + gained, errors)


def _one_sided(x: Array, known: Array, sign: Array, time: Timeline) -> Array:
    """Without the events of the wrong sign. A few channels have little else to tell a P300 by."""
    cubes = jnp.sum(time.framed(x + known) ** 3, axis=1) * jnp.sign(sign)
    skew = ratio(*moving_mean(jnp.stack([cubes, jnp.abs(cubes)]), _EVENT))
    wrong = moving_mean(jnp.repeat(ramp(skew, 0.2, -0.4), time.frame), 2 * time.frame)
    return x * (1 - jnp.abs(sign) * wrong)


def _joined(x: Float[Array, "windows steps"], margin: int) -> Array:
    """Each window fades into the next, since a drift can make them disagree."""
    rise = np.sin(np.pi / 2 * np.linspace(-0.2, 1.2, 2 * margin).clip(0, 1)) ** 2
    before = jnp.roll(x[:, -2 * margin :], 1, axis=0)
    shared = before + rise.astype(x.dtype) * (x[:, : 2 * margin] - before)
    return jnp.roll(jnp.hstack([shared, x[:, 2 * margin : -2 * margin]]).ravel(), -margin)


def _centered(y: Float[Array, "windows steps"], mask: Array) -> Array:
    """Each unbroken stretch less a robust straight line, which its blinks do not shift."""
    labels = jnp.cumsum(mask & ~jnp.pad(mask, ((0, 0), (1, 0)))[:, :-1], axis=None)
    t = np.linspace(-1, 1, y.shape[1], dtype=y.dtype) + 0 * y

    def center(weights: Array) -> Array:
        terms = weights[..., None] * jnp.stack([1 + 0 * t, y, t, t * y, t * t], axis=-1)
        sums = jax.ops.segment_sum(terms.reshape(-1, 5), labels, y.size // 2 + 1)
        level, middle, product, square = ratio(sums.T[1:], sums[:, 0])
        slope = (product - middle * level) / (square - middle**2 + _SHORT)
        offset, slope = jnp.stack([level - slope * middle, slope])[:, labels.reshape(y.shape)]
        return offset + slope * t

    def recenter(rest: Array, first: Array) -> tuple[Array, None]:
        usual = jnp.mean(mask * jnp.abs(rest)) + jnp.finfo(y.dtype).eps
        return y - center(mask * jnp.where(first, 1, lax.rsqrt(rest**2 + 0.05 * usual**2))), None

    return lax.scan(recenter, y, np.arange(4) == 0)[0]
