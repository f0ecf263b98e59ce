"""Which samples the model should see: gaps, stuck channels and jumps are not brain activity."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy

from jaxssm.numerics import runs, warn
from jaxssm.separation import FEWEST_TO_REPAIR, HUM_PERIOD
from jaxssm.workflows.decomposition.prepare._recording import Recording
from jaxssm.workflows.decomposition.prepare._resampling import ratio_of, resample

_STUCK_SECONDS, _STUCK_SAMPLES = 0.2, 16  # A value held for longer than both is missing.
_SHORT_GAP_SECONDS = 0.1
# A jump's step, as a multiple of the channel's median step and of those nearby; and its margin.
_JUMP_SIZE, _JUMP_CONTRAST, _JUMP_SECONDS = 25, 8, 0.04
_LARGEST_POP = 500  # times the median step
_PULSE_SIZE, _PULSE_SECONDS = 100, 0.03  # times the median step, and at most
_WILD_SIZE, _WILD_LAGS = 1000, 21  # times a small change in 0.1 s, for a third of so many
_MOST_JUMPS, _MANY = 2000, 0.25
_WORST_CHANNEL = 0.25  # A channel that lacks more of its samples would cost the others too much.
_RINGING = 20  # samples at the lower rate


class Screening(NamedTuple):
    missing: np.ndarray  # (channels, times): NaN, stuck at one value, or under a pulse
    absent: np.ndarray  # the part of `missing` that is too long to bridge
    jumps: np.ndarray  # (times,)
    jumping: np.ndarray  # (channels, times): which of them do
    pops: np.ndarray  # (times,): the modest jumps of a few channels

    def only(self, kept: np.ndarray) -> "Screening":
        missing, absent, jumping = (x[kept] for x in (self.missing, self.absent, self.jumping))
        return self._replace(missing=missing, absent=absent, jumping=jumping)

    def without_pops(self) -> "Screening":
        """For a model of passing noise, which repairs a pop better if it sees the whole of it."""
        if len(self.jumping) <= FEWEST_TO_REPAIR or not self.pops.any():
            return self
        return self._replace(jumps=self.jumps & ~self.pops, jumping=self.jumping & ~self.pops)


def _long_runs(flags: np.ndarray, shortest: float, lead: int = 0) -> np.ndarray:
    found, spans = np.zeros(len(flags), bool), runs(flags)
    for start, stop in spans[spans[:, 1] - spans[:, 0] >= shortest]:
        found[start - lead : stop] = True
    return found


def screen(recording: Recording) -> Screening:
    sfreq = recording.sfreq
    missing, absent, jumping, large, pulses = np.zeros((5, *recording.samples.shape), bool)

    def channel(n: int) -> None:
        missing[n] = ~np.isfinite(recording.samples[n])
        row = np.where(missing[n], np.nan, recording.samples[n])
        steps = np.diff(row, prepend=np.nan)
        steps[recording.breaks[recording.breaks < len(row)]] = np.nan
        missing[n] |= _long_runs(steps == 0, max(_STUCK_SAMPLES, _STUCK_SECONDS * sfreq), lead=1)
        absent[n] = _long_runs(missing[n], max(3, _SHORT_GAP_SECONDS * sfreq))
        steps[missing[n] | np.roll(missing[n], 1) | (missing[n].mean() >= 0.5)] = np.nan
        steps = np.abs(steps)
        if (moving := steps[steps > 0]).size:
            usual = np.median(moving[:: len(moving) // 2**16 + 1])
            # Only what is True is written, so that the rest takes no memory.
            at = _pulses(row, steps, usual, sfreq)
            pulses[n, at], steps[at] = True, np.nan
            every, huge = _jumps(row, steps, usual, sfreq) | _wild(row, sfreq)
            jumping[n, every] = large[n, huge] = True

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(channel, range(len(missing))))
    if (at := pulses.any(axis=0)).any():
        missing[:, at] |= pulses[:, at] | (pulses[:, at].mean(axis=0) > _MANY)
    jumps = jumping.any(axis=0)
    # Where many channels jump, the others do too, if by less.
    jumping[:, jumps] |= jumping[:, jumps].mean(axis=0) > _MANY
    pops = np.zeros_like(jumps)
    for start, stop in runs(jumps):
        pops[start:stop] = not (large[:, start:stop].any() or jumping[:, start:stop].all(0).any())
    return Screening(missing, absent, jumps, jumping, pops)


def resample_and_screen(recording: Recording, sfreq: float) -> tuple[Recording, Screening]:
    """Resampling makes stuck values ripple and jumps ring, so they are found before it."""
    screening = screen(recording)
    if ratio_of(recording.sfreq, sfreq) == 1:
        return recording, screening
    samples = np.where(screening.missing, np.nan, recording.samples)
    gapped = dataclasses.replace(recording, samples=samples)
    slower = resample(gapped, sfreq)
    found = screen(slower)
    for first, last in runs(screening.jumps):
        start, stop = (t * len(found.jumps) // len(screening.jumps) for t in (first, last))
        ringing = slice(max(start - _RINGING, 0), stop + _RINGING)
        found.jumps[ringing] = found.jumping[:, ringing] = True
        found.pops[ringing] = screening.pops[first]
    return slower, found


def _pulses(row: np.ndarray, steps: np.ndarray, median: float, sfreq: float) -> np.ndarray:
    """A stimulator's pulse is huge and brief, and the level returns. A filter would ring at it."""
    found = np.zeros(len(row), bool)
    if not np.any(steps > _PULSE_SIZE * median):
        return found
    longest = max(round(_PULSE_SECONDS * sfreq), 2)
    steep = scipy.ndimage.binary_closing(
        steps > _PULSE_SIZE / 10 * median, np.ones(longest // 2 + 1)
    )
    for start, stop in runs(steep):
        size, shift = np.nanmax(steps[start:stop]), abs(row[stop - 1] - row[start - 1])
        found[start:stop] = stop - start <= longest and size > max(_PULSE_SIZE * median, 5 * shift)
    return found


def _jumps(row: np.ndarray, steps: np.ndarray, median: float, sfreq: float) -> np.ndarray:
    """A jump is a step far beyond those around it, after which the level stays changed.

    The first row has all of them, and the second those that are no pop: they last, or are huge.
    """
    jumps = np.zeros((2, len(row)), bool)
    near, side = max(2, round(_JUMP_SECONDS * sfreq)), max(20, round(sfreq / 2))
    candidates = np.flatnonzero(steps > _JUMP_SIZE * median)
    for t in candidates[np.argsort(-steps[candidates])][:_MOST_JUMPS]:
        if jumps[0, t]:
            continue
        start = max(t - side, 0)
        before, after = (part[np.isfinite(part)] for part in (row[start:t], row[t : t + side]))
        usual = np.nanpercentile(steps[start : t + side], 80)
        shift = abs(np.median(after) - np.median(before))
        if steps[t] > _JUMP_CONTRAST * usual and (shift > steps[t] / 2 or t < near):
            later = row[min(t + 4 * side, len(row) - 1)] - np.median(before)
            lasting = abs(later) > 0.8 * steps[t] or steps[t] > _LARGEST_POP * median
            jumps[: 1 + lasting, max(t - near, 0) : t + near] = True
    return jumps


def _wild(row: np.ndarray, sfreq: float) -> np.ndarray:
    """Where a channel keeps swinging far beyond any artefact, as when its electrode is off."""
    lag = max(round(HUM_PERIOD * sfreq), 1)
    changes = np.nan_to_num(np.abs(np.diff(row[::lag])))
    if not changes.any():
        return np.zeros(len(row), bool)
    swinging = changes > _WILD_SIZE * np.quantile(changes[changes > 0], 0.25)
    if swinging.any():
        swinging = scipy.ndimage.uniform_filter1d(swinging.astype(float), _WILD_LAGS) > 0.3
        swinging = scipy.ndimage.maximum_filter1d(swinging, _WILD_LAGS)
    return np.repeat(np.append(swinging, swinging[-1]), lag)[: len(row)]


def usable_channels(recording: Recording, screening: Screening) -> np.ndarray:
    """False for the channels that are flat, railed or empty."""
    recorded = ~screening.missing.all(axis=0) & ~recording.bad
    if not recorded.any():
        raise ValueError("Every sample is flat, missing or marked BAD. Check the recording.")
    lacking = np.array([row[recorded].mean() for row in screening.missing])
    usable = lacking <= max(_WORST_CHANNEL, lacking.min())
    if dead := [repr(name) for name, ok in zip(recording.names, usable, strict=True) if not ok]:
        warn(f"Left out of the fit as flat, railed or empty: {', '.join(dead)}.")
    return usable
