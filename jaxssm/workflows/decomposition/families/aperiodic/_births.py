"""How many steady sources there are: they are born from what is unexplained, and pruned."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.ndimage

from jaxssm.numerics import Status
from jaxssm.workflows.decomposition.families.aperiodic._peak_grid import peak_grid
from jaxssm.workflows.decomposition.families.aperiodic._whittle import (
    Whittle,
    background_alone,
    best_sizes,
)
from jaxssm.workflows.decomposition.prepare import CrossSpectra, seen_at

# On a long recording any misfit is significant. So a source must also reach this many times the
# background at its peak, behind the best spatial filter.
_LEAST_HEIGHT = {"rhythm": 1.5, "drift": 3.0, "mains": 1.0}
_LONG_SECONDS = 300  # And a rhythm must pay its price again in each stretch of this length.
_BORN_AT_ONCE = {"rhythm": 1, "drift": 16, "mains": 4}
_BETWEEN_BIRTHS = 4  # iterations
_FIRST_ROUNDS, _WAIT = 3, 4
_TOLERANCE = 4e-8  # nats a sample and channel, for each squared source
_MERGES_TRIED, _TRIAL = 2, 6
_MOST_FOR_TRIALS = 12  # Among more sources, the trials would take most of the time.


@dataclasses.dataclass
class Grown:
    model: Whittle
    trace: list[float]  # the log-likelihood less each source's price
    changes: list[int]  # the iterations at which sources were born or pruned
    status: Status = Status.ITERATION_LIMIT
    pruned: list[int] = dataclasses.field(default_factory=list)  # their peaks

    def iterate(self, steps: int, limit: int) -> None:
        for _ in range(min(steps, limit - len(self.trace))):
            stepped = self.model.em_step()
            self.model = stepped.reshaped() if len(self.trace) % 2 else stepped.remixed()
            self.trace.append(
                self.model.log_likelihood - _prices(self.model, self.model.peaks).sum()
            )

    def change(self, model: Whittle) -> bool:
        if changed := len(model.peaks) != len(self.model.peaks):
            self.changes += [len(self.trace)] * (len(self.trace) not in self.changes)
            self.model = model
        return changed

    def prune(self) -> bool:
        model = self.model
        while len(model.peaks):
            heights = _heights(model, model.peaks, model.alone[0])
            worth = np.minimum(model.evidence / _prices(model, model.peaks), heights)
            if worth.min() >= 1:
                break
            self.pruned.append(int(model.peaks[worth.argmin()]))
            model = model.only(np.arange(len(worth)) != worth.argmin())
        return self.change(model)

    def merge(self, limit: int) -> bool:
        """Drop a source whose neighbour, once refitted, can do its work.

        Evidence holds the others as they are, so it cannot tell when two share one peak.
        """
        model, count = self.model, len(self.model.peaks)
        if _is_crowded(model):
            return False
        weaker = model.evidence[:, None] < model.evidence
        likeness = np.max(model.likeness * weaker, axis=1, initial=0)
        for n in np.argsort(-likeness)[: min(_MERGES_TRIED, np.sum(likeness > 0.05))]:
            trial = Grown(model.only(np.arange(count) != n).reshaped(), [], [])
            trial.iterate(_TRIAL, _TRIAL)
            if trial.trace[-1] > self.trace[-1] and len(self.trace) < limit:
                self.pruned.append(int(model.peaks[n]))
                self.change(trial.model)
                self.trace.append(trial.trace[-1])
                return True
        return False

    def flatten(self, limit: int) -> bool:
        """Try a white background, which has far fewer numbers to pay for.

        A falling one can hold the tails of drifts nearly as well as they can, and lets go slowly.
        """
        model, channels = self.model, len(self.model.unmixing)
        if (
            _is_crowded(model)
            or not 0 < np.sum(model.grid.kinds[model.peaks] == "drift") < channels
        ):
            return False
        weights = model.weights * 1e-9
        weights[:, 0] = np.quantile(model.background / model.basis[0, :, None], 0.25, axis=0)
        trial = Grown(dataclasses.replace(model, weights=weights).reshaped(), [], [])
        saved = channels * np.log(2 * model.spectra.counts.sum())
        for patience in (0.05 * channels * model.spectra.counts.sum(), 0):
            trial.iterate(_TRIAL, 2 * _TRIAL)
            if trial.trace[-1] + saved + patience < self.trace[-1] or len(self.trace) >= limit:
                return False
        self.model = trial.model
        self.changes.append(len(self.trace))
        self.trace.append(trial.trace[-1])
        return True


def grow(
    spectra: CrossSpectra, limit: int, tolerance: float | None, progress: Callable[[str], None]
) -> Grown:
    grown = Grown(background_alone(spectra, peak_grid(spectra)), [], [])
    values, best = 2 * spectra.counts.sum() * len(grown.model.unmixing), -np.inf
    # The strong sources come before the background may move, or it would rise to cover them.
    for _ in range(_FIRST_ROUNDS):
        if not grown.change(born := _with_births(grown.model)):
            break
        grown.model = born.reshaped().remixed().reshaped()
    waiting, flattened = 0, False
    while len(grown.trace) < limit:
        # The search costs several iterations, so after a fruitless one it waits a while.
        if not (waiting := max(waiting - 1, 0)) and not grown.change(_with_births(grown.model)):
            waiting = _WAIT
        grown.iterate(_BETWEEN_BIRTHS, limit)
        if len(grown.trace) < limit and grown.prune():
            grown.iterate(1, limit)
        progress(f"Iteration {len(grown.trace)}: {len(grown.model.peaks)} steady sources")
        # An iteration with many sources or channels costs more, and so must gain more.
        usual = _TOLERANCE * (
            max(len(grown.model.peaks), 8) ** 2 + (len(spectra.cross[0]) / 2) ** 2
        )
        nats = values * (usual if tolerance is None else tolerance) * _BETWEEN_BIRTHS
        settled = grown.trace[-1] - best < nats and not grown.merge(limit)
        if settled and (flattened or not (flattened := grown.flatten(limit))):
            grown.status = Status.CONVERGED
            break
        best = grown.trace[-1]
    return grown


def _is_crowded(model: Whittle) -> bool:
    return bool(np.sum(model.grid.kinds[model.peaks] != "drift") > _MOST_FOR_TRIALS)


def _prices(model: Whittle, peaks: np.ndarray) -> np.ndarray:
    """The BIC's charge for a pattern, a frequency and a width, by the samples under the peak."""
    seconds = 2 * model.spectra.counts.sum() / model.spectra.sfreq
    kinds = model.grid.kinds[peaks]
    rounds = np.where(kinds == "rhythm", max(seconds / _LONG_SECONDS, 1), 1)
    samples = 2 * seconds / rounds * np.where(kinds == "drift", 0.25, 2)
    return rounds * (len(model.unmixing) + 4) / 2 * np.log(samples)


