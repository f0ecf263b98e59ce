"""One recording from file to output folder, as `jaxssm spindles` runs it."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxssm.io import output_folder, split_names, write_table
from jaxssm.numerics import warn
from jaxssm.workflows.spindles._detector import SpindleDetector
from jaxssm.workflows.spindles._events import event_f1
from jaxssm.workflows.spindles._report import Findings, spindle_page
from jaxssm.workflows.spindles.features import Prepared


def run(
    detector: SpindleDetector,
    raw: mne.io.BaseRaw,
    title: str,
    out: Path,
    *,
    channels: str | None,
    labels: Sequence[Path],
    scored_until: float | None,
    hypnogram: Path | None,
    stages: Sequence[str] | None,
    overwrite: bool,
    progress: Callable[[str], None],
) -> str:
    """Fit the detector unless it is fitted, write what it finds, and return a summary."""
    saved = detector._fitted
    with warnings.catch_warnings(record=True) as caught:
        names = split_names([channels], raw.ch_names) if channels else None
        prepared = detector._prepare(raw, None, hypnogram, stages, names)
        if labels:
            prepared = prepared.marked({"": labels}, (0, scored_until or np.inf))
            _warn_if_marks_stop(prepared)
        progress("Detecting" if saved else "Sampling the classifier")
        if saved:
            events, probability = detector._detect(prepared)
        elif labels:
            events, probability = detector._fit([prepared])._detect(prepared, sleeper=0)
        else:
            events, probability = detector._detect_unaided(prepared)
    cautions = list(dict.fromkeys(str(warning.message) for warning in caught or []))
    for caution in cautions:
        warn(caution)

    progress("Writing the report")
    fitted = detector._fitted
    found = Findings(prepared, events, probability, detector._threshold if fitted else None)
    method = _method(detector, prepared, saved)
    facts = _agreement(prepared, events, trained=not saved)
    diagnostics = detector.posterior_.diagnostics() if fitted else None
    page = spindle_page(title, found, method, facts, diagnostics, cautions)
    table = found.events.assign(amplitude_unit="uV" if found.unit else "unstated")
    with output_folder(out, overwrite) as folder:
        write_table(table, folder / "spindles.csv")
        page.write(folder / "report.html")
        if fitted and not saved:
            detector.save(folder / "model.safetensors")
    if not fitted and overwrite:  # An older model would pass for this recording's.
        (out / "model.safetensors").unlink(missing_ok=True)
    count = f"{len(events)} spindle{'' if len(events) == 1 else 's'}"
    lines = [f"{count} in {found.minutes_searched:.1f} min of {', '.join(found.names)}.", method]
    return "\n".join(lines + [f"{label}: {value}" for label, value in facts.items()])


def _warn_if_marks_stop(prepared: Prepared) -> None:
    """Scorers often stop early, and the rest would then teach that its spindles are not."""
    marks, searched = prepared.searched_marks(), prepared.windows.times[prepared.labels() >= 0]
    last = marks.sum(axis=1).max(initial=0)
    if len(marks) >= 5 and np.sum(searched > last) > len(searched) / 3:
        warn(
            f"The labels end at {last:.0f} s, and what follows counts as free of spindles. If the "
            "scorer stopped early, say where with --scored-until."
        )


def _method(detector: SpindleDetector, prepared: Prepared, saved: bool) -> str:
    if not prepared.windows.usable.any():
        return "Nothing was searched."
    if not detector._fitted or not detector._chain.worth_searching(prepared.windows):
        return "No burst in the spindle band stands out from what the background gives by chance."
    if saved:
        return "The classifier was loaded from a saved model."
    if prepared.marks is None:
        return "The classifier learnt from the clearest bursts of this recording, without labels."
    return f"The classifier learnt from {len(prepared.searched_marks())} labelled spindles."


def _agreement(prepared: Prepared, events: pd.DataFrame, trained: bool) -> dict[str, str]:
    if prepared.marks is None:
        return {}
    both = events[["onset", "duration"]].to_numpy(), prepared.searched_marks()
    score = event_f1(*(spans[spans[:, 0] < prepared.scored[1]] for spans in both))
    return {f"F1 on the {'training ' if trained else ''}labels": f"{score:.2f}"}
