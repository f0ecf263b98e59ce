"""jaxssm beats"""

from pathlib import Path
from typing import Annotated

import typer

from jaxssm.cli._shell import Overwrite, Rate, Seed, progress, say, use_compilation_cache


def beats(
    files: Annotated[
        list[Path], typer.Argument(help="Ballistocardiograms: CSV, EDF, NPZ and others.")
    ],
    out: Annotated[
        Path, typer.Option(help="The folder for the results; several files get a subfolder each.")
    ],
    channel: Annotated[
        str | None, typer.Option(help="Default: the only one, or the one named like BCG or SCG.")
    ] = None,
    sample: Annotated[
        bool, typer.Option(help="Without sampling the beats come sooner, but have no uncertainty.")
    ] = True,
    sfreq: Rate = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Find heartbeats, and separate them from breathing. Writes tables and a report."""
    from jaxssm.io import check_writable
    from jaxssm.io._atomic import check_readable
    from jaxssm.workflows.beats._job import OUTPUTS, run

    folders = {out / file.stem if files[1:] else out: file for file in files}
    if len(folders) < len(files):
        raise ValueError("Two files have the same name, and would share a folder. Run them apart.")
    for folder, file in folders.items():
        check_readable(file)
        check_writable(folder, OUTPUTS, overwrite)
    use_compilation_cache()
    for folder, file in folders.items():
        with progress() as show:
            summary = run(file, folder, sfreq, channel, sample, seed, overwrite, show)
        say(f"{summary}\nOpen {folder / 'report.html'}")
