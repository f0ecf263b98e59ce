"""Where a study's recordings are worked on: in this process, in several, or on a Dask cluster."""

import collections
import contextlib
import dataclasses
import functools
import gc
import logging
import multiprocessing
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from jaxssm._processes import process_context, settle
from jaxssm.io import require, some
from jaxssm.numerics import warn
from jaxssm.workflows.cohort._outcome import Failure, Outcome

Progress = Callable[[str], None]
Task = Callable[[Progress], str]  # It must survive pickling, and being begun again.
Run = Callable[[Mapping[str, Task]], Iterator[tuple[str, str | None]]]

_TRIES = 3
_PATIENCE = 15  # seconds, for a scheduler to answer
_DIED = (
    "Its worker died each time that it was tried, most likely for lack of memory. Use fewer "
    "--jobs, or give each worker more memory."
)

_turn = threading.Lock()  # Warnings and figures belong to the process, and Dask has threads.


@dataclasses.dataclass(frozen=True)
class Workers:
    """The user's `--jobs` and `--scheduler`. `say` gets each finished recording's description."""

    jobs: int
    scheduler: str | None
    progress: Progress
    say: Callable[[str], None]

    def __post_init__(self) -> None:
        if self.scheduler is not None and self.jobs > 1:
            raise ValueError("--scheduler uses all of the cluster's workers. Leave out --jobs.")

    def path(self, path: Path) -> Path:
        """As a worker finds it. A cluster's have working directories of their own."""
        return path if self.scheduler is None else path.absolute()

    @contextlib.contextmanager
    def started(self, left: int, total: int) -> Iterator[Run]:
        """A function that runs tasks. As each ends it gives its name, and why it failed, if so."""
        if left < total:
            self.progress(f"{total - left} of {total} recordings are done already")
        pool: _Cluster | _Processes
        if left and self.scheduler is not None:
            pool = _Cluster(self.scheduler, self.progress)
        elif left and self.jobs > 1:
            pool = _Processes(min(self.jobs, left))
        else:
            yield lambda tasks: self._told(self._here(tasks), left)
            return
        with contextlib.closing(pool):
            yield lambda tasks: self._told(self._spread(pool, tasks), left)

    def _told(
        self, outcomes: Iterator[tuple[str, Outcome]], total: int
    ) -> Iterator[tuple[str, str | None]]:
        """A warning that many share is given at once for the first, and at the end for the rest."""
        warned = collections.defaultdict(list)
        for count, (name, outcome) in enumerate(outcomes, 1):
            if not (failed := isinstance(outcome.result, Failure)):
                self.say(f"{name}: {outcome.result}")
            for message in dict.fromkeys(outcome.warnings):
                warned[message].append(name)
                if len(warned[message]) == 1:
                    warn(f"{name}: {message}")
            yield name, outcome.result.reason or "It gave no reason." if failed else None
            self.progress(f"{name} {'failed' if failed else 'is done'} ({count} of {total})")
        for message, names in warned.items():
            if names[1:]:
                warn(f"Likewise {some(names[1:], 5)}: {message}")

    def _here(self, tasks: Mapping[str, Task]) -> Iterator[tuple[str, Outcome]]:
        for name, task in tasks.items():
            yield name, _attempt(task, functools.partial(self._tell, name))

    def _tell(self, name: str, text: str) -> None:
        self.progress(f"{name}: {text}")

    def _spread(
        self, pool: "_Cluster | _Processes", tasks: Mapping[str, Task]
    ) -> Iterator[tuple[str, Outcome]]:
        """A worker holds one task at a time, so that its death is laid to no other."""
        waiting, tries = collections.deque(tasks), collections.Counter[str]()
        running: dict[Future, str] = {}
        while waiting or running:
            while waiting and len(running) < pool.size():
                name = waiting.popleft()
                running[pool.submit(functools.partial(_attempt, tasks[name]))] = name
                tries[name] += 1
            for future in wait(running, 1, FIRST_COMPLETED).done:
                name = running.pop(future)
                if (outcome := pool.result(future)) is not None:
                    yield name, outcome
                elif tries[name] < pool.tries:
                    self._tell(name, "Its worker died, so it will be tried again")
                    waiting.append(name)
                else:
                    yield name, Outcome(Failure(_DIED))


def _attempt(task: Task, progress: Progress = lambda text: None) -> Outcome:
    outcome = Outcome()
    with _turn, outcome.kept():
        outcome.result = task(progress)
    gc.collect(1)  # Collections are made rare, and a recording leaves large arrays in cycles.
    return outcome


class _Processes:
    """Each has an executor of its own, since one death ends all the processes of an executor."""

    tries = _TRIES

    def __init__(self, count: int) -> None:
        self._others = set(multiprocessing.active_children())
        self._new = functools.partial(ProcessPoolExecutor, 1, process_context(), settle, (count,))
        self._idle = [self._new() for _ in range(count)]
        self._busy: dict[Future, ProcessPoolExecutor] = {}

    def size(self) -> int:
        return len(self._idle) + len(self._busy)

    def submit(self, call: Callable[[], Outcome]) -> Future:
        executor = self._idle.pop()
        try:
            future = executor.submit(call)
        except BrokenProcessPool:  # It died while idle.
            future = (executor := self._new()).submit(call)
        self._busy[future] = executor
        return future

    def result(self, future: Future) -> Outcome | None:
        """None if the worker died."""
        self._idle.append(self._busy.pop(future))
        return None if isinstance(future.exception(), BrokenProcessPool) else future.result()

    def close(self) -> None:
        for process in set(multiprocessing.active_children()) - self._others:
            process.kill()
        for executor in (*self._idle, *self._busy.values()):
            executor.shutdown()


class _Cluster:
    tries = 1  # Dask tries again by itself.

    def __init__(self, address: str, progress: Progress) -> None:
        self._dask, self._progress = require("distributed", "--scheduler"), progress
        try:
            self._client = self._dask.Client(address, timeout=_PATIENCE, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {address} ({error}). Give its address, as in "
                "tcp://10.0.0.5:8786, or use --jobs on this machine."
            ) from error
        self._address, self._executor = address, self._client.get_executor(pure=False)
        if not self._client.nthreads():
            progress("Waiting for the cluster's first worker")

    def size(self) -> int:
        self._check()
        return max(len(self._client.nthreads()), 1)

    def submit(self, call: Callable[[], Outcome]) -> Future:
        return self._executor.submit(call)

    def result(self, future: Future) -> Outcome | None:
        """None if its workers died."""
        try:
            return future.result()
        except self._dask.KilledWorker:
            return None
        except Exception as error:  # A task keeps its own errors, so this is the cluster's.
            self._check()
            raise ConnectionError(
                f"The cluster could not run a recording ({error!r}). Check that its scheduler is "
                "up, and has this jaxssm, as its workers must. Then run the same command again."
            ) from error

    def _check(self) -> None:
        if self._client.status != "running":
            logging.getLogger("distributed.client").disabled = True  # It would add a traceback.
            raise ConnectionError(
                f"The scheduler at {self._address} is gone. Start it and run the same command "
                "again, which keeps what is done."
            )

    def close(self) -> None:
        self._client.close()
