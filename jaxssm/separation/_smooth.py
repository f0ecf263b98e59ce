"""The sources of a whole recording. Each group is estimated from what the ones before it left.

The order is hum, heart, muscle, eyes and transients, and then the rhythms and drifts together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm.numerics import brief_stage, compiled, signals, staged
from jaxssm.numerics.signals import Timeline, moving_max, moving_mean, ratio, spectrum_of, steps_of
from jaxssm.separation._bursts import Estimate, precisions_of
from jaxssm.separation._electrodes import FEWEST_TO_REPAIR
from jaxssm.separation._fast import FAST_SLOTS, fast_spectra, smooth_fast
from jaxssm.separation._heart import smooth_heart
from jaxssm.separation._hum import smooth_hum
from jaxssm.separation._intake import Steps, filled, likeliest
from jaxssm.separation._model import Model
from jaxssm.separation._passing import Passing, without_passing
from jaxssm.separation._slow import SLOW_FRAME, slow_spectra, smooth_slow
from jaxssm.separation._spectra import step_gain
from jaxssm.separation._steady import Steady, noise_roots, regress

_SHARP_BAND = (6.0, 40.0)  # Hz. The largest slow waves have next to nothing there.
_SWAMPED = 4  # the level at which a source is 64 times the background in its direction
_SLOWEST_RHYTHM = 0.4  # Hz
_SLOW_PRIOR = 1e4  # How much further than in the fit a drift may have wandered, in variance.


class Switching(NamedTuple):
    """The slow sources, the fast ones and the heart's, padded as the timeline is."""

    means: Float[Array, "slots size"]
    activity: Float[Array, "slots frames"]
    unrepaired: Bool[Array, " frames"]
    evidence: Float[Array, " bursts"]
    errors: Float[Array, "bins bursts"]  # the spectrum of each one's posterior error
    passing: Passing | None = None


@staged
def without_hum(
    steady: Steady, muscles: Array, steps: Steps, bandwidth: ArrayLike, time: Timeline
) -> tuple:
    """The hums, the spectrum of the rest, and what whitens the steady part of that."""
    roots = noise_roots(steady)
    hums, rest = smooth_hum(steady, roots, muscles, steps, jnp.asarray(bandwidth), time)
    return hums, time.integrated(rest), roots


def no_muscles(steps: Steps) -> Any:
    """Patterns of the usual shape, so that one compiled program serves with and without."""
    channels = steps.values.shape[0]
    return np.zeros((channels, min(channels, FAST_SLOTS)), steps.values.dtype)


def find_artefacts(
    model: Model, steps: Steps, ecg: Array | None, bandwidth: ArrayLike, time: Timeline
) -> tuple[Array, Switching | None]:
    muscles = model._fast.patterns if model._fast else no_muscles(steps)
    hums, spectrum, roots = without_hum(model._steady, muscles, steps, bandwidth, time)
    if not model._switching:
        return hums, None
    passing = None
    if model._head and steps.values.shape[0] > FEWEST_TO_REPAIR:
        passing, spectrum = without_passing(
            model._head, model._switching, model.settings, spectrum, time
        )
    return hums, _switching(model, roots, spectrum, steps.present, ecg, passing, time)


@staged
def _switching(
    model: Model,
    roots: Array,
    spectrum: Array,
    present: Array,
    ecg: Array | None,
    passing: Passing | None,
    time: Timeline,
) -> Switching:
    assert model._slow is not None and model._fast is not None
    shared, bins = (roots, model.settings), model._steady.bins
    beats, beating = spectrum[:0], present[: time.frames]
    if model._heart is not None:
        beats, beating = smooth_heart(model._heart, spectrum, present, ecg, time)
        spectrum -= _mixed(model._heart.patterns, beats)
    fast = smooth_fast(model._fast, model._slow, *shared, spectrum, present, bins, time)
    spectrum -= _mixed(model._fast.patterns, fast.spectrum)
    slow = smooth_slow(model._slow, *shared, spectrum, present, bins, time)
    spectrum -= _mixed(model._slow.patterns, slow.spectrum)

    bad = _unrepaired(model, spectrum, slow, time.framed(present).min(axis=1), time)
    fade = 1 - moving_mean(jnp.repeat(1 - moving_max(1 - bad, 1), time.frame), time.frame)
    means = time.series(jnp.vstack([slow.spectrum, fast.spectrum, beats])) * fade
    on = [1 - part.probabilities[..., 0] for part in (slow, fast)]
    activity = jnp.vstack([*on, jnp.tile(beating, (len(beats), 1))]) * (1 - bad)
    evidence, errors = map(jnp.hstack, zip(slow[2:], fast[2:], strict=True))
    passing = passing and passing._replace(means=passing.means * fade)
    return Switching(means, activity, bad > 0, evidence, errors, passing)


@compiled
def burst_spectra(model: Model) -> Float[Array, "bins bursts levels"]:
    """Of the slow sources and then the fast ones, at each level."""
    assert model._slow is not None and model._fast is not None
    roots, hertz = noise_roots(model._steady), model._steady.bins.hertz
    slow, fast = (precisions_of(part.patterns, roots) for part in (model._slow, model._fast))
    slow = slow_spectra(model._slow, slow, model.settings, hertz)
    return jnp.hstack([slow, fast_spectra(model._fast, fast, hertz)])


def _mixed(patterns: Array, spectrum: Array) -> Array:
    return lax.complex(patterns @ spectrum.real, patterns @ spectrum.imag)


