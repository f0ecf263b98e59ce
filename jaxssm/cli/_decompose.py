"""`jaxssm decompose`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxssm.cli import _options as options
from jaxssm.cli._shell import Overwrite, Rate, Seed, progress, say, use_compilation_cache

if TYPE_CHECKING:
    import mne
    import pandas as pd

    from jaxssm import Decomposition

FILES = ("report.html", "model.safetensors", "sources.csv", "patterns.csv", "summary.json")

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
    write_results(found, raw, file.name, out, overwrite)
    table = found.table()[["source", "kind", "frequency", "bandwidth", "channel"]]
    if len(table):
        say(table.to_string(index=False, float_format="{:.2f}".format))
    say(f"Kept {len(table)} of {len(found.proposed)} sources. Open {out / FILES[0]}")


def fit(raw: "mne.io.BaseRaw", **settings: Any) -> "Decomposition":
    import jaxssm

    use_compilation_cache()
    with progress() as tell:
        return jaxssm.decompose(raw, progress=tell, **settings)


def write_results(
    found: "Decomposition",
    raw: "mne.io.BaseRaw",
    title: str,
    out: Path,
    overwrite: bool,
    truth: "pd.DataFrame | None" = None,
) -> None:
    import pandas as pd

    import jaxssm
    from jaxssm import io
    from jaxssm.workflows.decomposition import make_page

    labels = [f"{kind} {n}" for n, kind in enumerate(found.kinds)]
    sources = pd.DataFrame(found.sources.T, columns=labels, copy=False)
    sources.insert(0, "time (s)", found.times)
    patterns = pd.DataFrame(found.mixing, columns=labels)
    patterns.insert(0, "channel", found.ch_names)
    summary = {
        "jaxssm": jaxssm.__version__,
        "file": title,
        "sfreq": found.sfreq,
        "channels": found.ch_names,
        "settings": found.settings,
        "status": str(found.status),
        "iterations": len(found.elbo),
        "bound": found.elbo[-1],
        "sources": found.table().to_dict("records"),
        "proposed": [_described(source) for source in found.proposed],
        "pruned": found.pruned,
    }
    with progress() as tell, io.output_folder(out, overwrite) as folder:
        tell("Writing the report")
        report, model, sources_file, patterns_file, summary_file = (folder / n for n in FILES)
        make_page(found, raw, title, truth).write(report)
        found.save(model)
        io.write_table(sources, sources_file)
        io.write_table(patterns, patterns_file)
        summary_file.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")


def _described(source: Any) -> dict[str, Any]:
    """JSON has no infinity, so a reach without limit is null."""
    return {name: None if value == float("inf") else value for name, value in vars(source).items()}
