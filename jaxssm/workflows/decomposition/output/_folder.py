"""The files that a command writes for one decomposition."""

import importlib.metadata
import json
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from jaxssm.factorial import Source
from jaxssm.io import output_folder, write_table
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._summary import summary_of
from jaxssm.workflows.decomposition.output._page import ANY_COMMAND, make_page

FILES = ("report.html", "model.safetensors", "sources.csv", "patterns.csv", "summary.json")


def write_folder(
    found: FittedSources,
    raw: mne.io.BaseRaw,
    title: str,
    out: Path,
    overwrite: bool,
    truth: pd.DataFrame | None = None,
    notes: dict[str, Any] | None = None,
    command: str = ANY_COMMAND,
) -> None:
    """`truth` and `command` go into the report, and `notes` into the summary."""
    labels = [f"{kind} {n}" for n, kind in enumerate(found.kinds)]
    sources = pd.DataFrame(found.sources.T, columns=labels, copy=False)
    sources.insert(0, "time (s)", found.times)
    patterns = pd.DataFrame(found.mixing, columns=labels)
    patterns.insert(0, "channel", found.ch_names)
    summary = {
        "jaxssm": importlib.metadata.version("jaxssm"),
        "file": title,
        "sfreq": found.sfreq,
        "channels": found.ch_names,
        "bad_channels": found.bad_channels,
        "settings": {name: value for name, value in found.settings.items() if name != "mixing"}
        | {"sources": "auto" if found.settings["sources"] == "auto" else "listed"}
        | {"known_mixing": found.settings["known_mixing"]},
        "status": str(found.status),
        "iterations": len(found.elbo),
        "bound": found.elbo[-1],
        "sources": found.table.to_dict("records"),
        "proposed": [_described(source) for source in found.proposed],
        "pruned": found.pruned,
        "notes": found.notes,
        "summary": summary_of(found) if found._verdicts else {},
    } | (notes or {})
    with output_folder(out, overwrite) as folder:
        report, model, sources_file, patterns_file, summary_file = (folder / n for n in FILES)
        make_page(found, raw, title, truth, command=command).write(report)
        found.save(model)
        write_table(sources, sources_file)
        write_table(patterns, patterns_file)
        summary_file.write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")


def _described(source: Source) -> dict[str, Any]:
    """JSON has no infinity, so a reach without limit is null."""
    return {name: None if value == float("inf") else value for name, value in vars(source).items()}
