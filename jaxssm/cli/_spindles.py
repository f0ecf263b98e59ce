"""jaxssm spindles"""

from pathlib import Path
from typing import Annotated

import typer

from jaxssm.cli._reading import Part, Rate, Reader, Types, folders_for, load_saved
from jaxssm.cli._shell import Folders, Overwrite, Seed, files_of, progress_line, say

_OUTPUTS = ("spindles.csv", "report.html", "model.safetensors")


def spindles(
    files: Annotated[list[Path], files_of("Sleep recordings: EDF, FIF, CSV and others.")],
    out: Folders,
    labels: Annotated[
        list[Path] | None,
        typer.Option(
            help="A table of onsets and durations in seconds, to train on. Repeat it to join "
            "scorers. With --saved it only scores the result."
        ),
    ] = None,
    scored_until: Annotated[
        float | None, typer.Option(help="The second at which the scorer stopped, if early.")
    ] = None,
    saved: Annotated[
        Path | None, typer.Option(help="An earlier run's folder or model, to use as it is.")
    ] = None,
    channels: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The channels to use, fused. Default: C3 and the like."),
    ] = None,
    hypnogram: Annotated[
        Path | None, typer.Option(help="A file of sleep stages. Only N2 and N3 are then searched.")
    ] = None,
    stages: Annotated[
        str | None, typer.Option(help="The stages to search instead, such as N2 or 0,1,2.")
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="The band of the spindles in Hz. Default: 11 16."),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="The least probability of a spindle. Default: fitted.")
    ] = None,
    chapter: Annotated[
        bool,
        typer.Option(
            "--chapter",
            help="Use the method as Sykacek, Rezek and Roberts (2005) published it: no band "
            "powers, and windows that do not overlap.",
        ),
    ] = False,
    effort: Annotated[
        float,
        typer.Option(
            min=0.1, max=1000, help="Sample this many times as long, for steadier probabilities."
        ),
    ] = 1.0,
    sfreq: Rate = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    types: Types = None,
    part: Part = None,
) -> None:
    """Find sleep spindles, with or without labels. Writes the events, a report and the model."""
    from jaxssm.io import split_names
    from jaxssm.workflows.spindles import SpindleDetector, run

    if len(files) > 1 and (labels or hypnogram):
        raise ValueError("--labels and --hypnogram describe one recording. Give one file a run.")
    if scored_until is not None and not (labels and scored_until > 0):
        raise ValueError("--scored-until needs --labels, and a positive time.")
    if stages and not hypnogram:
        raise ValueError("--stages needs --hypnogram. Give both, or neither.")
    if saved and (chapter or band):
        raise ValueError("A saved model has its own setting. Leave out --chapter and --band.")
    outputs = _OUTPUTS[:2] if saved else _OUTPUTS
    folders = folders_for(files, out, outputs, overwrite, hypnogram, *labels or [])

    for file, folder in folders.items():
        detector = SpindleDetector(
            seed,
            setting="chapter" if chapter else "default",
            band=band or SpindleDetector.band,
            threshold=threshold,
            warmup=round(effort * SpindleDetector.warmup),
            draws=round(effort * SpindleDetector.draws),
        )
        if saved:
            detector = load_saved(saved, SpindleDetector, "spindles")
            detector.threshold = threshold or detector.threshold
        raw = Reader(sfreq, types, part)(file)
        with progress_line() as progress:
            summary = run(
                detector,
                raw,
                file.name,
                folder,
                channels=channels,
                labels=labels or [],
                scored_until=scored_until,
                hypnogram=hypnogram,
                stages=split_names([stages]) if stages else None,
                overwrite=overwrite,
                progress=progress,
            )
        say(f"{summary}\nOpen {folder / 'report.html'}")
