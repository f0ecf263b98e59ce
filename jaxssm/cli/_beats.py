"""jaxssm beats"""

from pathlib import Path
from typing import Annotated

import typer

from jaxssm.cli._reading import Part, Rate, Reader, Types, folders_for
from jaxssm.cli._shell import Folders, Overwrite, Seed, files_of, progress_line, say


def beats(
    files: Annotated[list[Path], files_of("Ballistocardiograms: CSV, EDF, NPZ and others.")],
    out: Folders,
    channel: Annotated[
        str | None, typer.Option(help="Default: the only one, or the one named like BCG or SCG.")
    ] = None,
    sample: Annotated[
        bool, typer.Option(help="Without sampling the beats come sooner, but have no uncertainty.")
    ] = True,
    sfreq: Rate = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    types: Types = None,
    part: Part = None,
) -> None:
    """Find heartbeats, and separate them from breathing. Writes tables and a report."""
    from jaxssm.workflows.beats import OUTPUTS, run

    folders = folders_for(files, out, OUTPUTS, overwrite)
    for file, folder in folders.items():
        raw = Reader(sfreq, types, part)(file)
        with progress_line() as progress:
            summary = run(raw, file.name, folder, channel, sample, seed, overwrite, progress)
        say(f"{summary}\nOpen {folder / 'report.html'}")
