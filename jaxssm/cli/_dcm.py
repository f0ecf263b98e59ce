"""jaxssm dcm"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxssm.cli._shell import Folders, Overwrite, Seed, files_of, progress_line, say

if TYPE_CHECKING:
    from jaxssm.dcm import DCMStudy

_TABLES = ("assignments", "clusters", "comparison", "connections", "signals")


def dcm(
    files: Annotated[list[Path], files_of("SPM's DCM.mat files, or tables of region series.")],
    out: Folders,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Fit all subjects together, and cluster them.")
    ] = False,
    max_clusters: Annotated[
        int | None, typer.Option(min=1, help="How many clusters are offered. Default: 10.")
    ] = None,
    sweep: Annotated[
        bool,
        typer.Option("--sweep", help="Try each number of clusters in turn, and keep the best."),
    ] = False,
    integrator: Annotated[
        Literal["spm", "full"], typer.Option(help="SPM's approximation, or the full equations.")
    ] = "spm",
    scheme: Annotated[
        Literal["spm", "converged"] | None,
        typer.Option(help="How the noise is estimated. Default: spm with that integrator."),
    ] = None,
    delay: Annotated[
        float | None,
        typer.Option(help="The slice delay in seconds. Default: the file's, or half of --tr."),
    ] = None,
    events: Annotated[
        list[Path] | None,
        typer.Option(help="For tables: onset, duration and trial_type. Once, or once a file."),
    ] = None,
    confounds: Annotated[
        list[Path] | None, typer.Option(help="For tables: regressors of no interest, once a file.")
    ] = None,
    tr: Annotated[float | None, typer.Option(help="For tables: the seconds between scans.")] = None,
    connections: Annotated[
        str | None,
        typer.Option(help="For tables: such as 'Photic -> V1, V1 -> V5, Motion: V1 -> V5'."),
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Fit dynamic causal models to fMRI, or cluster subjects. Writes tables and a report."""
    from jaxssm.io import check_distinct
    from jaxssm.workflows.dcm import run_clustering, run_fits

    if cluster and (scheme or len(files) < 2):
        raise ValueError("--cluster needs two files or more, and takes no --scheme.")
    if not cluster and (sweep or max_clusters):
        raise ValueError("--sweep and --max-clusters need --cluster. Add it, or leave them out.")
    studies = _read(files, events or [], confounds or [], tr, connections)
    folders = [out, *(out / study.name for study in studies if studies[1:])]
    outputs = [folder / f"{name}.csv" for folder in folders for name in _TABLES]
    check_distinct(outputs, [*files, *(events or []), *(confounds or [])])
    if delay is not None:
        studies = [dataclasses.replace(study, delays=delay) for study in studies]  # type: ignore[arg-type]
    with progress_line() as progress:
        options: dict[str, Any] = {"integrator": integrator, "seed": seed, "progress": progress}
        if cluster:
            options.update(max_clusters=max_clusters or 10, selection="sweep" if sweep else "prune")
            summary = run_clustering(studies, out, overwrite, **options)
        else:
            summary = run_fits(studies, out, overwrite, scheme=scheme, **options)
    say(summary)


def _read(
    files: list[Path],
    events: list[Path],
    confounds: list[Path],
    tr: float | None,
    connections: str | None,
) -> "list[DCMStudy]":
    from jaxssm.io import check_readable, folder_names
    from jaxssm.workflows.dcm import dcm_from_events, read_dcm

    files = list(map(check_readable, files))
    names, from_spm = folder_names(files), [file.suffix.lower() == ".mat" for file in files]
    if all(from_spm) and not (events or confounds or tr or connections):
        return list(map(read_dcm, files, names))
    if any(from_spm):
        raise ValueError(
            "A DCM.mat has its own model. Give it without tables, --events, --confounds, --tr and "
            "--connections."
        )
    if not events or tr is None or not connections:
        raise ValueError("A table of regions needs --events, --tr and --connections.")
    if len(events) not in (1, len(files)) or len(confounds) not in (0, len(files)):
        raise ValueError(
            f"There are {len(files)} files, {len(events)} --events and {len(confounds)} "
            "--confounds. Give each option once a file, in order; one --events may serve all."
        )
    events, nuisances = events * (len(files) // len(events)), [*confounds, *[None] * len(files)]
    return [
        dcm_from_events(file, own, tr, connections, confounds=nuisance, name=name)
        for file, own, nuisance, name in zip(files, events, nuisances, names, strict=False)
    ]
