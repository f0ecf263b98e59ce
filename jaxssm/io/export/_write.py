"""The one writer of recordings."""

import re
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxssm.io._atomic import PathLike, check_writable, output_folder
from jaxssm.io._checks import require
from jaxssm.io._names import some
from jaxssm.io.export._edf import check_edf, write_edf
from jaxssm.io.recordings import OWN_TIME, origin_of
from jaxssm.io.tables import write_table
from jaxssm.numerics import warn

_TABLES, _EDF, _BY_MNE = (".csv", ".tsv"), (".edf", ".bdf"), {".vhdr": "pybv", ".set": "eeglabio"}
_WRITABLE = (".fif", ".fif.gz", *_EDF, *_BY_MNE, *_TABLES)
_LARGEST_SET = 2**31  # bytes in a variable of a MATLAB 5 file


def output_names(path: PathLike) -> list[str]:
    """The names of the files that a recording at `path` takes."""
    path = Path(path)
    ends = (".vmrk", ".eeg") if path.suffix == ".vhdr" else ()
    return [path.name, *(path.with_suffix(end).name for end in ends)]


def check_format(raw: mne.io.BaseRaw, path: PathLike) -> None:
    """Fail unless the format that `path` names can hold this recording."""
    name, suffix = Path(path).name, Path(path).suffix.lower()
    # MNE writes its formats in lower case only.
    if not (name.lower() if suffix in _EDF + _TABLES else name).endswith(_WRITABLE):
        raise ValueError(f"Cannot write {path}: end its name in one of {', '.join(_WRITABLE)}.")
    if suffix in (*_EDF, *_BY_MNE) and {"mag", "grad"} & set(raw.get_channel_types()):
        raise ValueError(f"A {suffix} file cannot hold MEG channels. Write .fif or .csv.")
    if suffix in _EDF:
        check_edf(raw, suffix == ".bdf")
    if suffix in _BY_MNE:
        require(_BY_MNE[suffix], f"Writing {name}")
    if suffix == ".set" and 4 * len(raw.ch_names) * raw.n_times >= _LARGEST_SET:
        raise ValueError("A .set file cannot hold over 2 GB. Write .vhdr or .fif.")


def write_recording(raw: mne.io.BaseRaw, path: PathLike, overwrite: bool = False) -> None:
    """In the format that the extension names."""
    path, suffix = Path(path), Path(path).suffix.lower()
    check_format(raw, path)
    check_writable(path.parent, output_names(path), overwrite)
    if lost := _losses(raw, suffix):
        warn(f"{path} cannot hold {', or '.join(lost)}.")
    with output_folder(path.parent, overwrite) as folder:
        scratch = folder / path.name
        if suffix in _TABLES:
            write_table(_to_table(raw), scratch, "%.16g")
        elif suffix in _EDF:
            write_edf(raw, scratch)
        elif suffix in _BY_MNE:
            _export(raw, scratch)
        else:
            raw.save(scratch, fmt="double", verbose="error")


def _losses(raw: mne.io.BaseRaw, suffix: str) -> list[str]:
    origin, lost = origin_of(raw), []
    faster = [name for name, (row, _) in origin.native.items() if len(row) > raw.n_times]
    if faster and suffix not in _EDF:
        lost.append(f"the higher rate of {some(faster)}")
    if suffix not in _TABLES and origin.layout and origin.layout.unread:
        lost.append(f"the columns {some(origin.layout.unread)}")
    marks = set(raw.annotations.description)
    if origin.layout and "stim" in origin.roles:  # The table's own columns hold those.
        marks = {text for text in marks if text == "BAD_unrepaired"}
    return lost + ["the annotations"] * (suffix in _TABLES and bool(marks))


def _export(raw: mne.io.BaseRaw, path: Path) -> None:
    """BrainVision or EEGLAB, through MNE."""
    rate, marks = raw.info["sfreq"], raw.annotations
    # From a file that was not FIF, MNE would drop the trigger channel.
    copy = mne.io.RawArray(raw.get_data(), raw.info, verbose="error")
    # MNE rounds BrainVision's markers down, which moves one that is a rounding error early.
    nudge = 0.25 * (path.suffix == ".vhdr")
    starts = np.minimum(np.rint((marks.onset - raw.first_time) * rate), raw.n_times - 1)
    lengths = np.minimum(np.rint(marks.duration * rate), raw.n_times - starts)
    texts = [" ".join(text.splitlines()) for text in marks.description]
    if nudge:
        texts = [text.replace(",", r"\1") for text in texts]
    copy.annotations.append((starts + nudge) / rate, (lengths + nudge) / rate, texts)
    with warnings.catch_warnings(action="ignore"):
        mne.export.export_raw(path, copy, verbose="error")
    if nudge:  # As comments, MNE would no longer reject them.
        markers = path.with_suffix(".vmrk")
        text = re.sub(rb"=Comment,(BAD|EDGE)", rb"=\1,\1", markers.read_bytes(), flags=re.I)
        markers.write_bytes(text)


def _to_table(raw: mne.io.BaseRaw) -> pd.DataFrame:
    """A recording from a table gets back that table's rows, columns and units; others are in SI."""
    origin, data = origin_of(raw), raw.get_data()
    layout = origin.layout
    if layout:
        data = data / np.array([origin.factor(name) for name in raw.ch_names])[:, None]
    same = layout and layout.samples.max() + 1 == raw.n_times and [*layout.columns] == raw.ch_names
    if not (layout and same):
        table = pd.DataFrame(data.T, columns=raw.ch_names)
        table.insert(0, OWN_TIME, raw.times, allow_duplicates=True)
        return table
    table = layout.table.copy()
    for row, column in zip(data, layout.columns.values(), strict=True):
        old, new = table.iloc[:, column].to_numpy(), row[layout.samples]
        kept = (layout.samples < 0) | np.isnan(old) | np.isclose(old, new, 1e-14, 0)
        table.isetitem(column, np.where(kept, old, new))
    names = {column: name for name, column in layout.columns.items()}
    headings = [x if isinstance(x, str) else names.get(n, "") for n, x in enumerate(table)]
    table.columns = pd.Index(headings, dtype=object)
    if layout.seconds is not None:
        table = table.drop(columns=OWN_TIME, errors="ignore")
        table.insert(0, OWN_TIME, layout.seconds)
    return table
