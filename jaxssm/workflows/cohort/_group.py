"""Fits that share their rhythms, among recordings that may differ in channels and rate."""

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import separation
from jaxssm.io import computing
from jaxssm.numerics import restate, warn
from jaxssm.workflows.cohort._batches import Job
from jaxssm.workflows.cohort._outcome import Failure
from jaxssm.workflows.decomposition import Fitted, Prepared, complete, fitted_of

_APART = (
    "It has under half of the channels that most of the group has, so it cannot share their "
    "rhythms. Give all the recordings the same channel names, or decompose this one alone."
)


class Member(NamedTuple):
    """All that is kept of a recording while the others are fitted."""

    channels: list[str]
    fitted: Fitted


def as_member(prepared: Prepared, fitted: Fitted | None) -> Member:
    fitted = fitted_of(prepared, fitted)
    assert fitted
    return Member([name.casefold().strip(". ") for name in prepared.recording.names], fitted)


def with_shared_rhythms(jobs: list[Job], budget: float) -> Iterator[Job]:
    """Jobs whose results are members, each as it becomes a decomposition."""
    members = [job for job in jobs if not isinstance(job.result, Failure)]
    counts = collections.Counter(name for job in members for name in set(job.result.channels))
    usual = {name for name, count in counts.items() if 2 * count > len(members)}
    for job in members:
        if 2 * len(usual & set(job.result.channels)) < max(len(usual), 1):
            job.result = Failure(_APART)
    yield from (job for job in jobs if isinstance(job.result, Failure))
    if not (members := [job for job in members if not isinstance(job.result, Failure)]):
        return
    places = [np.array([list(counts).index(x) for x in job.result.channels]) for job in members]
    with computing():
        found = [separation.candidates(job.result.fitted[1].params) for job in members]
        slots = max(len(each.hertz) for each in found)
        found = [_among(*each, slots, len(counts)) for each in zip(found, places, strict=True)]
        templates, matches = separation.common(jax.tree.map(lambda *x: np.stack(x), *found))
    if not templates.kept.any():
        warn("These recordings have no rhythm in common, so their rows do not correspond.")
    for job, own, match in zip(members, places, np.asarray(matches), strict=True):
        (start, fit), job.warnings = job.result.fitted, []  # They will all come again.
        with job.kept():
            seen = _on_channels(templates, functools.partial(np.take, indices=own, axis=-1))
            model, first = jax.device_get(separation.adopt(fit.params, seen, match))
            prepared = job.begin(budget)._replace(shared=tuple(first[first >= 0].tolist()))
            job.result = complete(prepared, (start, restate(fit, model, 0)))
        yield job


def _on_channels(rhythms: Any, change: Callable) -> Any:
    return jax.tree.map(lambda x: change(x) if x.ndim == 2 else x, jax.device_get(rhythms))


def _among(rhythms: Any, places: np.ndarray, slots: int, channels: int) -> Any:
    """On the channels of the whole group, with zeros for those that it lacks."""
    rhythms = _on_channels(rhythms, lambda x: x @ np.eye(channels)[places])
    return jax.tree.map(lambda x: np.pad(x, [(0, slots - len(x)), (0, 0)][: x.ndim]), rhythms)