def _heights(model: Whittle, peaks: np.ndarray, clarity: np.ndarray) -> np.ndarray:
    """At each peak, as multiples of the least that is kept."""
    distances = np.abs(model.spectra.frequencies - model.grid.frequencies[peaks, None])
    at = np.arange(len(peaks)), distances.argmin(axis=1)
    least = np.array([_LEAST_HEIGHT[kind] for kind in model.grid.kinds[peaks]])
    return (model.grid.shapes[peaks] * clarity)[at] / least


def _with_births(model: Whittle) -> Whittle:
    """For each peak, the directions in which the data most exceed the model; the best of those."""
    spectra, grid, precision = model.spectra, model.grid, model.precision()
    surplus, counts = precision @ spectra.cross @ precision, spectra.counts
    shapes = grid.shapes[grid.tried] / spectra.of_smooth(np.ones(len(spectra.fine)))
    weights = counts * np.where(shapes > 0.1 * shapes.max(axis=1, keepdims=True), shapes, 0)
    peaks: list[int] = []
    patterns = []
    sums = (np.tensordot(weights, each, 1) for each in (surplus, precision))
    for peak, seen, expected in zip(grid.tried, *sums, strict=True):
        size = len(seen)
        top = max(size - _BORN_AT_ONCE[grid.kinds[peak]], 0), size - 1
        expected = expected + 1e-11 * np.trace(expected) * np.eye(size)
        ratios, vectors = scipy.linalg.eigh(seen, expected, subset_by_index=top, check_finite=False)
        patterns += list(vectors.T[ratios > 1.5])
        peaks += [peak] * (len(patterns) - len(peaks))
    if not peaks:
        return model
    chosen, found = np.array(peaks), np.array(patterns)
    outer = (found[:, :, None] * found[:, None, :]).reshape(len(found), -1)
    clarity, power = (outer @ each.reshape(len(each), -1).T for each in (precision, surplus))
    start = 1 / np.max(grid.shapes[chosen] * clarity, axis=1, keepdims=True)
    sizes, gains = best_sizes(grid.shapes[chosen] * start, clarity, power, counts, rounds=8)
    sizes = sizes * start[:, 0]
    gains = gains - _prices(model, chosen)
    gains[_heights(model, chosen, clarity * sizes[:, None]) < 1] = 0

    direct = [line for line, aliased in spectra.lines.items() if not aliased]
    direct += [seen_at(x, spectra.sfreq) for x in spectra.supplies if x < spectra.sfreq / 2]
    if not np.isin(grid.lines[model.peaks], direct).any():
        gains[~np.isin(grid.lines[chosen], [0, *direct])] = 0  # No hum, so no alias of one.

    ratios = grid.shapes[chosen] * clarity * sizes[:, None]
    reach = ratios / (1 + ratios) * np.sqrt(counts)
    reach /= np.linalg.norm(reach, axis=1, keepdims=True)
    metric = np.tensordot(counts / np.trace(precision, axis1=1, axis2=2), precision, 1)
    cosines = found @ metric @ found.T
    cosines = np.abs(cosines) / np.sqrt(np.outer(*[np.diag(cosines)] * 2))
    pitches = grid.frequencies[chosen]
    clash = (reach @ reach.T > 0.3) & ((cosines > 0.7) | (np.abs(pitches[:, None] - pitches) < 2))
    born: list[int] = []
    for n in np.argsort(-gains)[: np.sum(gains > 0)]:
        # Two that answer to one excess wait for the next round, unless they are one peak's own.
        rivals = [m for m in born if chosen[m] != chosen[n] and clash[m, n]]
        born += [n] * (not rivals)
    return model.with_sources(
        np.column_stack([model.patterns, (found[born] * np.sqrt(sizes[born, None])).T]),
        np.append(model.peaks, chosen[born]),
    )
