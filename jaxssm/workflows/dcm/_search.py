"""The search for the best clusters: restarts on the linearised model, and ascents from the best."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxssm import dcm
from jaxssm.numerics import Fit

_ROUNDS = 3  # of restarts, each linearised where the last one led
_PROMISE = 1.0  # nats


@dataclasses.dataclass(frozen=True)
class Search:
    population: dcm.Population
    subjects: dcm.Subject
    restarts: int
    max_iterations: int
    rng: np.random.Generator
    progress: Callable[[str], None]

    def offering(self, clusters: int) -> "Search":
        population = dataclasses.replace(self.population, offered=clusters)
        return dataclasses.replace(self, population=population)

    def ascend(self, start: dcm.GroupState | None) -> Fit[dcm.Group]:
        fit = dcm.fit_group(
            self.population, self.subjects, start, max_iterations=self.max_iterations
        )
        return jax.device_get(fit)

    def prune(self, pooled: Fit[dcm.Group]) -> Fit[dcm.Group]:
        # Mostly small numbers, as surplus clusters do not always empty.
        sizes = np.geomspace(2, max(self.population.capacity, 2), self.restarts).round()
        return self._refine(self._improve(pooled, float(pooled.objective), sizes.tolist()))

    def sweep(self, pooled: Fit[dcm.Group]) -> tuple[Fit[dcm.Group], np.ndarray]:
        """The best fit, and the free energy for each number of clusters."""
        fits = [self.offering(1)._improve(pooled, -np.inf, [1])]
        for size in range(2, self.population.capacity + 1):
            fits.append(self.offering(size)._improve(fits[-1], -np.inf, [size] * self.restarts))
        values = np.array([fit.objective for fit in fits])
        best = int(values.argmax())
        return self.offering(best + 1)._refine(fits[best]), values

    def _improve(self, best: Fit[dcm.Group], bar: float, sizes: Sequence[float]) -> Fit[dcm.Group]:
        """Restart and climb, for as long as that clears the bar and finds other clusters."""
        for number in range(1, _ROUNDS + 1):
            self.progress(f"Restarting with up to {max(sizes):.0f} clusters, round {number}")
            tried = [self._restart(best.params.state, int(size)) for size in sizes]
            start = max(tried, key=lambda fit: float(fit.objective))
            if start.objective < bar + _PROMISE:
                break
            found = self.ascend(start.params)
            if not found.objective > bar:
                break
            before, best, bar = best, found, float(found.objective)
            if np.array_equal(_together(before.params), _together(best.params)):
                break
        return best

    def _restart(self, state: dcm.GroupState, size: int) -> Fit[dcm.GroupState]:
        key = jax.random.key(self.rng.integers(2**32))
        return jax.device_get(dcm.regroup(key, self.population, state, size))

    def _refine(self, fit: Fit[dcm.Group]) -> Fit[dcm.Group]:
        self.progress("Refining the estimates")
        return jax.device_get(
            dcm.refine_group(
                self.population, self.subjects, fit.params, max_iterations=self.max_iterations
            )
        )


def _together(group: dcm.Group) -> np.ndarray:
    labels = np.argmax(group.responsibilities, axis=1)
    return labels[:, None] == labels
