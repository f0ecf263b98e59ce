"""How many steady sources there are: they are born from what is unexplained, and pruned."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.ndimage

from jaxssm.numerics import Status
from jaxssm.workflows.decomposition.families._peak_grid import peak_grid
from jaxssm.workflows.decomposition.families._whittle import Whittle, background_alone, best_sizes
from jaxssm.workflows.decomposition.prepare import CrossSpectra

# On a long recording any misfit is significant. So a source must also reach this many times the
# background at its peak, behind the best spatial filter.
_LEAST_HEIGHT = {"rhythm": 1.5, "drift": 3.0, "mains": 1.0}
_BORN_AT_ONCE = {"rhythm": 1, "drift": 16, "mains": 4}
_BETWEEN_BIRTHS = 4  # iterations
_FIRST_ROUNDS = 3
_TOLERANCE = 5e-5  # nats a sample and channel
_DIP = 0.6  # Under this share of the background on all channels, a band was filtered out.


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


def grow(
    spectra: CrossSpectra, limit: int, tolerance: float | None, tell: Callable[[str], None]
) -> Grown:
    grown = Grown(_without_dips(background_alone(spectra, peak_grid(spectra))), [], [])
    nats = (_TOLERANCE if tolerance is None else tolerance) * 2 * spectra.counts.sum()
    nats, best = nats * len(grown.model.unmixing), -np.inf
    # The strong sources come before the background may move, or it would rise to cover them.
    for _ in range(_FIRST_ROUNDS):
        grown.model = _with_births(grown.model).reshaped().remixed().reshaped()
    while len(grown.trace) < limit:
        grown.change(_with_births(grown.model))
        grown.iterate(_BETWEEN_BIRTHS, limit)
        if len(grown.trace) < limit and grown.prune():
            grown.iterate(1, limit)
        tell(f"Iteration {len(grown.trace)}: {len(grown.model.peaks)} steady sources")
        if grown.trace[-1] - best < nats * _BETWEEN_BIRTHS:
            grown.status = Status.CONVERGED
            break
        best = grown.trace[-1]
    return grown


def _without_dips(model: Whittle) -> Whittle:
    """The start again, with the bands that a filter took out lifted back to the background.

    A smooth background cannot follow a filter's edge, and what is left of it would pass for a peak.
    """
    for _ in range(4):
        spectra = model.spectra
        power = np.einsum("ci,fic->fc", model.unmixing, spectra.cross @ model.unmixing.T)
        share = np.mean(power / model.background, axis=1)
        sure = _DIP * np.exp(-3 / np.sqrt(spectra.counts * power.shape[1]))
        if not (dips := scipy.ndimage.binary_dilation(share < sure, iterations=2)).any():
            break
        lifted = spectra.cross / np.where(dips, np.minimum(share, 1), 1)[:, None, None]
        model = background_alone(dataclasses.replace(spectra, cross=lifted), model.grid)
    return model


def _prices(model: Whittle, peaks: np.ndarray) -> np.ndarray:
    """The BIC's charge for a pattern, a frequency and a width, by the samples under the peak."""
    seconds = 2 * model.spectra.counts.sum() / model.spectra.sfreq
    hertz = np.where(model.grid.kinds[peaks] == "drift", 0.25, 2)
    return (len(model.unmixing) + 4) / 2 * np.log(2 * seconds * hertz)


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
        expected = expected + 1e-13 * np.trace(expected) * np.eye(size)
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
    return dataclasses.replace(
        model,
        patterns=np.column_stack([model.patterns, (found[born] * np.sqrt(sizes[born, None])).T]),
        peaks=np.append(model.peaks, chosen[born]),
    )
