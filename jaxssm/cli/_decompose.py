"""`jaxssm decompose`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._shell import Overwrite, Rate, Seed, progress, say, use_compilation_cache

if TYPE_CHECKING:
    import mne

    from jaxssm import Decomposition

Folder = Annotated[Path, typer.Option(help="The folder for the results.")]


def decompose(
    file: options.File,
    out: Folder,
    sfreq: Rate = None,
    channels: options.Channels = None,
    start: options.Start = None,
    stop: options.Stop = None,
    resample: options.Resample = None,
    sources: options.Sources = "auto",
    dynamics: options.Dynamics = "free",
    model: options.Model = "vb",
    restarts: options.Restarts = 1,
    max_iterations: options.MaxIterations = 1000,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Split unfiltered EEG or MEG into drift, rhythms and mains hum, and write a report."""
    from jaxssm import io
    from jaxssm.workflows.decomposition import FILES, write_folder

    io.check_writable(out, FILES, overwrite)
    raw = io.read_recording(file, sfreq)
    found = fit(
        raw,
        sources=options.read_sources(sources, dynamics),
        channels=options.read_channels(channels, raw.ch_names),
        start=start,
        stop=stop,
        resample=resample,
        model=model,
        restarts=restarts,
        max_iterations=max_iterations,
        seed=seed,
    )
    with progress() as tell:
        tell("Writing the report")
        write_folder(found, raw, file.name, out, overwrite)
    table = found.table()[["source", "kind", "frequency", "bandwidth", "channel"]]
    if len(table):
        say(table.to_string(index=False, float_format="{:.2f}".format))
    say(f"Kept {len(table)} of {len(found.proposed)} sources. Open {out / FILES[0]}")


def fit(raw: "mne.io.BaseRaw", **settings: Any) -> "Decomposition":
    import jaxssm

    use_compilation_cache()
    with progress() as tell:
        return jaxssm.decompose(raw, progress=tell, **settings)
