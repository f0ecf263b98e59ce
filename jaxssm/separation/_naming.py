"""From candidates to slots: each is measured, named, and given a slot if it is an artefact."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxssm.numerics import signals, staged
from jaxssm.numerics.signals import Timeline, mean_of, moving_mean, quantile, ramp, ratio
from jaxssm.separation import _kinds
from jaxssm.separation._blinks import mean_blink
from jaxssm.separation._bursts import Bursts
from jaxssm.separation._fast import FAST_BAND, FAST_SLOTS, fast_bands, flattening, short_spectra
from jaxssm.separation._head import Head, dipolar, misfits, ocular, tense
from jaxssm.separation._intake import Steps
from jaxssm.separation._kinds import KINDS, UNUSED
from jaxssm.separation._settings import Settings
from jaxssm.separation._slow import SLOW_FRAME, SLOW_SLOTS, resolving
from jaxssm.switching.candidates import FAST, SLOW, Candidates, is_bursting, loudness_of

_BLINK_BAND = (0.5, 15.0)  # Hz: the shape of a blink, without drift or most muscle
# The spectrum of a burst and of tension in the three lowest bands, where blinks would mislead.
_MUSCLE_BELOW = (0.3, 0.5, 0.8), (0.03, 0.15, 0.6)
_TENSE = 4  # times the usual power of fast EEG
_LOUD = 3  # times the power at rest


@staged
def name_candidates(
    found: Candidates,
    spectrum: Array,
    steps: Steps,
    head: Head,
    directions: Array,
    usual: Array,
    references: dict[str, Array],
    settings: Settings,
    time: Timeline,
) -> tuple[Bursts, Bursts, Steps]:
    """The slow and the fast sources, and the steps roughly without them."""
    seen = time.framed(steps.seen).min(axis=1)
    slow, slow_rows = _slow(
        found, spectrum, seen, head, directions, usual, references, settings, time
    )
    fast, fast_filters, fast_loudness, left = _fast(
        found, spectrum, seen, head, usual, settings, time
    )
    hertz = time.hertz(spectrum)
    passed = 1 / (1 + (hertz / _BLINK_BAND[1]) ** 4), flattening(hertz)
    gains = jnp.repeat(jnp.stack(passed), np.array([len(slow_rows), len(left)]), axis=0)
    filters = jnp.vstack([found.filters[SLOW, slow_rows], fast_filters])
    loudness = jnp.vstack([loudness_of(found, SLOW)[slow_rows], fast_loudness])
    loud = _LOUD - resolving(len(usual))  # A cleaner course can have a lower threshold.
    quiet = moving_mean(1 / (1 + (signals.moving_max(loudness, 3) / loud) ** 4), 1)
    courses = time.framed(time.series(filters @ spectrum * gains))
    weights = seen * (quiet + 1e-3)
    sums = weights * courses.mean(axis=2), weights
    baselines = ratio(*(moving_mean(moving_mean(x, 12), 12) for x in sums))
    # What is let through is raised, so that it has the power of the quiet times.
    quiet = ratio(quiet, jnp.sqrt(mean_of(quiet**2, seen))[:, None])
    quiet *= jnp.pad(left, (len(slow_rows), 0), constant_values=1)[:, None]
    courses = (courses - baselines[..., None]) * (1 - quiet)[..., None]
    patterns = jnp.hstack([slow.patterns, fast.patterns])
    return slow, fast, steps.less(patterns @ courses.reshape(len(courses), -1))


def _slots(patterns: Array, kinds: Array, confidence: Array, most: int) -> tuple[Bursts, Array]:
    """The strongest of those that have a kind, and their places among the candidates."""
    named = kinds != UNUSED
    rows = lax.top_k(named * 100.0 - np.arange(len(kinds)), min(most, patterns.shape[1]))[1]
    kinds, confidence = kinds.astype(patterns.dtype), named * confidence
    chosen = (patterns.T * named)[:, rows]
    return Bursts(chosen, kinds[rows], confidence[rows], 0 * kinds[rows]), rows


def _slow(
    found: Candidates,
    spectrum: Array,
    seen: Array,
    head: Head,
    directions: Array,
    usual: Array,
    references: dict[str, Array],
    settings: Settings,
    time: Timeline,
) -> tuple[Bursts, Array]:
    low, patterns = time.slowed(SLOW_FRAME), found.patterns[SLOW]
    loudness = loudness_of(found, SLOW)
    y, samples = low.series(spectrum, _BLINK_BAND), jnp.repeat(seen, low.frame)
    courses, bursting = found.filters[SLOW] @ y, is_bursting(found, SLOW, seen)
    quiet = seen * (loudness <= quantile(loudness, seen, 0.5)[:, None])
    quiet = jnp.repeat(quiet, low.frame, axis=1)
    blinking = _kinds.blinks(courses, samples, quiet, low.sfreq)
    sized, moving = patterns * head.units * (1 - head.bad), 0 * blinking[0]
    eye = _kinds.eye(sized, head.placed > 0, directions, blinking, bursting)
    eye = jnp.minimum(eye, ramp(ocular(head, patterns), 0.6, 0.8))
    if "eog" in references:
        # An EOG channel also sees frontal brain, so only a close match counts.
        eog = low.series(references["eog"], _BLINK_BAND)
        eye = jnp.maximum(eye, ramp(_kinds.best_correlation(courses, eog, samples), 0.45, 0.85))
    if "motion" in references:
        power = low.framed(low.series(references["motion"], (1, 10)) ** 2).mean(axis=2)
        moving = _kinds.best_correlation(jnp.sqrt(loudness), jnp.sqrt(moving_mean(power, 3)), seen)
    peaks = jnp.abs(courses * samples).max(axis=1)
    transient = _kinds.transient(patterns * head.units, peaks, usual * head.units, moving, settings)
    named = [bursting & (each >= settings.min_confidence) for each in (eye, transient)]
    kinds = jnp.select(named, [KINDS.index("eye"), KINDS.index("transient")], UNUSED)
    bursts, rows = _slots(patterns, kinds, jnp.where(named[0], eye, transient), SLOW_SLOTS)
    if resolving(len(usual)) < 1:
        # Beside the eyes a blink is so large that a free course follows it better.
        faint = (head.placed.sum() > 0) & (
            _kinds.nearness(directions, head.placed).max() < _kinds.NEAR
        )
        lids = jnp.argmax(named[0] * (blinking[0] >= 0.5) * blinking[1])
        signs = (
            (rows == lids)
            * (faint & named[0][lids] & (blinking[0][lids] >= 0.5))
            * blinking[2][lids]
        )
        course, peaks = found.filters[SLOW, lids] @ spectrum, blinking[4][lids] * samples
        bursts = dataclasses.replace(
            bursts, signs=signs, blink=mean_blink(course, peaks, samples, low)
        )
    return bursts, rows


def _fast(
    found: Candidates,
    spectrum: Array,
    seen: Array,
    head: Head,
    usual: Array,
    settings: Settings,
    time: Timeline,
) -> tuple[Bursts, Array, Array, Array]:
    """With each one's filter, its loudness, and the share of its size at rest that is background.

    A tense muscle never rests. It is a candidate whose every frame is loud.
    """
    patterns, filters, times = tense(head)
    sizes, count = jnp.linalg.norm(patterns, axis=1, keepdims=True), found.patterns.shape[1]
    typical = quantile(usual * head.units, 1 - head.bad, 0.5) ** 2 / settings.strength
    large = jnp.max((patterns * head.units) ** 2 * (1 - head.bad), 1) > settings.tension * typical
    suspect = jnp.append(is_bursting(found, FAST, seen), large & (times > _TENSE))
    patterns = jnp.vstack([found.patterns[FAST], ratio(patterns, sizes)])
    filters = jnp.vstack([found.filters[FAST], filters * sizes])
    always = jnp.pad(loudness_of(found, FAST), ((0, len(times)), (0, 0)), constant_values=_LOUD)
    left = jnp.pad(lax.rsqrt(jnp.maximum(times, 1)), (count, 0), constant_values=1)

    (hertz, labels), loudness = fast_bands(time), always[:, 1::2]
    courses = time.series(filters @ spectrum * flattening(time.hertz(spectrum)))
    power = jnp.moveaxis(jnp.abs(short_spectra(courses, time)) ** 2, 1, 2)
    loud = loudness >= jnp.minimum(_LOUD, loudness.max(axis=1, keepdims=True))
    during, between = (mean_of(power, (x * seen[1::2])[:, None]) for x in (loud, loudness < 1.5))
    added = (during - between) / (flattening(np.maximum(hertz, 5)) ** 2).astype(power.dtype)
    confidence = _kinds.muscle(added, hertz, dipolar(*misfits(head, patterns)[:2]), time)
    named = suspect & (confidence >= settings.min_confidence)
    named &= 0.45 * time.sfreq >= 1.5 * FAST_BAND[0]
    kinds = jnp.where(named, KINDS.index("muscle"), UNUSED)
    bursts, rows = _slots(patterns, kinds, confidence, FAST_SLOTS)

    members = np.arange(labels[-1] + 1)[:, None] == labels
    level = mean_of(added, (hertz >= FAST_BAND[0]) & (hertz <= FAST_BAND[1]))
    spectra = jnp.clip(ratio(mean_of(added[:, None], members), level[:, None]), 1e-3, 3)
    below = np.repeat(_MUSCLE_BELOW, [count, len(times)], axis=0).astype(spectra.dtype)
    spectra = spectra.at[:, :3].set(below[:, : len(members)])
    return (
        dataclasses.replace(bursts, spectra=spectra[rows]),
        filters[rows],
        always[rows],
        left[rows],
    )
