"""One run of `jaxssm dcm`: studies in, a folder out."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxssm.dcm import DCMStudy
from jaxssm.io import check_writable, output_folder, write_table
from jaxssm.workflows.dcm._cluster import cluster_dcm
from jaxssm.workflows.dcm._fit import compare_dcm, fit_dcm, same_data
from jaxssm.workflows.dcm._report import clusters_page, fit_page
from jaxssm.workflows.dcm._result import residual_of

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
    comparison, lines = compare_dcm(fits) if rivals else None, []
    for fit, folder in zip(fits, folders, strict=True):
        with output_folder(folder, overwrite) as scratch:
            write_table(fit.table, scratch / "connections.csv")
            write_table(_signals(fit.study, fit.predicted), scratch / "signals.csv")
            fit.save(scratch / "model.safetensors")
            fit_page(fit, comparison).write(scratch / "report.html")
        outcome = f"free energy {fit.free_energy:.2f}, {fit.explained:.0%} explained"
        lines += [f"{fit.study.name}: {outcome}.", f"Open {folder / 'report.html'}"]
    if comparison is not None:
        with output_folder(out, overwrite) as scratch:
            write_table(comparison, scratch / _COMPARISON)
        best, margin = comparison["model"][0], -comparison["difference"][1]
        advice = " Confirm that with --scheme converged." if fits[0].scheme == "spm" else ""
        lines.append(f"{best} is the best model, by {margin:.1f}.{advice}")
    return "\n".join(lines)


def run_clustering(studies: list[DCMStudy], out: Path, overwrite: bool, **options: Any) -> str:
    check_writable(out, _CLUSTER_OUTPUTS, overwrite)
    found = cluster_dcm(studies, **options)
    chances = {f"cluster_{k}": column for k, column in enumerate(found.responsibilities.T)}
    with output_folder(out, overwrite) as scratch:
        write_table(found.assignments.assign(**chances), scratch / "assignments.csv")
        write_table(found.cluster_table, scratch / "clusters.csv")
        write_table(found.table, scratch / "connections.csv")
        found.save(scratch / "model.safetensors")
        clusters_page(found).write(scratch / "report.html")
    if len(sizes := np.bincount(found.labels)) == 1:
        summary = f"The {len(studies)} subjects form one cluster."
    else:
        summary = f"The subjects form {len(sizes)} clusters, of {', '.join(map(str, sizes))}."
    return f"{summary}\nOpen {out / 'report.html'}"


def _signals(study: DCMStudy, predicted: np.ndarray) -> pd.DataFrame:
    regions = np.repeat(study.regions, len(study.y))
    times = np.tile(np.arange(len(study.y)) * study.tr, len(study.regions))
    series = {"observed": predicted + residual_of(study, predicted), "predicted": predicted}
    columns = {name: values.T.ravel() for name, values in series.items()}
    return pd.DataFrame({"region": regions, "time": times} | columns)
