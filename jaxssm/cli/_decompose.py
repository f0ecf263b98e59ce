"""`jaxssm decompose`, on one recording or several."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._reading import Part, Rate, Reader, Types
from jaxssm.cli._shell import Overwrite, Seed, complain, files_of, progress_line, say

if TYPE_CHECKING:
    import mne

    from jaxssm import Decomposition

_SHOWN = {"rhythm": 10}  # rows of each kind in the terminal, and otherwise three

Folder = Annotated[Path, typer.Option(help="The folder for the results.")]
_SOME_FAILED = 1
_LONGEST_WAIT = 14 * 24 * 3600  # seconds, for the host with the slowest share


def decompose(
    files: Annotated[list[Path], files_of("Recordings (EDF, FIF, XDF, CSV...), or their folder.")],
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
    memory: Annotated[
        float | None, typer.Option(help="For a cohort: gigabytes for the recordings under way.")
    ] = None,
    slurm: Annotated[
        bool, typer.Option("--slurm", help="Share a cohort among the tasks that srun started.")
    ] = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    types: Types = None,
    part: Part = None,
    line_freq: options.LineFreq = None,
    background: options.Background = "auto",
    strength: options.Strength = None,
) -> None:
    """Split unfiltered EEG or MEG into rhythms, drift and artefacts, and write a report.

    Several recordings get a folder each. Run the same command again to resume.
    """
    from jaxssm import io
    from jaxssm.workflows.decomposition.output import FILES, write_folder

    listed = options.read_sources(sources, dynamics)
    plain: dict[str, Any] = {"start": start, "stop": stop, "resample": resample, "model": model}
    plain |= {"restarts": restarts, "max_iterations": max_iterations, "seed": seed}
    plain |= {"line_freq": line_freq, "background": background}
    plain |= {} if strength is None else {"strength": strength}

    def settings(raw: "mne.io.BaseRaw") -> dict[str, Any]:
        picked = options.read_channels(channels, raw.ch_names)
        return plain | {"sources": listed, "channels": picked}

    file, read = files[0], Reader(sfreq, types, part)
    if len(files) > 1 or (file.is_dir() and not io.is_recording(file)):
        as_typed = {"channels": channels, "sources": sources, "dynamics": dynamics}
        flags = plain | vars(read) | as_typed
        return decompose_cohort(files, out, flags, read, settings, memory, slurm, overwrite)
    if slurm or memory is not None:
        raise ValueError("--slurm and --memory are for a cohort. Give several files, or a folder.")
    io.check_writable(out, FILES, overwrite)
    io.check_distinct([out / name for name in FILES], files)
    raw = read(file, to_fit=not (channels or start or stop))
    found = fit(raw, **settings(raw))
    with progress_line() as progress:
        progress("Writing the report")
        write_folder(found, raw, file.name, out, overwrite, command=read.cleaning(file, out))
    table = found.table[["source", "kind", "frequency", "bandwidth", "channel", "confidence"]]
    places = table.groupby("kind").cumcount()
    shown = table[places < table.kind.map(lambda kind: _SHOWN.get(kind, 3))]
    if len(shown):
        say(shown.to_string(index=False, float_format="{:.2f}".format))
    if more := table.drop(shown.index).kind.value_counts(sort=False).to_dict():
        say("And more: " + ", ".join(f"{count} {kind}" for kind, count in more.items()))
    if found.bad_channels:
        say(f"Bad throughout: {', '.join(found.bad_channels)}")
    say(f"Kept {len(table)} of {len(found.proposed)} sources. Open {out / FILES[0]}")


def fit(raw: "mne.io.BaseRaw", **settings: Any) -> "Decomposition":
    import jaxssm

    with progress_line() as progress:
        return jaxssm.decompose(raw, progress=progress, **settings)


def decompose_cohort(
    paths: list[Path],
    out: Path,
    flags: dict[str, Any],
    read: Reader,
    settings: Callable[[Any], dict[str, Any]],
    memory: float | None,
    slurm: bool,
    overwrite: bool,
) -> None:
    import jax

    from jaxssm.workflows.cohort import decompose_files

    if slurm:
        if "SLURM_STEP_NODELIST" not in os.environ:
            raise ValueError("--slurm found no job step. Start the command with srun.")
        jax.distributed.initialize(
            cluster_detection_method="slurm", shutdown_timeout_seconds=_LONGEST_WAIT
        )
    with progress_line() as progress:
        work = paths, out, flags, read, read.cleaning, settings
        table = decompose_files(*work, memory=memory, overwrite=overwrite, progress=progress)
    if table is None:
        return
    failed = table[table.status == "failed"]
    for name, reason in zip(failed.recording, failed.reason, strict=True):
        complain("error", f"{name}: {reason}")
    done = len(table) - len(failed)
    say(f"Decomposed {done} of {len(table)} recordings. Open {out / 'report.html'}")
    if len(failed):
        raise typer.Exit(_SOME_FAILED)
