"""Fitting dynamical factor analysis to a recording's pieces."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.listed._task import Task
from jaxssm.workflows.listed.factors._pairs import band_of

_FRAME_SECONDS = 0.25  # for which the drive of a rhythm holds its level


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
