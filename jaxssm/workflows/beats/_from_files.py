"""One run of `jaxssm beats`: a file in, a folder out."""

from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxssm.io import output_folder, write_table
from jaxssm.report import BeatFindings, beats_page
from jaxssm.workflows.beats._detect import CHAINS, DRAWS, find_beats
from jaxssm.workflows.beats._separate import separate
from jaxssm.workflows.beats._signal import as_signal

OUTPUTS = (
    "beats.csv",
    "flags.csv",
    "rhythm.csv",
    "components.csv",
    "model.safetensors",
    "report.html",
)
_DENSITY_RATE = 250.0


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
    components = {"respiratory": parts.respiratory, "cardiac": parts.cardiac}
    findings = BeatFindings(
        traces={"signal": signal.values} | components,
        sfreq=signal.sfreq,
        beats=found.table,
        flags=found.flags,
        rhythm=rhythm,
        density=found.density(_DENSITY_RATE) if sample else None,
        density_rate=_DENSITY_RATE,
    )
    with output_folder(folder, overwrite) as scratch:
        write_table(found.table, scratch / "beats.csv")
        write_table(found.flags, scratch / "flags.csv")
        write_table(rhythm.reset_index(), scratch / "rhythm.csv")
        write_table(pd.DataFrame({"time": times} | components), scratch / "components.csv")
        found.save(scratch / "model.safetensors")
        beats_page(title, signal.name, findings).write(scratch / "report.html")
    rate = f", {rhythm.loc['heart rate', 'estimate']:.1f} a minute" if len(rhythm) else ""
    flagged = f"{found.flags['duration'].sum():.0f} of {signal.duration:.0f} s flagged"
    return f"{title}: {len(found.table)} beats{rate}; {flagged}."
