"""A scorer's marks, from an array, a table, a file or MNE annotations."""

import os
import re
from typing import TypeAlias

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxssm.io import read_table
from jaxssm.workflows.spindles._events import Events
from jaxssm.workflows.spindles.inputs._recording import Recording

Marks: TypeAlias = ArrayLike | pd.DataFrame | mne.Annotations | str | os.PathLike[str]

_LONGEST = 15  # seconds; beyond this, the second column is not a spindle's duration
_UNIT = r"([ _-]*time)?([ _]*[(\[]?(in )?(?P<unit>s|secs?|seconds?|ms|msec|milliseconds?)[)\]]?)?"
# A first row with one bad cell passes for a title: it has another cell that is just a number.
_DAMAGED_ROW = re.compile(r"(?!\s*(# |%|//))(.*[,;\t])?\s*\d+\.\d+\s*([,;\t]|$)")
_COLUMNS = {
    role: re.compile(rf"(spindle[ _])?({names}){_UNIT}", re.IGNORECASE)
    for role, names in {
        "onset": "onsets?|starts?|begin",
        "duration": "durations?|dur|length",
        "end": "ends?|stop|offset",
    }.items()
}


def as_events(marks: Marks, recording: Recording) -> Events:
    """Onsets and durations in seconds, which lie within the recording."""
    source = "the labels"
    if isinstance(marks, str | os.PathLike):
        source, marks = str(marks), read_table(marks)
    elif isinstance(marks, mne.Annotations):
        (onsets, ends), kinds = recording.spans(marks).T, list(marks.description)
        marks = pd.DataFrame({"onset": onsets, "duration": ends - onsets, "kind": kinds})
    events = _from_table(marks, source) if isinstance(marks, pd.DataFrame) else _from_array(marks)
    onsets, durations = events.T
    problems = {
        "is not a pair of numbers. Fill it in or delete it": ~np.isfinite(events).all(axis=1),
        "does not last a positive time. Give each spindle's duration": durations <= 0,
        f"lies outside the recording, which lasts {recording.duration:g} s. Give seconds from its "
        "start, and check that the labels belong to it": (onsets < 0)
        | (onsets >= recording.duration)
        | ((durations <= _LONGEST) & (onsets + durations > recording.duration + 0.5)),
        "is too long for a spindle. Give durations in seconds, not ends": durations > _LONGEST,
    }
    for problem, wrong in problems.items():
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"In {source}, event {row + 1} (onset {onsets[row]:g}, duration "
                f"{durations[row]:g}) {problem}."
            )
    return events


def _from_array(marks: ArrayLike) -> Events:
    events = np.asarray(marks, float)
    if events.size and (events.ndim != 2 or events.shape[1] != 2):
        raise ValueError(
            "Each recording's events must have shape (events, 2), onsets and durations in seconds; "
            f"got {events.shape}."
        )
    return events.reshape(-1, 2)


def _from_table(table: pd.DataFrame, source: str) -> Events:
    for line in table.attrs.get("preamble", []):
        if _DAMAGED_ROW.match(line):
            raise ValueError(f"In {source}, the row {line!r} is not all numbers. Mend or drop it.")
    if not len(table):
        return np.empty((0, 2))
    table = _spindle_rows(table, source)
    numbers = table.select_dtypes("number")
    found: dict[str, np.ndarray] = {}
    for name, cells in numbers.items():
        for role, pattern in _COLUMNS.items():
            if match := pattern.fullmatch(str(name).strip()):
                scale = 1e-3 if (match["unit"] or "").lower().startswith("m") else 1
                found.setdefault(role, scale * cells.to_numpy(float))
    if "onset" in found and len(found) > 1:
        durations = found["duration"] if "duration" in found else found["end"] - found["onset"]
        return np.column_stack([found["onset"], durations])
    if numbers.shape[1] == 2 and "end" not in found:
        return numbers.to_numpy(float)
    raise ValueError(
        f"Cannot tell the onsets and durations in {source}, whose columns of numbers are "
        f"{list(numbers.columns)}. Name two columns 'onset' and 'duration', in seconds."
    )


def _spindle_rows(table: pd.DataFrame, source: str) -> pd.DataFrame:
    """A table of several kinds of event gives only those that it calls spindles."""
    text = table.select_dtypes(exclude="number").astype(str)
    for _, cells in text.items():
        if (named := cells.str.normalize("NFKC").str.contains("spindle", case=False)).any():
            return table[named]
    for name, cells in text.items():
        kinds = sorted(set(cells.dropna()))
        if re.fullmatch("kind|description|(trial_)?type|event", str(name), re.I) and len(kinds) > 1:
            raise ValueError(
                f"There are events of the kinds {kinds[:6]} in {source}, and none is called "
                "'spindle'. Keep only the spindles, or name them so."
            )
    return table
