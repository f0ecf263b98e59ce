"""A cohort's recordings, taken so that those of one shape are fitted together under `vmap`."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxssm._memory import memory_limit
from jaxssm.io import computing
from jaxssm.numerics import check_count, map_subjects
from jaxssm.workflows.cohort._outcome import Failure, Outcome
from jaxssm.workflows.decomposition import Fitted, Prepared, complete, fit_model

_MOST_ON_AN_ACCELERATOR = 64
# A CPU gains nothing from a batch, and alone a fit is exactly that of `decompose`.
_ONE_AT_A_TIME = ("cpu",)


@dataclasses.dataclass(kw_only=True)
class Job(Outcome):
    index: int
    begin: Callable[[float], Prepared]  # It is given the bytes that it may use.
    end: Callable[[Prepared, Fitted | None], Any] = complete


class Batches:
    """How many recordings may be open, and how many are fitted at once."""

    def __init__(self, recordings: int, memory: float | None, batch_size: int | None) -> None:
        batch_size = _MOST_ON_AN_ACCELERATOR if batch_size is None else batch_size
        check_count("batch_size", batch_size, 1)
        if jax.default_backend() in _ONE_AT_A_TIME:
            batch_size = 1
        self._budget = budget_of(memory)
        self._devices = jax.local_devices()[: max(recordings, 1)]
        each = math.ceil(recordings / len(self._devices))
        self._most = len(self._devices) * min(batch_size, each)
        on_device = (self._devices[0].memory_stats() or {}).get("bytes_limit", math.inf)
        self._room = min(self._budget, on_device * len(self._devices))

    def run(self, jobs: Iterable[Job]) -> Iterator[Job]:
        """Each job as it ends. A recording is opened only when there is room for another."""
        groups: dict[Hashable, list[tuple[Job, Prepared]]] = {}
        for job in jobs:
            with job.kept():
                prepared = job.begin(self._budget)
            if isinstance(job.result, Failure):
                yield job
                continue
            shape = _shape_of(prepared) if prepared.problem else None
            groups.setdefault(shape, []).append((job, prepared))
            if shape is None or len(groups[shape]) == self._most:
                yield from self._finish(groups.pop(shape))
            del prepared
            while (sizes := [x.memory for group in groups.values() for _, x in group]) and sum(
                sizes
            ) + max(sizes) > self._room:
                yield from self._finish(groups.pop(max(groups, key=lambda key: len(groups[key]))))
        while groups:
            yield from self._finish(groups.pop(next(iter(groups))))

    def _finish(self, group: list[tuple[Job, Prepared]]) -> Iterator[Job]:
        fits = None
        if len(group) > 1:
            problems = jax.tree.map(lambda *each: np.stack(each), *(x.problem for _, x in group))
            mesh = Mesh(np.array(self._devices[: len(group)]), "subjects")
            # If the device has too little memory for the batch, each is tried alone.
            with computing(), contextlib.suppress(jax.errors.JaxRuntimeError):
                fit = map_subjects(fit_model, mesh)
                fits = jax.device_get(fit(problems, *group[0][1].arguments))
        for n, (job, prepared) in enumerate(group):
            with job.kept():
                own = jax.tree.map(functools.partial(np.take, indices=n, axis=0), fits)
                job.result = job.end(prepared, jax.tree.map(np.asarray, own))
            yield job


def budget_of(memory: float | None) -> float:
    """In bytes."""
    if memory is not None and not memory > 0:
        raise ValueError(f"memory must be a positive number of gigabytes, got {memory!r}.")
    return memory_limit() if memory is None else 1e9 * memory


def _shape_of(prepared: Prepared) -> Hashable:
    leaves, structure = jax.tree.flatten(prepared.problem)
    return structure, *map(np.shape, leaves), repr(prepared.arguments)