def _unrepaired(
    model: Model, spectrum: Array, slow: Estimate, seen: Array, time: Timeline
) -> Array:
    """1 where what is left is still far from EEG, or slow sources swamp most of the directions."""
    assert model._usual is not None
    low, limit = time.slowed(SLOW_FRAME), model.settings.damage
    spectrum = lax.stop_gradient(spectrum[:, : low.size // 2 + 1] * ratio(1, model._usual)[:, None])
    whole, sharp = (
        seen * low.framed(low.series(spectrum, band) ** 2).mean(axis=(0, 2))
        for band in (signals.EEG_BAND, _SHARP_BAND)
    )
    wild = (moving_mean(whole, 5) > limit) | (moving_mean(sharp, 1) > limit / 5)
    loud = slow.probabilities[..., _SWAMPED:].sum(axis=2) > 0.5
    bad = wild | (loud.sum(axis=0) > max(len(spectrum) / 2, 1))
    return 1 - moving_max(1 - moving_max(bad.astype(seen.dtype), 10), 5)


@brief_stage
def less_switching(model: Model, steps: Steps, found: Switching) -> Steps:
    """The steps without those sources, and without the stretches that are not repaired."""
    patterns = jnp.hstack([part.patterns for part in model._switching])
    seen = steps.seen * jnp.repeat(~found.unrepaired, len(steps.seen) // len(found.unrepaired))
    noise = found.passing.means if found.passing else 0
    return steps.less(patterns @ found.means + noise)._replace(
        seen=jnp.where(seen.any(), seen, steps.seen)
    )


@staged
def smooth_waves(
    model: Model,
    y: Float[Array, "steps channels"],
    mask: Array,
    steps: Steps,
    hums: Array,
    found: Switching | None,
    time: Timeline,
) -> tuple[Float[Array, "waves steps"], Float[Array, " slots"]]:
    """The rhythms and drifts by Wiener's filter, which is Kalman's far from the ends.

    Drifts are measured from zero in y. With them comes every slot's posterior variance.
    """
    steady, drifts = model._steady, model._steady.groups[model._steady.waves] == 2
    nodes = np.union1d(steady.bins.hertz, np.r_[0:2:0.125])
    background, shapes = steady.spectra(nodes)
    shapes, patterns = shapes[:, steady.waves], steady.patterns[:, steady.waves]
    # Closing the data into a loop adds a ramp, which the rhythms must not take up.
    rise = 1 + 1e-6 - 1 / (1 + (nodes[:, None] / _SLOWEST_RHYTHM) ** 4)
    shapes *= np.where(drifts, 1, rise).astype(shapes.dtype)
    # One more row is for what is slower than anything that the fit saw.
    background = jnp.vstack([background, background[0]])
    shapes = jnp.vstack([shapes, jnp.where(drifts, _SLOW_PRIOR * shapes[0], shapes[0])])
    white, root, _ = jax.vmap(regress, (None, 0, 0))(patterns, background, shapes)
    gains = jnp.sqrt(shapes)[..., None] * (root.mT @ (root @ white.mT))
    gains = gains * lax.rsqrt(background)[:, None] @ steady.unmixing

    others = [steady.mixing[:, steady.hums], *(part.patterns for part in model._switching)]
    known = jnp.hstack(others) @ (hums if found is None else jnp.vstack([hums, found.means]))
    known += found.passing.means if found and found.passing else 0
    rest, holes = steps.values - steps_of(known) * steps.seen, ~mask.T & mask.any(axis=1)
    whole = lax.cond(holes.any(), lambda: _refilled(steady, rest, holes, time), lambda: rest)
    spectrum = time.integrated(whole)
    waves = time.series(time.filtered(spectrum, nodes, gains[:-1]))[:, : len(y)]

    # Offsets between stretches and the overall trend are not in that spectrum. They are drift.
    known = (known + time.series(spectrum))[:, : len(y)]
    offsets = mask.T * (jnp.where(mask, y, 0).T / model._sensors.scale[:, None] - known)
    waves += (drifts[:, None] * gains[-1]) @ filled(model._sensors.cov, offsets, holes)

    errors = (shapes * jnp.sum(root**2, axis=1))[:-1] * steady.passed(nodes)[:, None]
    shares = np.gradient(nodes) * np.where((nodes == 0) | (nodes == nodes[-1]), 1, 2) / steady.sfreq
    variances = [_hum_errors(model), shares.astype(errors.dtype) @ errors]
    if found is not None:
        variances.append(steady.bins.shares.astype(errors.dtype) @ found.errors)
    if model._heart is not None:
        variances.append(model._heart.errors**2)
    return waves, jnp.hstack(variances) * (model.kinds >= 0)


def _refilled(steady: Steady, steps: Array, holes: Array, time: Timeline) -> Array:
    """With the holes filled anew, since each frequency has its own relations among the channels."""
    roots, hertz = noise_roots(steady), steady.bins.hertz
    power = step_gain(jnp.asarray(np.maximum(hertz, 1), roots.dtype), time.sfreq)
    gains = roots.mT @ roots / power[:, None, None]
    holes = jnp.pad(holes, ((0, 0), (0, time.size - holes.shape[1])))

    def precision(x: Array) -> Array:
        return time.series(time.filtered(spectrum_of(x), hertz, gains))

    return likeliest(precision, steps, holes | jnp.roll(holes, 1, axis=1), None)


def _hum_errors(model: Model) -> Array:
    """The background that passes a filter as wide as the hum's."""
    steady, hums = model._steady, model._steady.hums
    background = steady.spectra(steady.frequencies[hums])[0]
    precisions = jnp.sum(steady.patterns[:, hums] ** 2 / background.T, axis=0)
    widths = jnp.maximum(model.settings.hum_bandwidth, steady.widths[hums])
    return ratio(2 * np.pi / steady.sfreq * widths, precisions)
