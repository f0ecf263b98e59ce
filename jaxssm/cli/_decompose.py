"""`jaxssm decompose`, on one recording or several."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._reading import Part, Rate, Reader, Types
from jaxssm.cli._shell import Overwrite, Seed, end_with, files_of, progress_line, say, say_line

if TYPE_CHECKING:
    import mne

    from jaxssm import Decomposition

_SHOWN = {"rhythm": 10}  # rows of each kind in the terminal, and otherwise three

Folder = Annotated[Path, typer.Option(help="The folder for the results.")]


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
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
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
    settings = functools.partial(
        options.for_recording, plain | {"sources": listed, "channels": channels}
    )
    file, read = files[0], Reader(sfreq, types, part)
    if len(files) > 1 or (file.is_dir() and not io.is_recording(file)):
        from jaxssm.workflows.cohort import Decomposing, Workers, decompose_files

        flags = (
            plain | vars(read) | {"channels": channels, "sources": sources, "dynamics": dynamics}
        )
        recipe = Decomposing(flags, read.quietly, settings, read.cleaning)
        share = _slurm_share() if slurm else slice(None)
        with progress_line() as progress:
            workers = Workers(jobs, scheduler, progress, say_line)
            rows = decompose_files(files, out, recipe, workers, memory, overwrite, share)
        failures = dict(rows.loc[rows.status == "failed", ["recording", "reason"]].to_numpy())
        done = f"Decomposed {len(rows) - len(failures)} of {len(rows)} recordings"
        return end_with(failures, f"{done}{' in this task' * slurm}. Open {out / FILES[0]}")
    if slurm or memory is not None or scheduler is not None:
        raise ValueError(
            "--slurm, --memory and --scheduler are for a cohort. Give several files, or a folder."
        )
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


def _slurm_share() -> slice:
    """The tasks are not joined in any way, so that none depends on another's life."""
    import jax

    if not {"SLURM_STEP_NODELIST", "SLURM_PROCID", "SLURM_NTASKS"} <= os.environ.keys():
        raise ValueError("--slurm found no job step. Start the command with srun.")
    for platform in ("cuda", "rocm"):  # Each of a node's tasks takes one of its GPUs.
        jax.config.update(f"jax_{platform}_visible_devices", os.environ.get("SLURM_LOCALID", "0"))
    return slice(int(os.environ["SLURM_PROCID"]), None, int(os.environ["SLURM_NTASKS"]))
