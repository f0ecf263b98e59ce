"""Which parts of a recording a hypnogram leaves to be searched."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxssm.io._atomic import check_readable
from jaxssm.io._numbers import is_missing, tidy, to_number
from jaxssm.io._text import read_lines
from jaxssm.workflows.spindles._recording import Recording

Hypnogram: TypeAlias = ArrayLike | mne.Annotations | str | os.PathLike[str]
Stage = str | int

_EPOCHS = (30, 20, 15, 10, 5, 4, 2, 1)  # seconds
_NUMBERED = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "R", -1: "?", -2: "?"}
_NAMED = {
    "W": r"(sleep)?(stage)?(w|wake|awake|wk)",
    "N1": r"(sleep)?(stagen?|n|s|nrem)1",
    "N2": r"(sleep)?(stagen?|n|s|nrem)2",
    "N3": r"(sleep)?(stagen?|n|s|nrem)[34]|sws",
    "R": r"(sleep)?(stage)?(r|rem)",
    "?": r"(sleep)?(stage)?\?|uns(cored)?|art([ei]fact)?|mt?|movement(time)?",
}
_STAGE_COLUMN = re.compile(r"stag|hypno|description|label|score|trial_type", re.IGNORECASE)
_ONSET_COLUMN = re.compile(r"(onset|start)([ _]*[(\[]?(s|sec|seconds)[)\]]?)?", re.IGNORECASE)


def included_samples(
    hypnogram: Hypnogram, stages: Sequence[Stage] | None, recording: Recording
) -> Bool[np.ndarray, " samples"]:
    """True in `stages`, by default N2 and N3."""
    if isinstance(hypnogram, str | os.PathLike):
        hypnogram = _read(check_readable(hypnogram))
    if isinstance(hypnogram, mne.Annotations):
        known = [_stage(text) for text in hypnogram.description]
        scored = [stage for stage in known if stage is not None]
        onsets = recording.onsets(hypnogram)
        spans = np.column_stack([onsets, onsets + hypnogram.duration])
        spans = spans[np.array([stage is not None for stage in known], bool)]
    else:
        values, places = np.unique(np.asarray(hypnogram).astype(str), return_inverse=True)
        distinct = [_required_stage(value, "The hypnogram") for value in values]
        scored = [distinct[place] for place in places.ravel()]
        edges = np.arange(len(scored) + 1) * _epoch(len(scored), recording)
        spans = np.column_stack([edges[:-1], edges[1:]])
    wanted = _wanted(set(scored), stages)
    bounds = np.rint(spans[[stage in wanted for stage in scored]] * recording.sfreq).astype(int)
    samples = recording.data.shape[1]
    starts, ends = (np.bincount(x, minlength=samples + 1) for x in bounds.clip(0, samples).T)
    return np.cumsum(starts - ends)[:samples] > 0


def _stage(value: object) -> Stage | None:
    text = tidy(str(value))
    if is_missing(text) and text:
        return "?"
    if (number := to_number(text.replace(",", "."), ".")) is not None and number.is_integer():
        return int(number)
    text = re.sub(r"[\s_-]", "", text.lower())
    return next((name for name, pattern in _NAMED.items() if re.fullmatch(pattern, text)), None)


def _required_stage(value: object, source: str) -> Stage:
    if (stage := _stage(value)) is None:
        raise ValueError(
            f"{source} has the unknown stage {str(value)!r}. Use W, N1, N2, N3, R and ?, or whole "
            "numbers."
        )
    return stage


def _wanted(present: set[Stage], stages: Sequence[Stage] | None) -> set[Stage]:
    if not present:
        raise ValueError("The hypnogram holds no sleep stages. Check that it is the right one.")
    wanted = {_required_stage(stage, "stages") for stage in stages or ("N2", "N3")}
    numbers = {stage for stage in present if isinstance(stage, int)}
    if all(isinstance(stage, int) for stage in wanted) and numbers:
        return wanted
    if odd := numbers - _NUMBERED.keys():
        raise ValueError(
            f"The hypnogram has the stage {max(odd)}, so it is not numbered 0 W, 1 N1, 2 N2, 3 N3, "
            "4 R. Give the numbers to search with --stages (stages= in Python): 2,3,4 for "
            "Rechtschaffen and Kales, or 0,1,2 for DREAMS."
        )
    wanted |= {_NUMBERED.get(stage, stage) for stage in wanted if isinstance(stage, int)}
    return wanted | {number for number, name in _NUMBERED.items() if name in wanted}


def _epoch(count: int, recording: Recording) -> float:
    """The usual epoch that makes `count` of them as long as the recording, give or take one."""
    if count == recording.data.shape[1]:
        return 1 / recording.sfreq
    for epoch in _EPOCHS:
        if abs(count * epoch - recording.duration) < epoch:
            return epoch
    raise ValueError(
        f"The hypnogram's {count} stages do not span the recording's {recording.duration:g} s in "
        f"epochs of any of {_EPOCHS} s. Make them match, or give each stage an 'onset' in seconds."
    )


def _read(path: Path) -> list[Stage] | mne.Annotations:
    """Annotations, one stage to a line, or a table. `read_table` cannot mix W and R with digits."""
    if path.suffix.lower() in (".edf", ".fif"):
        return mne.read_annotations(path)
    lines = {
        number: line
        for number, line in enumerate(read_lines(path), 1)
        if line.strip(' \t,;|"\xa0') and not re.match(r'\s*"?(#(?!N/A)|%|//|sep=|```)', line)
    }
    last = list(lines.values())[-1] if lines else ""
    delimiter = next((mark for mark in "\t;|," if mark in last), None)
    if delimiter is None and re.match(r"\s*[\d.]+\s+\S", last):
        delimiter = r"(?<=\S)\s+"
    elif delimiter in (None, "|"):
        delimiter = r"\|"
    rows = {n: [c.strip().strip('"') for c in re.split(delimiter, x)] for n, x in lines.items()}
    above = next((n for n, row in enumerate(rows.values()) if any(map(_is_stage, row))), len(rows))
    header, body = (list(rows.values())[above - 1] if above else []), list(rows.items())[above:]
    filled = {place for _, row in body for place, cell in enumerate(row) if cell}
    named = [n for n, name in enumerate(header) if _STAGE_COLUMN.search(name) and n in filled]
    if len(filled) != 1 and not named:
        raise ValueError(
            f"Cannot tell the stages in {path}. Give one to a line, or name their column 'stage'."
        )

    for number, row in body:
        if named and any(row[len(header) :]):
            raise ValueError(f"Line {number} of {path} has more values than the header. Mend it.")

    def cells(column: int) -> list[tuple[str, str]]:
        return [
            (row[column] if column < len(row) else "", f"Line {n} of {path}") for n, row in body
        ]

    stages = [_required_stage(*cell) for cell in cells((named or list(filled))[0])]
    columns = {"onset": _ONSET_COLUMN, "duration": re.compile("duration", re.IGNORECASE)}
    times = {
        role: np.array([_seconds(*cell) for cell in cells(n)])
        for role, pattern in columns.items()
        for n, name in enumerate(header)
        if pattern.fullmatch(name)
    }
    if "onset" not in times:
        return stages
    if "duration" not in times:  # A stage holds until the next, and the last for one epoch.
        ordered = np.sort(times["onset"])
        steps = np.diff(ordered)
        following = np.append(
            ordered[1:], ordered[-1] + (steps.min() if steps.size else _EPOCHS[0])
        )
        times["duration"] = following[np.searchsorted(ordered, times["onset"])] - times["onset"]
    return mne.Annotations(times["onset"], times["duration"], list(map(str, stages)))


def _is_stage(cell: str) -> bool:
    return _stage(cell) is not None


def _seconds(cell: str, source: str) -> float:
    value = to_number(cell, "," if re.search(r",\d+$", cell) else ".")
    if value is None or not np.isfinite(value):
        raise ValueError(f"{source} has {cell!r} for a time. Give it as a number of seconds.")
    return value
