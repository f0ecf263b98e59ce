"""Steering a fit: restarts, and moves that drop or merge sources when the bound rises."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array

from jaxssm import factorial
from jaxssm.factorial import FLGSSM, Run
from jaxssm.numerics import Fit, Status, compiled, warn
from jaxssm.workflows.listed._shapes import pad_pieces, slots_needed
from jaxssm.workflows.listed._task import Task
from jaxssm.workflows.listed.linear._separator import Spectra, spectra_of
from jaxssm.workflows.sources import PRUNED_BELOW

_CHUNK = 25  # iterations between reports of progress
_OPENING = 40  # iterations
_ROUND = 100  # iterations between rounds of moves, and for each restart
_TRIAL = 40  # iterations for a move to prove itself
_ALIKE = 0.8  # the cosine between two patterns above which a merge is worth trying
# Work is counted as samples × states² × iterations, so that results do not depend on the clock.
_NATS_FOR_WORK = 2e-8
_WORK_OF_COMPILING = 1e10
_WORK_FOR_FAILED_MOVES = 1e10


@dataclasses.dataclass
class Outcome:
    model: FLGSSM
    origins: np.ndarray  # of each of the model's sources, among those first given
    trace: list[float]
    changes: list[int]
    status: Status


def fit_best(y: np.ndarray, known: np.ndarray | None, task: Task) -> Outcome:
    search = _Search(y, task)

    def start(restart: int) -> FLGSSM:
        plain = restart == 0 and all(source.frequencies for source in task.sources)
        return factorial.initialize(
            search.y,
            task.sources,
            task.data.sfreq,
            inference=task.model,  # type: ignore[arg-type]
            noise="diagonal" if task.noise == "diagonal" else "full",
            mixing=known,
            length=search.length,
            key=None if plain else jax.random.fold_in(jax.random.key(task.seed), restart),
        )

    task.report("Compiling")
    search.open([start(n) for n in range(task.restarts)], np.arange(len(task.sources)))
    outcome = search.finish(moves=task.model == "vb")
    if not outcome.trace:
        raise FloatingPointError(
            "The fit could not start, because the likelihood is not finite. Check the data for "
            "extreme values, and for channels without noise."
        )
    if outcome.status != Status.CONVERGED:
        warn(outcome.status.message)
    return outcome


class _Search:
    def __init__(self, y: np.ndarray, options: Task) -> None:
        self.y, self.length = jax.device_put((pad_pieces(y), np.int32(y.shape[1])))
        self._limit, self._tolerance = options.max_iterations, options.tolerance
        self._report = options.report
        self._samples, (self._steps, self._channels) = y.shape[0] * y.shape[1], y.shape[1:]
        self._trace: list[float] = []
        self._changes: list[int] = []
        self._wasted = 0.0
        self._failed: set[tuple[int, ...]] = set()

    def _best_start(self, starts: list[FLGSSM]) -> FLGSSM:
        """The start that is ahead after a round, with all of them run under `vmap`."""
        if len(starts) == 1:
            return starts[0]
        self._report(f"Trying {len(starts)} starts")
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *starts)
        fits = jax.device_get(_fit_each(stacked, self.y, self.length, min(_ROUND, self._limit)))
        best = np.argmax(np.nan_to_num(fits.objective, nan=-np.inf))
        return jax.tree.map(lambda leaf: leaf[best], fits.params)

    def open(self, starts: list[FLGSSM], origins: np.ndarray) -> None:
        self._origins = origins
        self._begin(self._start(self._best_start(starts)))
        self._continue(_OPENING)

    def finish(self, moves: bool) -> Outcome:
        while True:
            self._continue(_ROUND)
            settled, spent = not self._run.state.running, len(self._trace) >= self._limit
            moved = moves and self._trace and not spent and self._move(settled)
            if spent or (settled and not moved):
                fit = jax.device_get(self._run.result())
                status = Status(int(fit.status))
                return Outcome(fit.params, self._origins, self._trace, self._changes, status)
            if not settled:
                self._shrink()

    def _start(self, model: FLGSSM) -> Run:
        # One trace length, so that trials and the fit itself share a compiled program.
        return Run.start(jax.device_put(model), self.y, self.length, self._limit + _ROUND)

    def _advance(self, run: Run, steps: int) -> Run:
        states = np.array(run.prior.orders) @ np.asarray(run.prior.active)
        nats = _NATS_FOR_WORK * self._samples * (states + self._channels) ** 2
        if self._tolerance is not None:
            nats = self._tolerance * self._samples * self._channels
        return run.advance(self.y, self.length, np.int32(steps), np.float64(nats))

    def _begin(self, run: Run) -> None:
        self._run, self._recorded = run, int(run.state.iterations)

    def _continue(self, steps: int) -> None:
        until = min(len(self._trace) + steps, self._limit)
        while self._run.state.running and len(self._trace) < until:
            self._run = self._advance(self._run, min(_CHUNK, until - len(self._trace)))
            done = int(self._run.state.iterations)
            trace = np.asarray(self._run.state.trace)
            values = trace[self._recorded : done] + float(self._run.offset)
            if not np.isfinite(values).all():
                return
            self._trace += list(values)
            self._recorded = done
            self._report(
                f"Iteration {len(self._trace)}: bound {self._trace[-1]:,.1f}, "
                f"{np.sum(np.asarray(self._run.prior.active))} sources"
            )

    def _move(self, settled: bool) -> bool:
        """Make the first move that raises the bound, if there is one."""
        model = jax.device_get(self._run.result().params)
        work = self._samples * _orders(model).sum() ** 2
        for label, moved in self._candidates(model, settled):
            if label in self._failed or (label and self._wasted > _WORK_FOR_FAILED_MOVES):
                continue
            steps = _TRIAL if label else 3
            trial = self._advance(self._start(moved), steps)
            # Both get as many more iterations, or any move would win while the fit still climbs.
            self._continue(steps)
            if _objective(trial) >= self._trace[-1]:
                self._changes.append(len(self._trace))
                self._trace.append(_objective(trial))
                self._begin(trial)
                self._move(settled=False)
                return True
            self._wasted += steps * max(work, _WORK_FOR_FAILED_MOVES / 50 / _TRIAL)
            self._failed.add(label)
            self._failed.discard(())
        return False

    def _candidates(self, model: FLGSSM, settled: bool) -> Iterator[tuple[tuple[int, ...], FLGSSM]]:
        spectra = spectra_of(model, self._steps, self._samples)
        evidence = spectra.evidence(self._samples)
        # The strongest source always stays, so that there is a model to run.
        order = [int(n) for n in np.argsort(evidence) if factorial.in_use(model)[n]]
        if dead := [n for n in order[:-1] if evidence[n] < PRUNED_BELOW]:
            yield (), factorial.drop(model, dead)
        if not settled:
            return
        sizes = _orders(model)
        white = np.linalg.solve(np.linalg.cholesky(model.noise_cov), model.mixing)
        white /= np.maximum(np.linalg.norm(white, axis=0), 1e-100)
        alike, overlap = np.abs(white.T @ white), _overlaps(spectra)
        for rank, spare in enumerate(order[:-1]):
            for kept in sorted(order[rank + 1 :], key=lambda n: -alike[n, spare]):
                if alike[kept, spare] > _ALIKE and (sizes[kept] > 4 or overlap[kept, spare] > 0.5):
                    yield (*self._origins[[spare, kept]],), factorial.merge(model, kept, spare)
            if evidence[spare] < 30 * (len(white) + sizes[spare] ** 2):
                yield (self._origins[spare],), factorial.drop(model, [spare])

    def _shrink(self) -> None:
        """Compile a smaller model, if the dropped sources would cost more than that does."""
        model = jax.device_get(self._run.result().params)
        orders = _orders(model)
        kept = slots_needed(orders, np.asarray(factorial.in_use(model)))
        saving = self._samples * (orders.sum() ** 2 - orders[kept].sum() ** 2) * 2 * _ROUND
        if saving > _WORK_OF_COMPILING:
            self._origins = self._origins[kept]
            self._begin(self._start(factorial.shrink(model, kept)))


@compiled
def _fit_each(starts: FLGSSM, y: Array, length: Array, steps: int) -> Fit[FLGSSM]:
    return jax.vmap(lambda x: factorial.fit(x, y, length=length, max_iterations=steps))(starts)


def _objective(run: Run) -> float:
    return float(run.state.best.value) + float(run.offset)


def _orders(model: FLGSSM) -> np.ndarray:
    return np.array([len(system[2]) for system in factorial.source_systems(model)])


def _overlaps(spectra: Spectra) -> np.ndarray:
    """Bhattacharyya's coefficient between each pair of spectra."""
    roots = np.sqrt(spectra.prior / spectra.mean(spectra.prior)[:, None])
    return np.array([spectra.mean(root * roots) for root in roots])
