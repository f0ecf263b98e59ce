"""Embedded clustering of a group."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Literal, Self

import jax
import numpy as np

from jaxssm import dcm
from jaxssm.dcm import Integrator
from jaxssm.io import computing
from jaxssm.numerics import Fit, Status, check_count, compiled
from jaxssm.workflows.dcm._fit import StudyLike, as_study, check_status
from jaxssm.workflows.dcm._result import DCMClusters

Selection = Literal["prune", "sweep"]

_ROUNDS = 3  # of restarts, each linearised where the last one led
_PROMISE = 1.0  # nats


def cluster_dcm(
    studies: Sequence[StudyLike],
    max_clusters: int = 10,
    *,
    integrator: Integrator = "spm",
    selection: Selection = "prune",
    restarts: int = 10,
    max_iterations: int = 100,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> DCMClusters:
    """Estimate every subject's connectivity, and cluster the subjects by it, in one model.

    Args:
        studies: or paths of DCM.mat files. They share regions, inputs and masks, and may differ in
            their timing, length and confounds.
        max_clusters: how many are offered.
        integrator: "spm" for SPM's bilinear approximation, or "full" for the equations themselves.
        selection: "prune" offers all clusters, and drops those left empty. "sweep" offers 1, 2 and
            so on in turn, and keeps the number with the best free energy.
        restarts: how many random assignments are tried in each round of the search.
        max_iterations: of each ascent.
        seed: of the restarts.
        progress: is called with a line of text for each stage.

    Returns:
        Each subject's connectivity and cluster, and the clusters' centres.

    Raises:
        ValueError: if the studies differ in their model, or an option is out of range.
        FloatingPointError: if a subject's model explodes at its starting point.

    References:
        Yao (2015), "Model-based algorithm development with focus on biosignal processing", thesis,
        University of Wuppertal, chapter 4.
    """
    if selection not in ("prune", "sweep"):
        raise ValueError(f"selection must be 'prune' or 'sweep', got {selection!r}.")
    check_count("max_clusters", max_clusters, 1)
    check_count("restarts", restarts, 1)
    group = _as_group(studies)
    capacity, prior = min(max_clusters, len(group)), group[0].prior(max_modes=None)
    subjects = dcm.stack([study.subject(integrator) for study in group])
    progress, rng = progress or (lambda _: None), np.random.default_rng(seed)
    population = dcm.Population(prior, capacity)
    search = _Search(population, subjects, restarts, max_iterations, rng, progress)
    with computing():
        progress(f"Fitting {len(group)} subjects as one cluster")
        pooled = search.offering(capacity if selection == "prune" else 1).ascend(None)
        if pooled.status == Status.NON_FINITE:
            broken = ~np.isfinite(pooled.params.responsibilities).all(axis=1)
            culprit = group[broken.argmax()].name if broken.any() else "the group"
            check_status(Status.NON_FINITE, culprit)
        best, sweep = search.sweep(pooled) if selection == "sweep" else (search.prune(pooled), [])
        check_status(Status(int(best.status)), "the group")
        predicted = np.asarray(_predict_all(prior, best.params.means, subjects.design))
    return _result(group, prior, best, predicted, np.array(sweep), integrator)


def _as_group(studies: Sequence[StudyLike]) -> list[dcm.DCMStudy]:
    if isinstance(studies, dcm.DCMStudy | str | os.PathLike) or len(studies := list(studies)) < 2:
        raise ValueError("Clustering needs a list of two studies or more. For one, use fit_dcm.")
    group = [as_study(study) for study in studies]
    names = [study.name for study in group]
    for n, name in enumerate(names):
        if not name or names.count(name) > 1:
            group[n] = dataclasses.replace(group[n], name=f"{name or 'subject'} {n + 1}")
    for study in group[1:]:
        for field in ("regions", "inputs", "a", "b", "c", "center"):
            ours, theirs = getattr(study, field), getattr(group[0], field)
            if not np.array_equal(ours, theirs):
                what = f"the mask {field}" if len(field) == 1 else f"{field}, {ours} and {theirs}"
                raise ValueError(
                    f"{study.name} and {group[0].name} differ in {what}. Give every subject the "
                    "same model, with its regions and inputs in the same order."
                )
    return group


@compiled
def _predict_all(prior: dcm.Prior, means: jax.Array, designs: dcm.Design) -> jax.Array:
    return jax.vmap(dcm.predict)(prior.parameters(means), designs)


def _result(
    group: list[dcm.DCMStudy],
    prior: dcm.Prior,
    fit: Fit[dcm.Group],
    predicted: np.ndarray,
    sweep: np.ndarray,
    integrator: str,
) -> DCMClusters:
    found, basis, origin = fit.params, np.asarray(prior.basis), prior.mean.flatten()
    sizes = np.bincount(np.argmax(found.responsibilities, axis=1))
    kept = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    weights = np.asarray(found.responsibilities)[:, kept]
    scales = np.array([study.scale for study in group])

    def deviations(covs: jax.Array) -> np.ndarray:
        return np.sqrt(np.einsum("ei,kij,ej->ke", basis, covs[kept], basis))

    return DCMClusters(
        studies=group,
        responsibilities=weights / weights.sum(axis=1, keepdims=True),
        mean=np.asarray(origin + found.means @ basis.T),
        cov=basis @ np.asarray(found.covs) @ basis.T,
        centers=np.asarray(origin + found.centers[kept] @ basis.T),
        center_sd=deviations(found.center_covs),
        spread=deviations(found.spreads),
        free_energy=float(fit.objective),
        trace=np.asarray(fit.trace[: fit.iterations]),
        sweep=sweep,
        predicted=[y[: len(s.y)] / s.scale for y, s in zip(predicted, group, strict=True)],
        noise_sd=np.sqrt(found.noise_variances) / scales[:, None],
        integrator=integrator,
        status=Status(int(fit.status)),
    )


@dataclasses.dataclass(frozen=True)
class _Search:
    """For the best clusters: restarts on the linearised model, and ascents from the best."""

    population: dcm.Population
    subjects: dcm.Subject
    restarts: int
    max_iterations: int
    rng: np.random.Generator
    progress: Callable[[str], None]

    def offering(self, clusters: int) -> Self:
        population = dataclasses.replace(self.population, offered=clusters)
        return dataclasses.replace(self, population=population)

    def ascend(self, start: dcm.GroupState | None) -> Fit[dcm.Group]:
        given = self.population, self.subjects, start
        fit = dcm.fit_group(*given, max_iterations=self.max_iterations)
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
        given = self.population, self.subjects, fit.params
        refined = dcm.refine_group(*given, max_iterations=self.max_iterations)
        return jax.device_get(refined)


def _together(group: dcm.Group) -> np.ndarray:
    labels = np.argmax(group.responsibilities, axis=1)
    return labels[:, None] == labels
