"""The bands that pairs of factors start from, and their fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.separation import KINDS, Model
from jaxssm.workflows.listed._task import Task

# An iteration's cost grows as the square of the pairs, so only the clearest of each kind get one.
_MOST_PAIRS = {"rhythm": 6, "mains": 4, "drift": 2}
_NARROWEST = 1.0  # Hz, of a starting band
_SLOW = 0.5  # Hz. A band that reaches below this asks for drift.
_FRAME_SECONDS = 0.25  # for which the drive of a rhythm holds its level


def band_of(source: Source, sfreq: float) -> tuple[float, float]:
    low, high, margin = min(source.frequencies), max(source.frequencies), source.bandwidth / 2
    return max(low - margin, 0), min(high + margin, sfreq / 2)


def _steady(model: Model) -> tuple[np.ndarray, ...]:
    """The kinds, frequencies and widths of the steady sources, and their order by evidence."""
    used = np.flatnonzero(model._steady.active)
    kinds, *peaks, evidence = (np.asarray(each)[used] for each in model._columns[:4])
    return np.array(KINDS)[kinds], *peaks, np.argsort(-evidence)


def pairs_for(model: Model) -> tuple[Source, ...]:
    """A pair has two patterns, so it holds two drifts, or both phases of a hum."""
    (kinds, pitch, width, ranked), pairs = _steady(model), []
    narrowest = _NARROWEST * model.sfreq / model._steady.sfreq
    for kind, most in _MOST_PAIRS.items():
        own = ranked[kinds[ranked] == kind]
        if kind == "mains":
            lines = np.rint(pitch[own])
            own = own[np.tril(lines[:, None] == lines).sum(axis=1) % 2 == 1]
        for n in own[:: 2 if kind == "drift" else 1][:most]:
            pairs.append(Source([round(pitch[n], 3)], bandwidth=max(float(width[n]), narrowest)))
    return tuple(pairs)


def left_to_background(model: Model, pairs: Sequence[Source]) -> np.ndarray:
    """The broad humps that no band covers, and the drifts for which there are too few pairs."""
    kinds, pitch, _, ranked = _steady(model)
    low, high = np.array([band_of(pair, model.sfreq) for pair in pairs]).T
    uncovered = ~((low <= pitch[:, None]) & (pitch[:, None] <= high)).any(axis=1)
    drifts = ranked[kinds[ranked] == "drift"][2 * np.sum(low < _SLOW) :]
    return np.union1d(np.flatnonzero((kinds == "broadband") & uncovered), drifts)


class Networks(NamedTuple):
    """What `dfa.initialize` is asked for."""

    hidden: int
    mixing_hidden: int
    joint: bool


class FactorFit(NamedTuple):
    model: dfa.DFA
    trace: np.ndarray
    status: Status


def fit_best(y: np.ndarray, pairs: Sequence[Source], networks: Networks, task: Task) -> FactorFit:
    """The best fit over the restarts."""
    sfreq, channels = task.data.sfreq, len(task.data.samples)
    task.report(f"Fitting {len(pairs)} pairs of factors to {channels} channels")
    bands = [band_of(pair, sfreq) for pair in pairs]
    limits: dict[str, Any] = {"max_iterations": task.max_iterations}
    limits |= {} if task.tolerance is None else {"tolerance": task.tolerance}
    keys = jax.random.split(jax.random.key(task.seed), task.restarts)
    fits = []
    for key in keys:
        start = dfa.initialize(y, bands, sfreq, key=key, **networks._asdict())
        fits.append(jax.device_get(dfa.fit(start, y, **limits)))
        task.report(f"Start {len(fits)} of {len(keys)} took {fits[-1].iterations} iterations")
    found = fits[int(np.argmax([each.objective for each in fits]))]
    if not np.isfinite(found.objective):
        raise FloatingPointError(
            "The fit could not start, because the bound is not finite. Check the data for "
            "extreme values, and for channels without noise."
        )
    if found.status != Status.CONVERGED:
        warn(Status(int(found.status)).message)
    model, trace = found.params, np.asarray(found.trace[: found.iterations])
    if task.switching:
        task.report("Letting the rhythms come and go")
        frame = max(round(_FRAME_SECONDS * sfreq), 1)
        switched = dfa.fit_switching(model, y, frame, tolerance=1e-4)
        if switched.objective > found.objective:
            model, trace = jax.device_get(switched.params), np.append(trace, switched.objective)
    task.report("Separating the sources")
    return FactorFit(model, trace, Status(int(found.status)))
