"""Variational EM for the background and the steady sources.

Plain EM moves a source's size and dynamics very slowly, and hardly unmixes two that overlap. So
each update also leaps: it takes a step of Fisher scoring in those, moves the background further,
and drops the slots that are not worth their price. A leap that lowers the bound is undone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxssm.numerics import RUNNING, Fit, repeated, solve, verdict, whitener
from jaxssm.numerics.signals import diagonalized
from jaxssm.separation._seeding import fit_curves, slot_costs
from jaxssm.separation._settings import Settings
from jaxssm.separation._spectra import CrossSpectra, blurred_hertz
from jaxssm.separation._steady import (
    Data,
    Posterior,
    Steady,
    curves,
    data_of,
    infer,
    measured,
    prior_variances,
)

_PATIENCE = 4  # iterations over which convergence is judged
_SETTLING = 3  # iterations before any slot is dropped
_GRACE = 20  # iterations over which a slot comes to pay its whole cost, so that it can grow first
_DAMPING = 0.003  # Two sources of one spectrum can be turned freely, so a step must be held back.
_LONGEST_LEAP = 0.8


class _State(NamedTuple):
    best: Steady
    candidate: Steady
    update: Steady  # the plain one, from the best
    plain: Bool[Array, ""]  # whether that is the candidate
    reach: Float[Array, ""]  # of a leap, as a share of Fisher's step
    value: Float[Array, ""]
    trace: Float[Array, " max_iterations"]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


def posterior(
    steady: Steady, spectra: CrossSpectra, empty: Array, settings: Settings
) -> tuple[Posterior, Data]:
    data, costs = _problem(steady, spectra, empty, settings)
    return infer(steady, data, costs), data


def stepped(
    steady: Steady, spectra: CrossSpectra, empty: Array, settings: Settings, held: Array
) -> Steady:
    """After one whole leap, which frees no slot. `held` is a prior's precision of any rotation."""
    found, data = posterior(steady, spectra, empty, settings)
    reach, spare = jnp.ones((), empty.dtype), jnp.zeros(len(steady.active), bool)
    return _leap(*_maximize(steady, found, data), found, data, reach, spare, held)


def fit_steady(
    steady: Steady, spectra: CrossSpectra, empty: Array, settings: Settings, most: int, least: Array
) -> Fit[Steady]:
    worst = jnp.array(-jnp.inf, empty.dtype)
    counters = jnp.full(most, worst), jnp.int32(0), jnp.int32(RUNNING)
    reach = jnp.array(_LONGEST_LEAP / 2, empty.dtype)
    state = _State(steady, steady, steady, jnp.array(True), reach, worst, *counters)
    problem = *_problem(steady, spectra, empty, settings), least

    def going(_: Array, state: _State) -> Array:
        return state.status == RUNNING

    state = repeated(lambda _, *given: _advance(*given), going, state, most, *problem)
    trace = jnp.where(jnp.arange(most) < state.iterations, state.trace, state.value)
    return Fit(state.best, state.value, trace, state.iterations, state.status)


def _problem(steady: Steady, spectra: CrossSpectra, empty: Array, settings: Settings) -> tuple:
    costs = slot_costs(settings, len(empty), spectra.counts, steady.sfreq)
    return data_of(steady, spectra, empty), costs[steady.groups]


def _advance(state: _State, data: Data, costs: Array, tolerance: Array) -> _State:
    found = infer(state.candidate, data, costs)
    model = dataclasses.replace(state.candidate, evidence=found.evidence)
    accepted, finite = found.bound >= state.value, jnp.isfinite(found.bound)
    update, slope = _maximize(model, found, data)
    grown = jnp.where(state.plain, state.reach, jnp.minimum(1.5 * state.reach, _LONGEST_LEAP))
    reach = jnp.where(accepted, grown, state.reach / 3)
    value = jnp.where(accepted | (state.plain & finite), found.bound, state.value)

    trace, iterations = state.trace.at[state.iterations].set(value), state.iterations + 1
    terms = 2 * data.counts.sum() * len(model.unmixing)
    rounding = jnp.sqrt(jnp.finfo(value.dtype).eps) * terms / 10
    gain = value - trace[jnp.maximum(state.iterations - _PATIENCE, 0)]
    settled = (iterations > _SETTLING + _PATIENCE) & (gain < _PATIENCE * tolerance * terms)
    grace = ~settled * costs * jnp.maximum(1 - state.iterations.astype(costs.dtype) / _GRACE, 0)
    spare = (state.iterations >= _SETTLING) & (found.evidence < -grace)
    leap = _leap(update, slope, found, data, reach, spare)
    further = ((update.weights + 1e-12) / (model.weights + 1e-12)) ** reach
    leap = dataclasses.replace(leap, weights=update.weights * further)
    status = verdict(
        non_finite=state.plain & ~finite,
        fell=state.plain & (found.bound < state.value - rounding),
        converged=(state.plain & ~accepted) | (accepted & settled & (found.evidence.min() >= 0)),
        spent=iterations >= len(trace),
    )
    kept = state.best, state.update, state.update
    models: tuple[Steady, Steady, Steady] = optax.tree.where(accepted, (model, leap, update), kept)
    best = jnp.where(accepted, value, state.value)
    return _State(*models, ~accepted, reach, best, trace, iterations, status)


