"""The heart's source: one waveform, repeated at each beat.

Beats are alike, so their average gives the whole waveform, with the T wave, far better than any
one beat could. A switching variance would find the spike alone.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxssm.numerics import brief_stage, eigh, psd_solve, whitener
from jaxssm.numerics.signals import Timeline, moving_max, quantile, ramp, ratio, spectrum_of
from jaxssm.separation._kinds import KINDS, UNUSED
from jaxssm.switching.candidates import BANDS, SPIKY, Candidates

HEART_SLOTS = 3

_WAVE_BAND = (0.5, 100.0)  # Hz
_SPIKE_SECONDS = 0.06  # on each side of the beat
HEART_LEAD = 0.35  # the share of the waveform that comes before the beat
_CLOSEST = 6  # frames between two beats
_FEWEST_BEATS = 12  # With fewer, a mean beat would hold much of the brain's activity.
_STARTS, _ROUNDS = 3, 3


class Heart(eqx.Module):
    patterns: Float[Array, "channels slots"]
    kinds: Float[Array, " slots"]
    confidence: Float[Array, " slots"]
    evidence: Float[Array, " slots"]
    errors: Float[Array, " slots"]  # the standard error of each waveform
    waveforms: Float[Array, "slots second"]
    filter: Float[Array, " channels"]  # where the spike is clearest
    spike: Float[Array, " spike"]  # its shape there, scaled so that a beat matches it at 1
    by_ecg: Float[Array, ""]  # 1 if the beats were those of an ECG channel


class _Beats(NamedTuple):
    times: Int[Array, " most"]  # in samples, with the valid ones first
    valid: Bool[Array, " most"]


def _compact(times: Array, valid: Array) -> _Beats:
    places = jnp.where(valid, jnp.cumsum(valid) - 1, len(valid))
    moved = jnp.zeros_like(times).at[places].set(times, mode="drop")
    return _Beats(moved, jnp.arange(len(valid)) < valid.sum())


def _peaks(course: Array, least: Array | float, time: Timeline) -> _Beats:
    blocks = course.reshape(-1, _CLOSEST * time.frame)
    tops = blocks.max(axis=1)
    times = blocks.argmax(axis=1) + jnp.arange(len(blocks)) * blocks.shape[1]
    beaten = [
        (jnp.roll(tops, way) >= tops) & (jnp.abs(jnp.roll(times, way) - times) < blocks.shape[1])
        for way in (1, -1)
    ]
    return _compact(times, (tops > least) & ~beaten[0] & ~beaten[1])


def _tallest(course: Array, time: Timeline) -> _Beats:
    """The peaks over half of the usual highest in 1.5 s, on whichever side is higher."""
    tops = jnp.stack([course, -course]).reshape(2, time.frames // 30, -1).max(axis=2)
    up, down = quantile(tops, tops > 0, 0.5)
    return _peaks(jnp.where(up >= down, course, -course), 0.55 * jnp.maximum(up, down), time)


def _intervals(beats: _Beats, time: Timeline, like: Array) -> tuple[Array, Array, Array]:
    """In seconds; which are valid; and the median of the nine around each."""
    intervals, valid = jnp.diff(beats.times).astype(like.dtype) / time.sfreq, beats.valid[1:]
    around = jnp.abs(jnp.arange(len(valid))[:, None] + np.arange(-4, 5))
    last = valid.sum() - 1
    near = intervals[jnp.maximum(last - jnp.abs(last - around), 0)]
    below = jnp.sum(near[:, None] <= near[:, :, None], axis=2)
    return intervals, valid, jnp.min(jnp.where(below >= 5, near, jnp.inf), axis=1)


def _regularity(beats: _Beats, seen: Array, time: Timeline) -> Array:
    """The share of the time between beats at a steady interval, of a pulse from 35 to 167."""
    intervals, valid, usual = _intervals(beats, time, seen)
    steady = valid & (jnp.abs(intervals - usual) < 0.15 * usual) & (usual > 0.36) & (usual < 1.7)
    return ratio(intervals @ steady * time.sfreq, seen.sum()) * (beats.valid.sum() >= _FEWEST_BEATS)


def _matches(course: Array, spike: Array, time: Timeline) -> _Beats:
    kernel = jnp.roll(jnp.pad(spike, (0, len(course) - len(spike))), -(len(spike) // 2))
    beats = _peaks(jnp.fft.irfft(jnp.fft.rfft(course) * jnp.fft.rfft(kernel).conj()), 0.55, time)
    # A match that splits one usual interval in two is noise.
    intervals, valid, usual = _intervals(beats, time, course)
    splits = valid[1:] & (intervals[1:] + intervals[:-1] < 1.2 * usual[1:])
    return _compact(beats.times, beats.valid & ~jnp.pad(splits, 1))


def _average(y: Array, beats: _Beats, lags: np.ndarray) -> Array:
    """Around the beats. One that falls in a blink or a clench counts for less."""
    epochs = y[:, (beats.times[:, None] + lags) % y.shape[1]]
    power = jnp.mean(epochs**2, axis=(0, 2))
    weights = ratio(beats.valid, jnp.maximum(power, quantile(power, beats.valid, 0.5)))
    return ratio(jnp.einsum("cbt,b->ct", epochs, weights), weights.sum())


def _whitening(y: Array, seen: Array) -> Array:
    cov = y @ y.T / seen.sum()
    return whitener(cov + 1e-6 * jnp.trace(cov) * jnp.eye(len(y), dtype=y.dtype) / len(y))[0]


@brief_stage
def fit_heart(
    found: Candidates, spectrum: Array, seen: Array, ecg: Array | None, least: Any, time: Timeline
) -> Heart:
    """`ecg` is the spectrum of such channels, of which the first is used."""
    channels, dtype, reach = len(spectrum), seen.dtype, round(_SPIKE_SECONDS * time.sfreq)
    spiky = time.series(spectrum, BANDS[SPIKY]) * seen
    root, lags = _whitening(spiky, seen), np.arange(-reach, reach + 1)

    def components(beats: _Beats) -> tuple[Array, Array, Array]:
        """The mean spike, and filters for its main components with their sizes."""
        mean = _average(spiky, beats, lags)
        values, axes = eigh(root @ mean @ (root @ mean).T)
        spare = 0, max(HEART_SLOTS - channels, 0)
        axes, values = jnp.pad(axes.T[::-1], (spare, (0, 0))), jnp.pad(values[::-1], spare)
        return mean, axes[:HEART_SLOTS] @ root, jnp.maximum(values[:HEART_SLOTS], 0)

    def rematch(beats: _Beats, _: None) -> tuple[_Beats, None]:
        mean, filters, powers = components(beats)
        return _matches(filters[0] @ spiky, ratio(filters[0] @ mean, powers[0]), time), None

    def best(beats: _Beats, count: int) -> tuple[Array, _Beats]:
        scores, chosen = lax.top_k(jax.vmap(_regularity, (0, None, None))(beats, seen, time), count)
        return scores, jax.tree.map(lambda x: x[chosen], beats)

    courses = found.filters[SPIKY] @ spiky
    if ecg is not None:
        courses = jnp.vstack([time.series(ecg[0], BANDS[SPIKY]) * seen, courses])
    every = jax.vmap(_tallest, (0, None))(courses, time)
    starts = best(every, min(_STARTS, len(courses)))[1]
    refined = lax.map(lambda start: lax.scan(rematch, start, length=_ROUNDS)[0], starts)
    scores, beats = best(refined, 1)
    by_ecg = jnp.array(ecg is not None) & (every.valid[0].sum() >= _FEWEST_BEATS)
    beats = jax.tree.map(lambda a, b: jnp.where(by_ecg, a[0], b[0]), every, beats)

    mean, filters, powers = components(beats)
    count, sizes = jnp.maximum(beats.valid.sum(), 1).astype(dtype), jnp.sqrt(powers / len(lags))
    # Noise alone leaves a mean of this size. A spike's length holds about five free values.
    kept = sizes > 1.5 * (1 + (channels / 5) ** 0.5) / jnp.sqrt(count)
    patterns = kept * ratio(mean @ (filters @ mean).T, powers)

    wide = time.series(spectrum, _WAVE_BAND) * seen
    white = (root := _whitening(wide, seen)) @ patterns
    courses = psd_solve(white.T @ white, white.T @ root) @ wide
    intervals, valid, _ = _intervals(beats, time, seen)
    lags = np.arange(round(time.sfreq)) - round(HEART_LEAD * time.sfreq)
    period = jnp.minimum(quantile(intervals, valid, 0.5), 1) * time.sfreq
    phase = ratio(lags.astype(dtype), period) + HEART_LEAD
    waveforms, inside = _average(courses, beats, lags), jnp.minimum(phase, 1 - phase)
    ends = ((inside >= 0) & (inside < 0.03)).astype(dtype)
    waveforms -= ratio(waveforms @ ends, ends.sum())[:, None]
    waveforms *= jnp.sin(np.pi / 2 * ramp(inside, 0, 0.05)) ** 2

    spread = jnp.sqrt(valid @ (intervals - ratio(valid @ intervals, valid.sum())) ** 2 / count)
    tests = (
        ramp(scores[0], 0.55, 0.85),
        ramp(ratio(powers[0], jnp.sum(waveforms[0] ** 2)), 0.03, 0.17),  # not regular blinks
        ramp(spread, 0.002, 0.008),  # not a response to a stimulus, which comes by the clock
    )
    confidence = jnp.where(by_ecg, 1, jnp.min(jnp.stack(tests)))
    kept &= confidence >= least
    return Heart(
        patterns * kept,
        jnp.where(kept, KINDS.index("heart"), UNUSED).astype(dtype),
        confidence * kept,
        5 * count * sizes**2 / 2,
        jnp.sqrt(jnp.sum(courses**2, axis=1) / seen.sum() / count),
        waveforms * kept[:, None],
        filters[0],
        ratio(filters[0] @ mean, powers[0]),
        by_ecg.astype(dtype),
    )


def smooth_heart(
    heart: Heart, spectrum: Array, seen: Array, ecg: Array | None, time: Timeline
) -> tuple[Array, Float[Array, " frames"]]:
    """The sources' spectrum, and 1 in the frames around each spike."""
    beats = _matches(time.series(heart.filter @ spectrum, BANDS[SPIKY]) * seen, heart.spike, time)
    # In data without this heart, chance matches would put spikes in.
    few = beats.valid.sum() < _FEWEST_BEATS
    beats = beats._replace(valid=beats.valid & (few | (_regularity(beats, seen, time) >= 0.4)))
    if ecg is not None:
        told = _tallest(time.series(ecg[0], BANDS[SPIKY]) * seen, time)
        beats = jax.tree.map(lambda a, b: jnp.where(heart.by_ecg > 0, a, b), told, beats)
    train = jnp.zeros_like(seen).at[beats.times].add(beats.valid.astype(seen.dtype))
    waveforms = jnp.pad(heart.waveforms, ((0, 0), (0, time.size - heart.waveforms.shape[1])))
    waveforms = jnp.fft.rfft(jnp.roll(waveforms, -round(HEART_LEAD * time.sfreq), axis=1))
    return waveforms * spectrum_of(train), moving_max(time.framed(train).max(axis=1), 1)
