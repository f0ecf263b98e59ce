"""One run of `jaxssm beats`: a file in, a folder out."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxssm.io import output_folder, write_table
from jaxssm.workflows.beats._detect import CHAINS, DRAWS, find_beats
from jaxssm.workflows.beats._report import beats_page
from jaxssm.workflows.beats._separate import separate
from jaxssm.workflows.beats._signal import as_signal

_TABLES = "beats.csv", "flags.csv", "rhythm.csv", "components.csv"
OUTPUTS = *_TABLES, "model.safetensors", "report.html"


def run(
    raw: mne.io.BaseRaw,
    title: str,
    folder: Path,
    channel: str | None,
    sample: bool,
    seed: int,
    overwrite: bool,
    progress: Callable[[str], None],
) -> str:
    """Write `OUTPUTS`, and return a line that sums them up."""
    signal = as_signal(raw, None, channel)
    found = find_beats(signal, (CHAINS, DRAWS) if sample else None, seed, progress)
    progress("Separating breathing from the heartbeat")
    parts = separate(signal)
    progress("Writing the results")
    rhythm, times = found.rhythm(), np.arange(len(signal.values)) / signal.sfreq
    components = {"time": times, "respiratory": parts.respiratory, "cardiac": parts.cardiac}
    tables = found.table, found.flags, rhythm.reset_index(), pd.DataFrame(components)
    with output_folder(folder, overwrite) as scratch:
        for name, table in zip(_TABLES, tables, strict=True):
            write_table(table, scratch / name)
        found.save(scratch / "model.safetensors")
        beats_page(title, signal, found, parts, rhythm).write(scratch / "report.html")
    rate = f", {rhythm.loc['heart rate', 'estimate']:.1f} a minute" if len(rhythm) else ""
    flagged = f"{found.flags['duration'].sum():.0f} of {signal.duration:.0f} s flagged"
    return f"{title}: {len(found.table)} beats{rate}; {flagged}."