def _maximize(steady: Steady, found: Posterior, data: Data) -> tuple[Steady, Array]:
    """The conjugate updates, none of which lowers the bound, and its slope by the patterns."""
    deviations, patterns = jnp.sqrt(found.shapes) * steady.active, steady.patterns
    means = found.means * deviations[:, :, None]
    cov = found.cov * deviations[:, :, None] * deviations[:, None]
    moments, spread = means @ means.mT + cov, patterns @ cov
    cross = found.errors @ means.mT - spread
    rest = found.errors @ found.errors.mT + spread @ patterns.T
    energies, prior = jnp.diagonal(moments, 0, 1, 2), 0.5 / prior_variances(steady)

    basis = curves(blurred_hertz(steady.bins, data.resolution))
    power = jnp.diagonal(rest, 0, 1, 2) + energies @ steady.variances.T
    slopes = steady.slope_costs
    weights = fit_curves(steady.weights, basis, power, data.counts, slopes, steady.background)
    precisions = data.counts / (weights @ basis.T)
    variances = steady.active * 0.5 / (precisions @ energies + prior)

    # Each direction is a regression of the residuals on the sources, with the prior as more data.
    def regression(gram: Array, cross: Array, rest: Array) -> tuple[Array, Array]:
        root = whitener(gram + jnp.diag(prior + _ridge(gram)))[0]
        half = (cross - patterns * prior) @ root.T
        return half @ root, rest + (patterns * prior) @ patterns.T - half @ half.T

    sums = [jnp.tensordot(precisions, each, 1) for each in (moments, cross, rest)]
    changes, left = jax.vmap(regression)(*sums)
    turn = jnp.eye(len(patterns), dtype=patterns.dtype)
    if steady.noise == "full":
        turn = diagonalized(turn, left / data.counts.sum())[0]
    turned = turn @ patterns + jnp.sum(turn[:, :, None] * changes, axis=1)
    new = dataclasses.replace(steady, unmixing=turn @ steady.unmixing, weights=weights)
    new = dataclasses.replace(new, patterns=turned, variances=variances)
    return new, 2 * (jnp.einsum("cck->ck", sums[1]) - patterns * prior)


def _ridge(gram: Array) -> Array:
    return 8 * jnp.finfo(gram.dtype).eps * jnp.diag(gram)


def _leap(
    steady: Steady,
    slope: Array,
    found: Posterior,
    data: Data,
    reach: Array,
    spare: Array,
    held: ArrayLike = 0,
) -> Steady:
    counts, active = data.counts, steady.active
    known = (jnp.eye(len(active), dtype=active.dtype) - found.cov) * jnp.outer(active, active)
    excess = jnp.sum(found.means**2, axis=2) - jnp.diagonal(known, 0, 1, 2)

    # A source's spectrum has three numbers: its frequency in widths, its log width and log size.
    units = jnp.hypot(steady.widths, data.resolution)

    def moved(steps: Array) -> tuple[Array, Array]:
        return steady.frequencies + steps[0] * units, steady.widths * jnp.exp(steps[1])

    def log_shapes(steps: Array) -> Array:
        shapes = measured(steady.bins, *moved(steps), data.resolution, steady.sfreq)
        return jnp.log(shapes) + steps[2]

    slopes = jnp.moveaxis(jax.jacfwd(log_shapes)(jnp.zeros(3, active.dtype)), 2, 0)
    gradient = jnp.einsum("afk,fk->ak", slopes, counts[:, None] * excess)
    now, ends = jnp.stack([steady.frequencies, steady.widths]), steady.limits
    stuck = jnp.where(gradient[:2] > 0, now >= ends[1::2], now <= ends[::2])
    free = jnp.vstack([~stuck, active > 0]) * active
    slopes *= free[:, None]
    fisher = jnp.einsum("afk,bfl,fkl->akbl", slopes, slopes, counts[:, None, None] * known**2)
    fisher = fisher.reshape(free.size, -1)
    fisher += jnp.diag(_DAMPING * jnp.diag(fisher) + 1)
    steps = solve(fisher, (gradient * free).ravel()).reshape(3, -1)
    steps *= reach / jnp.maximum(jnp.abs(steps).max(axis=0), 1)
    frequencies, widths = jnp.clip(jnp.stack(moved(steps)), ends[::2], ends[1::2])

    mixed = _remixing(steady.patterns.T @ slope, known, found.shapes, counts, held)
    patterns = steady.patterns + reach * steady.patterns @ mixed
    # Of two that stand in for each other, only the weaker goes.
    overlap = fisher.reshape(3, len(active), 3, -1)[2, :, 2]
    alike = overlap**2 > 0.01 * jnp.outer(jnp.diag(overlap), jnp.diag(overlap))
    weakest = found.evidence <= jnp.min(jnp.where(alike, found.evidence, jnp.inf), axis=1)
    active *= ~(spare & weakest)
    sizes = active * jnp.exp(steps[2] / 2)
    sized = {"patterns": patterns * sizes, "variances": steady.variances * sizes**2}
    peaks = {"frequencies": frequencies, "widths": widths, "active": active}
    return dataclasses.replace(steady, **sized, **peaks)  # type: ignore[arg-type]


def _remixing(slope: Array, known: Array, shapes: Array, counts: Array, held: ArrayLike) -> Array:
    """[l, k] is how much of pattern l to add to pattern k, by Fisher scoring on each pair."""
    own, squares, counts = jnp.diagonal(known, 0, 1, 2), known**2, counts[:, None]
    narrow, wide = 1 / shapes, counts * shapes
    alone = (narrow * own).T @ (wide * own) + jnp.einsum("fl,fk,flk->lk", narrow, wide, squares)
    alone = alone * (1 + _DAMPING) + 1 + held / 8
    joint = (counts * own).T @ own + jnp.tensordot(counts[:, 0], squares, 1) - held / 8
    step = (slope - joint / alone.T * slope.T) / (2 * (alone - joint**2 / alone.T))
    return jnp.clip(step, -0.5, 0.5) * (1 - np.eye(len(step), dtype=step.dtype))
