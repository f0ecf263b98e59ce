"""Fitting dynamical factor analysis to a recording's pieces."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.decomposition.families._family import Task
from jaxssm.workflows.decomposition.families.factors._pairs import band_of

_FRAME_SECONDS = 0.25  # for which the drive of a rhythm holds its level


class Networks(NamedTuple):
    """What `dfa.initialize` is asked for."""

    hidden: int
    mixing_hidden: int
    joint: bool


class FactorFit(NamedTuple):
    model: dfa.DFA
    version: int
    trace: np.ndarray
    status: Status


def fit_factors(
    versions: Sequence[np.ndarray], pairs: Sequence[Source], networks: Networks, task: Task
) -> FactorFit:
    """The best fit over the restarts and the versions of the data."""
    options, sfreq, channels = task.options, task.recording.sfreq, len(task.recording.names)
    options.report(f"Fitting {len(pairs)} pairs of factors to {channels} channels")
    bands = [band_of(pair, sfreq) for pair in pairs]
    limits: dict[str, Any] = {"max_iterations": options.max_iterations}
    limits |= {} if options.tolerance is None else {"tolerance": options.tolerance}
    keys = jax.random.split(jax.random.key(options.seed), options.restarts)
    trials, fits = list(itertools.product(range(len(versions)), keys)), []
    for version, key in trials:
        y = versions[version]
        start = dfa.initialize(y, bands, sfreq, key=key, **networks._asdict())
        fits.append(jax.device_get(dfa.fit(start, y, **limits)))
        options.report(f"Start {len(fits)} of {len(trials)} took {fits[-1].iterations} iterations")
    best = int(np.argmax([found.objective for found in fits]))
    found, version = fits[best], trials[best][0]
    if not np.isfinite(found.objective):
        raise FloatingPointError(
            "The fit could not start, because the bound is not finite. Check the data for "
            "extreme values, and for channels without noise."
        )
    if found.status != Status.CONVERGED:
        warn(Status(int(found.status)).message)
    model, trace = found.params, np.asarray(found.trace[: found.iterations])
    if options.switching:
        options.report("Letting the rhythms come and go")
        frame = max(round(_FRAME_SECONDS * sfreq), 1)
        switched = dfa.fit_switching(model, versions[version], frame, tolerance=1e-4)
        if switched.objective > found.objective:
            model, trace = jax.device_get(switched.params), np.append(trace, switched.objective)
    options.report("Separating the sources")
    return FactorFit(model, version, trace, Status(int(found.status)))
