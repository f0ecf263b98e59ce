"""Letting the decompositions of a cohort take turns, so that those of one shape run together."""

import collections
import dataclasses
import warnings
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Generic, NoReturn, TypeVar

import jax

from jaxssm.factorial import Run
from jaxssm.io import computing
from jaxssm.numerics import Status
from jaxssm.workflows.cohort._batches import Batches, shape_of
from jaxssm.workflows.decomposition import Iterations, MemoryNeed, Resumable

T = TypeVar("T")

_BATCHES_AT_HAND = 4  # Recordings differ in shape, so it takes more than a batch to fill one.
_EXPECTED = ValueError, OSError, MemoryError, FloatingPointError


@dataclasses.dataclass(frozen=True)
class Failure:
    """The result of a recording that could not be decomposed. It is false in an `if`.

    Attributes:
        reason: what went wrong.
        status: always `Status.FAILED`.
    """

    reason: str
    status: Status = dataclasses.field(default=Status.FAILED, init=False, repr=False)

    def __bool__(self) -> bool:
        return False

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"This recording failed, so it has no {name}: {vars(self).get('reason')}"
        )


class Job(Generic[T]):
    """One recording's work. Whatever it raises or warns of stays with it."""

    result: T | Failure

    def __init__(self, index: int, work: Resumable[T]) -> None:
        self.index, self._work = index, work
        self.claim = MemoryNeed(0, 0)
        self.request: Iterations | MemoryNeed | None = None
        self.warnings: list[str] = []
        self.resume(None)

    def resume(self, reply: Run | None) -> None:
        with warnings.catch_warnings(record=True, action="default") as caught, computing():
            try:
                self.request = self._work.send(reply)
            except StopIteration as end:
                self.request, self.result = None, end.value
            except Exception as error:
                self.fail(error)
        self.warnings += [str(warning.message) for warning in caught or []]

    def fail(self, error: Exception) -> None:
        kind = "" if isinstance(error, _EXPECTED) else f"{type(error).__name__}: "
        self.request, self.result = None, Failure(kind + " ".join(str(error).split()))
        self._work.close()


def take_turns(works: Iterable[Resumable[T]], batches: Batches) -> Iterator[Job[T]]:
    """Each job as it ends. A recording is opened only when there is room for another."""
    waiting = enumerate(works)
    jobs: list[Job[T]] = []
    wanted = 1 if batches.most == 1 else _BATCHES_AT_HAND * batches.most
    while True:
        yield from (job for job in jobs if job.request is None)
        jobs = [job for job in jobs if job.request is not None]
        held = sum(job.claim.held for job in jobs)
        room = 2 * (held + max((job.claim.held for job in jobs), default=0)) <= batches.budget
        if claiming := [job for job in jobs if isinstance(job.request, MemoryNeed)]:
            _grant(claiming[0], batches.budget)
        elif room and len(jobs) < wanted and (entry := next(waiting, None)):
            jobs.append(Job(*entry))
        elif jobs:
            _run_fullest(jobs, batches)
        else:
            return


def _grant(job: Job[Any], budget: float) -> None:
    assert isinstance(job.request, MemoryNeed)
    if (needed := sum(job.request)) > budget:
        remedy = "Raise the budget (--memory), or choose fewer channels or a shorter span."
        sizes = f"about {needed / 1e9:.2g} GB of memory, and the budget is {budget / 1e9:.2g} GB"
        return job.fail(MemoryError(f"This needs {sizes}. {remedy}"))
    # A fit that waits keeps its data and the optimiser's history.
    job.claim = job.request._replace(held=job.request.held + job.request.fit / 4)
    job.resume(None)


def _run_fullest(jobs: list[Job[Any]], batches: Batches) -> None:
    groups: dict[Hashable, list[tuple[Job[Any], Iterations]]] = collections.defaultdict(list)
    for job in jobs:
        assert isinstance(job.request, Iterations)
        groups[shape_of(job.request)].append((job, job.request))
    shape, group = max(groups.items(), key=lambda item: len(item[1]))
    size = batches.size(shape, max(job.claim.fit for job, _ in group))
    try:
        with computing():
            runs = jax.block_until_ready(batches.advance([s for _, s in group[:size]], size))
    except jax.errors.JaxRuntimeError as error:
        for job, _ in group[:size]:
            job.fail(error)
        return
    for (job, _), run in zip(group, runs, strict=False):
        job.resume(run)
