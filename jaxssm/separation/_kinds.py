"""What kind a candidate is. One that fits no kind is taken for brain, and stays in the background.

Each rule gives a confidence from 0 to 1. It says how clearly the rule's tests were passed, and is
not a calibrated probability.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.numerics import psd_solve
from jaxssm.numerics.signals import Timeline, mean_of, moving_max, quantile, ramp, ratio, robust_sd
from jaxssm.separation._settings import Settings

SWITCHING = ("eye", "muscle", "heart", "transient", "electrode")
KINDS = ("drift", "rhythm", "mains", "broadband", *SWITCHING, "line")
NOISE = ("electrode", "transient")  # These also hold noise that has no slot.
GROUPS = dict.fromkeys(("artefacts", "artifacts"), ("mains", *SWITCHING))
UNUSED = -1

_EYES = np.array([[-0.35, 0.87, -0.35], [0.35, 0.87, -0.35]])
# Cosines of the angle to an eye. Fp1, AF3 and F7 are near, and C3 and TP9 are far.
NEAR, _FAR = 0.55, 0.15
_FASTEST = 6.5, 4.5  # Hz, in root mean square. Bursts of theta and spikes are faster than eyes.


def nearness(directions: Float[Array, "channels 3"], known: Array) -> Float[Array, " channels"]:
    return jnp.max(directions @ _EYES.T.astype(directions.dtype), axis=1) * known


def eye(
    patterns: Float[Array, "candidates channels"],
    known: Array,
    directions: Array,
    blinking: tuple[Array, ...],
    bursting: Array,
) -> Array:
    """Slow events that are strongest beside the eyes, or that have the shape of blinks.

    A K-complex can pass for a blink in time, but not in place: it is broad, and strongest near Fz.
    """
    closeness = nearness(directions, known)
    far, placed = known & (closeness < _FAR), known * patterns
    placed = ratio(placed, jnp.abs(placed).max(axis=1, keepdims=True))
    at_peak = closeness[jnp.abs(placed).argmax(axis=1)]
    behind = jnp.sqrt(mean_of(placed**2, far))
    by_place = ramp(behind, 0.8, 0.2) * (far.any() & (at_peak >= NEAR))

    # With the reference on the forehead, as on a Muse, a blink is largest at the back.
    sizes = known * jnp.abs(placed - quantile(placed + 2, far, 0.5)[:, None] + 2)
    front = jnp.minimum(jnp.where(known, closeness, -1).max() - 0.1, NEAR)
    against_back = (closeness[sizes.argmax(axis=1)] > front) * ramp(sizes.max(axis=1), 0.2, 0.5)
    # Without places, a blink is at least confined to some channels. One channel cannot tell.
    sizes = jnp.abs(patterns)
    confined = 0.8 * ramp(ratio(quantile(sizes, 1.0, 0.25), sizes.max(axis=1)), 0.6, 0.3)
    one_sided = (far == known).all() | ~far.any()
    allowed = jnp.where(one_sided, 0.9 * (at_peak > NEAR), against_back)
    # With the reference on the nose, and no electrode near the eyes, it is the same everywhere.
    allowed = jnp.maximum(allowed, ramp(behind, 0.7, 0.9) * (closeness.max() < NEAR))
    by_shape = jnp.minimum(jnp.where(2 * known.sum() < len(known), confined, allowed), blinking[0])
    # A head has one pair of lids. Of those that only look like blinks, the strongest is taken.
    lids = jnp.argmax(jnp.where(bursting & (by_shape >= 0.5), blinking[1], -1))
    sideways = _beside(patterns, patterns[lids]) * by_shape[lids] * (2 * known.sum() < len(known))
    by_place = jnp.minimum(by_place, ramp(blinking[3], *_FASTEST))
    return jnp.maximum(by_place, jnp.where(np.arange(len(patterns)) == lids, by_shape, sideways))


def _beside(patterns: Array, blink: Array) -> Array:
    """A look to the side has a pole beside each eye, where blinks are large, and little else."""
    both = jnp.vstack([blink, patterns])
    both = ratio(both, jnp.abs(both).max(axis=1, keepdims=True))
    both -= quantile(both + 2, 1.0, 0.5)[:, None] - 2
    near, patterns = jnp.abs(both[0]) > 0.15 * jnp.abs(both[0]).max(), both[1:]
    poles = jnp.stack([jnp.max(patterns * near, axis=1), jnp.max(-patterns * near, axis=1)])
    behind = ratio(jnp.sqrt(mean_of(patterns**2, ~near)), poles.max(axis=0))
    return ramp(ratio(poles.min(axis=0), poles.max(axis=0)), 0.2, 0.5) * ramp(behind, 0.5, 0.3)


def blinks(courses: Array, seen: Array, quiet: Array, sfreq: float) -> tuple[Array, ...]:
    """Blinks are brief, stand well out, and all point one way.

    Also their energy, sign, frequency and peaks.
    """
    spreads = robust_sd(courses, jnp.stack([jnp.broadcast_to(seen, quiet.shape), quiet]))
    z, apart = ratio(courses, spreads[0][:, None]) * seen, max(round(sfreq / 4), 1)
    highest = (z != 0) & (jnp.abs(z) == moving_max(jnp.abs(z), apart))
    # A few knocks must not outweigh many blinks.
    large = jnp.maximum(12, quantile(jnp.abs(z), highest, 0.96))[:, None]
    events = jnp.clip(z, -large, large) * (highest & (jnp.abs(z) > large / 3))
    z *= (signs := jnp.sign(jnp.sum(events**3, axis=1)))[:, None]
    peaks = (z > large / 3) & (z == moving_max(z, apart))
    count = peaks.sum(axis=1).astype(z.dtype)
    nearby = moving_max(z * peaks, apart)
    width = ratio(jnp.sum((nearby > 0) & (z > nearby / 2), axis=1), count * sfreq)
    one_way = jnp.sum(peaks * jnp.minimum(z, large) ** 2, axis=1)
    tests = (
        ramp(ratio(one_way, jnp.sum(events**2, axis=1)), 0.65, 0.95),
        # Against the quiet half, since frequent blinks raise any measure of the whole.
        ramp(quantile(z, peaks, 0.5) * ratio(*spreads), 3, 7),
        ramp(width, 0.04, 0.07),  # seconds: longer than a heartbeat's spike
        ramp(width, 0.3, 0.15),  # and shorter than a slow wave
        ramp(count, 0, 4),  # not a single knock
    )
    speed = jnp.sqrt(ratio(jnp.diff(z) ** 2 @ (seen[1:] * seen[:-1]), jnp.sum(z**2, 1)))
    energy, confidence = jnp.sum(peaks * courses**2, axis=1), jnp.min(jnp.stack(tests), axis=0)
    return confidence, energy, signs, speed * sfreq / (2 * np.pi), peaks


def transient(
    patterns: Array, peaks: Array, typical: Array, moving: Array, settings: Settings
) -> Array:
    """Slow events that no brain makes, being huge, on one electrode, or in step with a motion."""
    channels, sizes = patterns.shape[1], jnp.abs(patterns)
    if channels == 1:
        return 0 * peaks
    largest, where = jax.lax.top_k(sizes, 2)
    size = ratio(peaks * largest[:, 0], typical[where[:, 0]]) / settings.transient_size
    alone = ramp(ratio(largest[:, 1], largest[:, 0]), 0.4, 0.15) * (channels > 2)
    suspect = jnp.maximum(alone, ramp(moving, 0.3, 0.7))
    # A large K-complex is about two thirds of the usual threshold.
    return jnp.maximum(ramp(size, 0.55, 1.45), jnp.minimum(ramp(size, 0.22, 0.56), suspect))


def muscle(
    added: Float[Array, "candidates frequencies"], hertz: np.ndarray, dipolar: Array, time: Timeline
) -> Array:
    """Bursts whose added power is broad, and does not fall from beta to gamma."""
    passed = hertz < 0.46 * time.sfreq
    least = 1e-12 * added.max(axis=1) + jnp.finfo(added.dtype).tiny
    sigma, under, beta, gamma, above = (
        jnp.log2(jnp.maximum(mean_of(added, passed & (hertz > low) & (hertz < high)), least))
        for low, high in ((7.5, 17.5), (12.5, 22.5), (17.5, 32), (32, 47), (47, 72))
    )
    parts = jnp.maximum(added, 0) * (passed & (hertz > 17.5) & (hertz < 47))
    parts = jax.lax.top_k(parts, min(4, len(hertz)))[0]
    tests = (
        ramp(ratio(parts[:, -1], parts[:, 0]), 0.08, 0.3),  # not a narrow rhythm
        ramp(gamma - sigma, -2, 0.5),  # not a spindle, nor the edge of a slow wave
        ramp(gamma - beta, -2.5, -0.5),  # not a burst of beta
        ramp(above - gamma, 3.5, 1.5),  # not a hum that swells
        ramp(gamma - under + 2 * dipolar, 5, 3.5),  # not the brain's gamma, which lacks lower parts
    )
    return jnp.min(jnp.stack(tests), axis=0)


def best_correlation(courses: Array, references: Array, seen: Array) -> Array:
    """Of each course, with the combination of the references that fits it best."""
    courses, references = ((x - mean_of(x, seen)[:, None]) * seen for x in (courses, references))
    shared = references @ courses.T
    explained = jnp.sum(shared * psd_solve(references @ references.T, shared), axis=0)
    return jnp.sqrt(ratio(explained, jnp.sum(courses**2, axis=1)))
