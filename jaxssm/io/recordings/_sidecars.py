"""Finding the BIDS files that describe a recording, and reading them without changing a cell."""

import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd

_CELL = re.compile(r'(?:^|\t)("[^"]*"(?=\t|$)|[^\t]*)')
_NO_VALUE = ["n/a", ""]
_NOT_EXTRA = ("onset", "duration", "sample", "trial_type", "description", "ch_names")


def bids_root(path: Path) -> Path | None:
    """The data set that a recording or a folder lies in."""
    places = [path.absolute(), *path.absolute().parents][:5]
    return next((place for place in places if (place / "dataset_description.json").exists()), None)


def sidecars(path: Path, ending: str) -> list[Path]:
    """Those with an ending such as "events.tsv" that apply to it, the most specific last."""
    root, own = bids_root(path), set(path.name.split("_"))
    folders = [x for x in path.absolute().parents if root and x.is_relative_to(root)]
    return [
        file
        for folder in reversed(folders)
        for file in sorted(folder.glob(f"*{ending}"), key=lambda file: len(file.name))
        if file.name.split("_")[-1] == ending
        and all(x in own or x.startswith("space-") for x in file.name.split("_")[:-1])
    ]


def read_tsv(path: Path) -> pd.DataFrame:
    """Every cell as its text."""
    try:
        text = path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        text = path.read_text("latin-1")
    header, *rows = [_CELL.findall(x) for x in text.split("\n") if x.strip()] or [[]]
    return pd.DataFrame(
        [(row + ["n/a"] * len(header))[: len(header)] for row in rows], None, header
    )


def event_names(table: pd.DataFrame) -> pd.Series:
    """As mne-bids names them, except that a row without a type gets its value for a name."""
    names = pd.Series(np.nan, table.index, object)
    for column in table.columns.intersection(["trial_type", "stim_type"]):
        names = names.combine_first(table[column].mask(table[column].isin(_NO_VALUE)))
    if "value" in table:
        values = table["value"].mask(table["value"].isin(_NO_VALUE))
        several = names.map(table["value"].groupby(names).nunique()) > 1
        names = names.mask(several, names.astype(str) + "/" + values.fillna("na").astype(str))
        names = names.combine_first(values)
    return names.fillna("n/a")


def read_events(table: pd.DataFrame) -> mne.Annotations:
    """The rows that have an onset, with their other columns as extras."""
    if not {"onset", "duration"} <= set(table):
        raise ValueError("the table of events lacks the column 'onset' or 'duration'")
    times = table[["onset", "duration"]].apply(lambda cells: cells.str.strip())
    onsets, durations = times.mask(times.isin(_NO_VALUE), "nan").to_numpy(float).T
    timed, names = np.isfinite(onsets), event_names(table)
    extras = table.drop(columns=list(_NOT_EXTRA), errors="ignore")[timed].to_dict("records")
    spans = onsets[timed], np.nan_to_num(durations[timed])
    return mne.Annotations(*spans, list(names[timed]), extras=extras or None)
