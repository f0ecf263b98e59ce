"""Embedded clustering of a group."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np

from jaxssm import dcm
from jaxssm.dcm._design import Integrator
from jaxssm.numerics import Fit, Status, compiled
from jaxssm.workflows.dcm._checks import as_study, check_status
from jaxssm.workflows.dcm._result import DCMClusters

Selection = Literal["prune", "sweep"]

_ROUNDS = 3  # of restarts, each linearised where the last one led
_PROMISE = 1.0  # nats


def cluster_dcm(
    studies: Sequence[dcm.DCMStudy | str | os.PathLike[str]],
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
    """
    if selection not in ("prune", "sweep"):
        raise ValueError(f"selection must be 'prune' or 'sweep', got {selection!r}.")
    if min(max_clusters, restarts) < 1:
        raise ValueError(
            f"max_clusters and restarts must be 1 or more: {max_clusters}, {restarts}."
        )
    group = _as_group(studies)
    capacity, prior = min(max_clusters, len(group)), group[0].prior(max_modes=None)
    subjects = dcm.stack([study.subject(integrator) for study in group])
    show, rng = progress or (lambda _: None), np.random.default_rng(seed)

    def ascend(offered: int, start: dcm.GroupState | None) -> Fit[dcm.Group]:
        population = dcm.Population(prior, capacity, offered)
        return jax.device_get(
            dcm.fit_group(population, subjects, start, max_iterations=max_iterations)
        )

    def restart(offered: int, state: dcm.GroupState, clusters: int) -> Fit[dcm.GroupState]:
        key, population = (
            jax.random.key(rng.integers(2**32)),
            dcm.Population(prior, capacity, offered),
        )
        return jax.device_get(dcm.regroup(key, population, state, clusters))

    def search(offered: int, best: Fit[dcm.Group], sizes: np.ndarray) -> Fit[dcm.Group]:
        """Restart and climb, for as long as that finds better clusters."""
        for number in range(1, _ROUNDS + 1):
            show(f"Trying {restarts} restarts with up to {offered} clusters, round {number}")
            tried = [restart(offered, best.params.state, int(size)) for size in sizes]
            start = max(tried, key=lambda fit: float(fit.objective))
            if start.objective < best.objective + _PROMISE:
                break
            found = ascend(offered, start.params)
            if not found.objective > best.objective:
                break
            best, before = found, best
            if _same_clusters(best.params, before.params):
                break
        return best

    with jax.enable_x64(True):
        show(f"Fitting {len(group)} subjects as one cluster")
        best = ascend(capacity if selection == "prune" else 1, None)
        if best.status == Status.NON_FINITE:
            check_status(Status.NON_FINITE, _culprit(group, best.params))
        sweep = []
        if selection == "prune":
            # Mostly small numbers: surplus clusters do not always empty.
            best = search(capacity, best, np.geomspace(2, max(capacity, 2), restarts).round())
        else:
            fits = [search(1, best, np.ones(1))]
            for offered in range(2, capacity + 1):
                start = ascend(offered, fits[-1].params.state)
                fits.append(search(offered, start, np.full(restarts, offered)))
            sweep = [float(fit.objective) for fit in fits]
            best = fits[np.argmax(sweep)]
        check_status(Status(int(best.status)), "the group")
        predicted = np.asarray(_predict_all(prior, best.params.means, subjects.design))
    return _result(group, prior, best, predicted, np.array(sweep), integrator)


def _as_group(studies: Sequence[dcm.DCMStudy | str | os.PathLike[str]]) -> list[dcm.DCMStudy]:
    if isinstance(studies, dcm.DCMStudy | str | os.PathLike) or len(studies := list(studies)) < 2:
        raise ValueError("Clustering needs a list of two studies or more. For one, use fit_dcm.")
    group = [as_study(study) for study in studies]
    names = [study.name for study in group]
    for n, name in enumerate(names):
        if not name or names.count(name) > 1:
            group[n] = dataclasses.replace(group[n], name=f"{name or 'subject'} {n + 1}")
    for study in group[1:]:
        for field in ("regions", "inputs", "a", "b", "c", "centre"):
            ours, theirs = getattr(study, field), getattr(group[0], field)
            if not np.array_equal(ours, theirs):
                what = f"the mask {field}" if len(field) == 1 else f"{field}, {ours} and {theirs}"
                raise ValueError(
                    f"{study.name} and {group[0].name} differ in {what}. Give every subject the "
                    "same model, with its regions and inputs in the same order."
                )
    return group


def _same_clusters(one: dcm.Group, other: dcm.Group) -> bool:
    labels = [np.argmax(group.responsibilities, axis=1) for group in (one, other)]
    return np.array_equal(*(each[:, None] == each for each in labels))


def _culprit(group: list[dcm.DCMStudy], found: dcm.Group) -> str:
    broken = ~np.isfinite(found.responsibilities).all(axis=1)
    return group[broken.argmax()].name if broken.any() else "the group"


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
        centres=np.asarray(origin + found.centres[kept] @ basis.T),
        centre_sd=deviations(found.centre_covs),
        spread=deviations(found.spreads),
        free_energy=float(fit.objective),
        trace=np.asarray(fit.trace[: fit.iterations]),
        sweep=sweep,
        predicted=[y[: len(s.y)] / s.scale for y, s in zip(predicted, group, strict=True)],
        noise_sd=np.sqrt(found.noise_variances) / scales[:, None],
        integrator=integrator,
        status=Status(int(fit.status)),
    )
