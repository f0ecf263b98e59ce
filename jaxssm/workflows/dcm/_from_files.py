"""One run of `jaxssm dcm`: studies in, a folder out."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.dcm import DCMStudy, without_confounds
from jaxssm.io import check_writable, output_folder, write_table
from jaxssm.numerics import Status
from jaxssm.report import Series, clusters_page, fit_page
from jaxssm.workflows.dcm._cluster import cluster_dcm
from jaxssm.workflows.dcm._compare import compare_dcm, same_data
from jaxssm.workflows.dcm._fit import fit_dcm
from jaxssm.workflows.dcm._result import DCMClusters, DCMFit

_FIT_OUTPUTS = ("connections.csv", "signals.csv", "model.safetensors", "report.html")
_CLUSTER_OUTPUTS = ("assignments.csv", "clusters.csv", "connections.csv", *_FIT_OUTPUTS[2:])
_COMPARISON = "comparison.csv"


def run_fits(studies: list[DCMStudy], out: Path, overwrite: bool, **options: Any) -> str:
    """Fit each study, compare them if they are models of the same data, and return a summary."""
    rivals = len(studies) > 1 and all(same_data(study, studies[0]) for study in studies)
    folders = [out / study.name if studies[1:] else out for study in studies]
    check_writable(out, [_COMPARISON] if rivals else [], overwrite)
    for folder in folders:
        check_writable(folder, _FIT_OUTPUTS, overwrite)
    fits = [fit_dcm(study, **options) for study in studies]
    comparison = compare_dcm(fits) if rivals else None
    lines = [
        f"{_write_fit(fit, comparison, folder, overwrite)}\nOpen {folder / 'report.html'}"
        for fit, folder in zip(fits, folders, strict=True)
    ]
    if comparison is not None:
        lines.append(_write_comparison(comparison, fits[0].scheme, out, overwrite))
    return "\n".join(lines)


def run_clustering(studies: list[DCMStudy], out: Path, overwrite: bool, **options: Any) -> str:
    check_writable(out, _CLUSTER_OUTPUTS, overwrite)
    found = cluster_dcm(studies, **options)
    return f"{_write_clusters(found, out, overwrite)}\nOpen {out / 'report.html'}"


def _write_fit(fit: DCMFit, comparison: pd.DataFrame | None, folder: Path, overwrite: bool) -> str:
    """Write `_FIT_OUTPUTS`, and return a line that sums them up."""
    study, series = fit.study, _series(fit.study, fit.predicted)
    signals = pd.DataFrame(
        {
            "region": np.repeat(study.regions, len(study.y)),
            "time": np.tile(np.arange(len(study.y)) * study.tr, len(study.regions)),
            "observed": series.observed.T.ravel(),
            "predicted": series.predicted.T.ravel(),
        }
    )
    facts = {
        "Free energy": f"{fit.free_energy:.2f}",
        "Explained": f"{fit.explained:.1%}",
        "Integrator": fit.integrator,
        "Scheme": fit.scheme,
        "Fit": f"{fit.status!s} after {len(fit.trace)} iterations",
    }
    page = fit_page(series, facts, fit.table, comparison, _cautions(fit, comparison is not None))
    with output_folder(folder, overwrite) as scratch:
        write_table(fit.table, scratch / "connections.csv")
        write_table(signals, scratch / "signals.csv")
        fit.save(scratch / "model.safetensors")
        page.write(scratch / "report.html")
    return f"{study.name}: free energy {fit.free_energy:.2f}, {fit.explained:.0%} explained."


def _write_comparison(table: pd.DataFrame, scheme: str, folder: Path, overwrite: bool) -> str:
    with output_folder(folder, overwrite) as scratch:
        write_table(table, scratch / _COMPARISON)
    verdict = f"{table['model'][0]} is the best model, by {-table['difference'][1]:.1f}."
    return verdict + (" Confirm that with --scheme converged." if scheme == "spm" else "")


def _write_clusters(found: DCMClusters, folder: Path, overwrite: bool) -> str:
    """Write `_CLUSTER_OUTPUTS`, and return a line that sums them up."""
    assignments, sizes = found.assignments, np.bincount(found.labels)
    chances = {f"cluster_{k}": column for k, column in enumerate(found.responsibilities.T)}
    typical = assignments["explained"].argsort().iloc[len(assignments) // 2]
    page = clusters_page(
        {
            "Clusters": len(sizes),
            "Free energy": f"{found.free_energy:.1f}",
            "Median explained": f"{assignments['explained'].median():.1%}",
            "Integrator": found.integrator,
            "Fit": f"{found.status!s}",
        },
        assignments,
        found.responsibilities,
        found.cluster_table,
        found.table,
        _series(found.studies[typical], found.predicted[typical]),
        found.sweep,
    )
    with output_folder(folder, overwrite) as scratch:
        write_table(assignments.assign(**chances), scratch / "assignments.csv")
        write_table(found.cluster_table, scratch / "clusters.csv")
        write_table(found.table, scratch / "connections.csv")
        found.save(scratch / "model.safetensors")
        page.write(scratch / "report.html")
    if len(sizes) == 1:
        return f"The {len(assignments)} subjects form one cluster."
    return f"The subjects form {len(sizes)} clusters, of {', '.join(map(str, sizes))}."


def _series(study: DCMStudy, predicted: np.ndarray) -> Series:
    observed = predicted + without_confounds(study, study.y - study.y.mean(axis=0) - predicted)
    return Series(study.name, study.regions, study.inputs, study.tr, study.u, observed, predicted)


def _cautions(fit: DCMFit, compared: bool) -> list[str]:
    cautions = [] if fit.status == Status.CONVERGED else [fit.status.message]
    if fit.explained < 0.1:
        cautions.append(
            "The model explains under a tenth of the variance, so the estimates are mostly the "
            "prior's. Check the inputs' timing and the regions."
        )
    if fit.starts.min() < fit.free_energy - 3:
        cautions.append("Different starts reached different free energies. The best is shown.")
    if compared and fit.scheme == "spm":
        cautions.append(
            "These free energies follow SPM, whose estimate of the noise may not settle. That can "
            "change the winner: confirm it with --scheme converged."
        )
    return cautions
