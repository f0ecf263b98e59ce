"""One sample through all the filters."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.live import _bursts, _heart, _intake, _oscillators, _passing
from jaxssm.numerics import charts, dot, full_precision
from jaxssm.separation import FEWEST_TO_REPAIR

_SURPRISE_SECONDS, _LARGEST_SURPRISE = 1.0, 100


class LiveModel(eqx.Module):
    """Filters for one montage, as a pytree. Models of one shape can be stacked for `vmap`."""

    _unit: Float[Array, " channels"]  # All below is for y / unit.
    _intake: _intake.Intake
    _oscillators: _oscillators.Oscillators
    _hum: Float[Array, "channels steady"]
    _bursts: _bursts.Bursts | None
    _patterns: Float[Array, "channels bursts"]
    _removed: Float[Array, "channels channels+steady+bursts"]  # from the levels and the sources
    _delay: int = eqx.field(static=True)
    _noise: Float[Array, "channels channels"] | None = None  # of the channels that are bad
    _heartbeat: _heart.Heart | None = None
    _movements: _passing.Passing | None = None

    def _charts(self) -> charts.Charts:
        return {"_removed": charts.real}


class _Past(NamedTuple):
    y: Float[Array, "*delay channels"]
    steady: Float[Array, "*delay channels"]  # filled in, and less its level
    moved: Float[Array, "*delay channels"]  # the level, less its first value
    present: Bool[Array, "*delay channels"]
    passing: Float[Array, "*delay channels"]  # This and the rest are late by its lead.
    white: Float[Array, "*delay rank"]
    counted: Bool[Array, " *delay"]


class State(eqx.Module):
    """All that is kept of the past. Its size never changes."""

    _taken: _intake.Taken
    _belief: _oscillators.Belief  # of the newest sample as it came, and of the delayed one, cleaned
    _bursts: tuple[_bursts.Detector, _bursts.Filter] | None
    _past: _Past
    _place: Int[Array, ""]
    _origin: Float[Array, " channels"]
    _variances: Float[Array, " rhythms"]
    _surprise: Float[Array, " rhythms"]
    _beats: _heart.Beats | None = None
    _recent: _passing.Recent | None = None


class Estimate(eqx.Module):
    """What one step gives.

    Attributes:
        cleaned: the sample that came `delay` steps ago, less the excluded sources; zero before it.
        phase: of each rhythm at the newest sample, in radians: it is amplitude × cos(phase).
        phase_sd: the root of its expected squared error. It is 1.8 when nothing is known.
        amplitude: in the units of the decomposition's `sources`.
    """

    cleaned: Float[Array, " channels"]
    phase: Float[Array, " rhythms"]
    phase_sd: Float[Array, " rhythms"]
    amplitude: Float[Array, " rhythms"]


def init(model: LiveModel) -> State:
    """Start the filters.

    Args:
        model: the `model` of a `LiveCleaner`.

    Returns:
        The state before the first sample.

    Raises:
        ValueError: unless `jax_enable_x64` is on.
    """
    if not jax.config.values["jax_enable_x64"]:
        raise ValueError("The live filters need float64. Turn on jax_enable_x64.")
    model = jax.tree.map(jnp.asarray, model)
    rows = jnp.zeros((model._delay + 1, len(model._unit)))
    white = jnp.zeros((len(rows), len(model._bursts.unmixing) if model._bursts else 0))
    decay, drive = model._oscillators.uncertainty[:2]
    return State(
        _intake.start(model._intake),
        _oscillators.start(model._oscillators, 2),
        _bursts.start(model._bursts) if model._bursts else None,
        _Past(rows, rows, rows, rows > 0, rows, white, rows[:, 0] > 0),
        jnp.int32(0),
        rows[0],
        drive / (1 - decay),
        jnp.ones_like(drive),
        model._heartbeat and _heart.start(model._heartbeat),
        model._movements and _passing.start(model._movements),
    )


@full_precision
def step(
    model: LiveModel, state: State, y: Float[ArrayLike, " channels"], ecg: ArrayLike = np.nan
) -> tuple[State, Estimate]:
    """Take in one sample.

    Args:
        model: the filters.
        state: from `init`, or from the step before.
        y: the sample, in the units of the fit. NaN stands for a value that is missing.
        ecg: the sample of an ECG channel, if there is one. It tells when the heart beats.

    Returns:
        The next state, and the estimate.

    Raises:
        ValueError: unless y has one value for each of the model's channels.
    """
    if np.shape(y) != model._unit.shape:
        raise ValueError(f"y must be one sample of shape {model._unit.shape}, got {np.shape(y)}.")
    y, steady = jnp.asarray(y, float), model._oscillators
    hum = dot(model._hum, (state._belief.sources[0] * steady.poles).real)
    finite = jnp.isfinite(y)  # Dividing a NaN would put it in the unit's gradient.
    scaled = jnp.where(finite, jnp.where(finite, y, 0) / model._unit, y)
    taken = _intake.take(model._intake, state._taken, scaled, hum)
    origin = jnp.where(state._taken.seen == 0, taken.level, state._origin)

    recent, calm, passing, lead = state._recent, taken.rest, jnp.zeros_like(y), 0
    if model._movements and recent:
        recent, calm, passing = _passing.update(model._movements, recent, taken.rest)
        calm, lead = calm - passing, model._movements.lead

    white, counted, bursts = state._past.white[0], state._past.counted[0], state._bursts
    if model._bursts and bursts:
        present = state._past.present[(state._place - lead) % (model._delay + 1)]
        any_seen = (present if lead else taken.present).any()
        detector, white, counted = _bursts.detect(model._bursts, bursts[0], calm, any_seen)
    now = _Past(y, taken.rest + hum, taken.level - origin, taken.present, passing, white, counted)
    past = jax.tree.map(lambda rows, row: rows.at[state._place].set(row), state._past, now)

    def earlier(steps: int) -> _Past:
        return jax.tree.map(lambda rows: rows[(state._place - steps) % len(rows)], past)

    sources, then = jnp.zeros_like(model._patterns[0]), earlier(model._delay)
    if model._bursts and bursts:
        drives, due = _bursts.drives(model._bursts, detector), earlier(model._bursts.lead)
        kalman, sources = _bursts.update(model._bursts, bursts[1], drives, due.white, due.counted)
        bursts = detector, kalman

    passing = earlier(model._delay - lead).passing
    tracks = jnp.stack([now.steady, then.steady - passing - dot(model._patterns, sources)])
    seen = jnp.stack([now.present.any(), then.present.any()])
    belief, surprises = _oscillators.update(steady, state._belief, tracks, seen)
    removed = dot(model._removed, jnp.concatenate([then.moved, belief.sources[1].real, sources]))
    removed += passing
    if model._heartbeat and (beats := state._beats):
        beats, part = _heart.update(model._heartbeat, beats, taken.rest, jnp.asarray(ecg, float))
        state, removed = dataclasses.replace(state, _beats=beats), removed + part
    cleaned = then.y - jnp.where(then.present, removed * model._unit, 0)
    if model._noise is not None:
        rest = then.steady + then.moved - removed
        rest, noise = origin + rest, dot(model._noise, rest)
        filled = (origin != 0) & (then.present.sum() >= max(FEWEST_TO_REPAIR, len(y) / 2))
        cleaned = jnp.where(filled & ~then.present, rest * model._unit, cleaned)
        cleaned -= jnp.where(filled | then.present, noise * model._unit, 0)

    share = jnp.mean(now.present, dtype=float)
    variances = _oscillators.phase_variances(steady, state._variances, share)
    pace = seen[0] / (_SURPRISE_SECONDS * model._intake.sfreq)
    largest = _LARGEST_SURPRISE * state._surprise
    surprise = state._surprise + pace * (jnp.minimum(surprises, largest) - state._surprise)
    place = (state._place + 1) % (model._delay + 1)
    others = place, origin, variances, surprise, state._beats, recent
    state = State(taken, belief, bursts, past, *others)
    return state, Estimate(cleaned, *rhythms_of(model, state))


@full_precision
def rhythms_of(model: LiveModel, state: State) -> tuple[Array, Array, Array]:
    """Their phases, those phases' deviations, and their amplitudes."""
    rhythms = dot(model._oscillators.rhythms, state._belief.sources[0])
    snr = jnp.abs(rhythms) / jnp.sqrt(state._variances * state._surprise)
    # A rhythm starts at zero, whose angle has no derivative.
    return jnp.angle(jnp.where(rhythms == 0, 1, rhythms)), _spread(snr), jnp.abs(rhythms)


def _spread(snr: Array) -> Array:
    """The RMS angle of a point that lies `snr` from zero, in round noise of unit deviation."""
    return jnp.interp(1 / (1 + snr), *_SPREADS)


def _tabled_spreads() -> tuple[np.ndarray, np.ndarray]:
    nearness, angles = np.linspace(0, 1, 33), np.linspace(0, np.pi, 512)[:, None]
    snr = 1 / nearness[1:] - 1
    along, across = snr * np.cos(angles), snr * np.sin(angles)
    density = np.exp(-(snr**2) / 2) / np.sqrt(2 * np.pi)
    density = density + along * scipy.special.ndtr(along) * np.exp(-(across**2) / 2)
    squares = np.trapezoid(angles**2 * density, axis=0) / np.trapezoid(density, axis=0)
    return nearness, np.append(0, np.sqrt(squares))


_SPREADS = _tabled_spreads()
