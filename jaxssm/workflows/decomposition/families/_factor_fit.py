"""Fitting dynamical factor analysis to a recording's pieces."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.decomposition.families._bands import FACTOR_MODELS, band_of

_FRAME_SECONDS = 0.25  # for which the drive of a rhythm holds its level


class FactorFit(NamedTuple):
    params: dfa.DFA
    trace: np.ndarray
    status: Status


def fit_factors(
    versions: Sequence[np.ndarray],
    sources: Sequence[Source],
    sfreq: float,
    options: dict[str, Any],
    tell: Callable[[str], None],
) -> tuple[int, FactorFit]:
    """The best fit over the restarts and the versions of the data, and its version."""
    bands = [band_of(source, sfreq) for source in sources]
    limits = {n: options[n] for n in ("max_iterations", "tolerance") if options[n] is not None}
    keys = jax.random.split(jax.random.key(options["seed"]), options["restarts"])
    trials, fits = list(itertools.product(range(len(versions)), keys)), []
    for version, key in trials:
        y = versions[version]
        start = dfa.initialize(y, bands, sfreq, key=key, **FACTOR_MODELS[options["model"]])
        fits.append(jax.device_get(dfa.fit(start, y, **limits)))
        tell(f"Start {len(fits)} of {len(trials)} took {fits[-1].iterations} iterations")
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
    if options["switching"]:
        tell("Letting the rhythms come and go")
        frame = max(round(_FRAME_SECONDS * sfreq), 1)
        switched = dfa.fit_switching(model, versions[version], frame, tolerance=1e-4)
        if switched.objective > found.objective:
            model, trace = jax.device_get(switched.params), np.append(trace, switched.objective)
    return version, FactorFit(model, trace, Status(int(found.status)))
