"""The names and numbers of sleep stages, and files of them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import mne
import numpy as np
from jaxtyping import Float

from jaxssm.io import decimal_mark, is_missing, read_annotations, read_lines, tidy, to_number

Stage = str | int

USUAL = {0: "W", 1: "N1", 2: "N2", 3: "N3", 4: "R", -1: "?", -2: "?"}
DREAMS = {5: "W", 4: "R", 3: "N1", 2: "N2", 1: "N3", 0: "N3", -1: "?", -2: "?", -3: "?"}
_NAMED = {
    "W": r"(sleep)?(stage)?(w|wake|awake|wk)",
    "N1": r"(sleep)?(stagen?|n|s|nrem)1",
    "N2": r"(sleep)?(stagen?|n|s|nrem)2",
    "N3": r"(sleep)?(stagen?|n|s|nrem)[34]|sws",
    "R": r"(sleep)?(stage)?(r|rem)",
    "?": r"(sleep)?(stage)?\?|uns(cored)?|art([ei]fact)?|mt?|movement(time)?",
}

_USUAL_EPOCH = 30  # seconds
_DREAMS_HEADER = ["[hypnogram]"]
_STAGE_COLUMN = re.compile(r"stag|hypno|description|label|score|trial_type", re.IGNORECASE)
_SECONDS = r"([ _]*[(\[]?(s|secs?|seconds?)[)\]]?)?"
_ONSET_COLUMN = re.compile(rf"(onset|start){_SECONDS}", re.IGNORECASE)
_DURATION_COLUMN = re.compile(rf"duration{_SECONDS}", re.IGNORECASE)

Rows = dict[int, list[str]]  # by line number


def to_stage(value: object) -> Stage | None:
    text = tidy(str(value))
    if is_missing(text) and text:
        return "?"
    if (number := to_number(text.replace(",", "."), ".")) is not None and number.is_integer():
        return int(number)
    text = re.sub(r"[\s_-]", "", text.lower())
    return next((name for name, pattern in _NAMED.items() if re.fullmatch(pattern, text)), None)


def required_stage(value: object, source: str) -> Stage:
    if (stage := to_stage(value)) is None:
        raise ValueError(
            f"{source} has the unknown stage {str(value)!r}. Use W, N1, N2, N3, R and ?, or whole "
            "numbers."
        )
    return stage


def wanted_stages(
    present: set[Stage], stages: Sequence[Stage] | None, numbering: Mapping[int, str]
) -> set[Stage]:
    """Every name and number that stands for `stages`, by default N2 and N3."""
    if not present:
        raise ValueError("The hypnogram holds no sleep stages. Check that it is the right one.")
    asked = ("N2", "N3") if stages is None else np.atleast_1d(stages)
    wanted = {required_stage(stage, "stages") for stage in asked}
    numbers = {stage for stage in present if isinstance(stage, int)}
    if all(isinstance(stage, int) for stage in wanted) and numbers:
        return wanted
    if odd := numbers - numbering.keys():
        raise ValueError(
            f"The hypnogram has the stage {max(odd)}, so it is not numbered 0 W, 1 N1, 2 N2, 3 N3, "
            "4 R. Give the numbers to search with --stages (stages= in Python): 2,3,4 for "
            "Rechtschaffen and Kales, or 0,1,2 for DREAMS."
        )
    wanted |= {numbering.get(stage, stage) for stage in wanted if isinstance(stage, int)}
    return wanted | {number for number, name in numbering.items() if name in wanted}


def read_hypnogram(path: Path) -> tuple[list[Stage] | mne.Annotations, Mapping[int, str]]:
    """The stages, from annotations, one to a line or a table; and what their numbers mean."""
    # `read_table` would refuse a column that mixes W and R with digits.
    if path.suffix.lower() in (".edf", ".bdf", ".fif"):
        return read_annotations(path), USUAL
    header, body = _header_and_body(path)
    numbering = DREAMS if [name.lower() for name in header if name] == _DREAMS_HEADER else USUAL
    point, doubtful = decimal_mark(cell for row in body.values() for cell in row)
    if doubtful:
        raise ValueError(
            f"In {path}, the comma of {doubtful!r} may mark decimals or thousands. Write the times "
            "with a decimal point only."
        )

    def cells(column: int) -> list[tuple[str, str]]:
        texts = {n: row[column] if column < len(row) else "" for n, row in body.items()}
        return [(cell, f"Line {number} of {path}") for number, cell in texts.items()]

    def times(name: re.Pattern[str]) -> np.ndarray | None:
        columns = [n for n, found in enumerate(header) if name.fullmatch(found)]
        return np.array([_seconds(*x, point) for x in cells(columns[0])]) if columns else None

    stages = [required_stage(*cell) for cell in cells(_stage_column(header, body, path))]
    if (onsets := times(_ONSET_COLUMN)) is None:
        return stages, numbering
    if (durations := times(_DURATION_COLUMN)) is None:
        durations = _until_the_next(onsets)
    return mne.Annotations(onsets, durations, list(map(str, stages))), numbering


def _header_and_body(path: Path) -> tuple[list[str], Rows]:
    """The body starts at the first line that holds a stage."""
    lines = {
        number: line
        for number, line in enumerate(read_lines(path), 1)
        if line.strip(' \t,;|"\xa0') and not re.match(r'\s*"?(#(?!N/A)|%|//|sep=|```)', line)
    }
    delimiter = _delimiter(next(reversed(lines.values()), ""))
    rows = {n: [c.strip().strip('"') for c in re.split(delimiter, x)] for n, x in lines.items()}
    header: list[str] = []
    for first, row in rows.items():
        if any(to_stage(cell) is not None for cell in row):
            return header, {number: row for number, row in rows.items() if number >= first}
        header = row
    return header, {}


def _delimiter(line: str) -> str:
    if mark := next((mark for mark in "\t;|," if mark in line), None):
        return re.escape(mark)
    return r"(?<=\S)\s+" if re.match(r"\s*[\d.]+\s+\S", line) else r"\|"


def _stage_column(header: list[str], body: Rows, path: Path) -> int:
    filled = {place for row in body.values() for place, cell in enumerate(row) if cell}
    named = [n for n, name in enumerate(header) if _STAGE_COLUMN.search(name) and n in filled]
    if not named and len(filled) != 1:
        raise ValueError(
            f"Cannot tell the stages in {path}. Give one to a line, or name their column 'stage'."
        )
    for number, row in body.items():
        if named and any(row[len(header) :]):
            raise ValueError(f"Line {number} of {path} has more values than the header. Mend it.")
    return (named or list(filled))[0]


def _until_the_next(onsets: Float[np.ndarray, " stages"]) -> Float[np.ndarray, " stages"]:
    """A stage holds until the next, and the last for one epoch."""
    ordered = np.unique(onsets)
    epoch = np.diff(ordered).min(initial=_USUAL_EPOCH)
    return np.append(ordered[1:], ordered[-1] + epoch)[np.searchsorted(ordered, onsets)] - onsets


def _seconds(cell: str, source: str, point: str | None) -> float:
    value = to_number(cell, point or ".")
    if value is None or not np.isfinite(value):
        raise ValueError(f"{source} has {cell!r} for a time. Give it as a number of seconds.")
    return value
