"""Embedded clustering of a group."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np

from jaxssm import dcm
from jaxssm.dcm import Integrator
from jaxssm.io import computing
from jaxssm.numerics import Fit, Status, check_count, compiled
from jaxssm.workflows.dcm._checks import as_study, check_status
from jaxssm.workflows.dcm._result import DCMClusters
from jaxssm.workflows.dcm._search import Search

Selection = Literal["prune", "sweep"]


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
    search = Search(
        dcm.Population(prior, capacity), subjects, restarts, max_iterations, rng, progress
    )
    with computing():
        progress(f"Fitting {len(group)} subjects as one cluster")
        pooled = search.offering(capacity if selection == "prune" else 1).ascend(None)
        if pooled.status == Status.NON_FINITE:
            check_status(Status.NON_FINITE, _culprit(group, pooled.params))
        best, sweep = search.sweep(pooled) if selection == "sweep" else (search.prune(pooled), [])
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
        for field in ("regions", "inputs", "a", "b", "c", "center"):
            ours, theirs = getattr(study, field), getattr(group[0], field)
            if not np.array_equal(ours, theirs):
                what = f"the mask {field}" if len(field) == 1 else f"{field}, {ours} and {theirs}"
                raise ValueError(
                    f"{study.name} and {group[0].name} differ in {what}. Give every subject the "
                    "same model, with its regions and inputs in the same order."
                )
    return group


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
