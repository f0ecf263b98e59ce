"""The one writer of recordings."""

import math
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxssm.io._atomic import PathLike, check_room, check_writable, output_folder
from jaxssm.io._checks import require
from jaxssm.io.export._edf import check_edf, write_edf
from jaxssm.io.export._losses import EDF, TABLES, fits_fif, losses
from jaxssm.io.export._vendors import write_brainvision, write_eeglab
from jaxssm.io.recordings import GAP, OWN_TIME, marks_in, origin_of, seconds_in
from jaxssm.io.tables import write_table
from jaxssm.numerics import warn

_VENDORS = {".vhdr": ("pybv", write_brainvision), ".set": ("eeglabio", write_eeglab)}
_WRITABLE = (".fif", ".fif.gz", *EDF, *_VENDORS, *TABLES)
_SAMPLE_BYTES = {".fif": 8, ".vhdr": 4, ".set": 4, ".bdf": 3, ".edf": 2}  # and otherwise over one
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
    if not (name.lower() if suffix in EDF + TABLES else name).endswith(_WRITABLE):
        raise ValueError(f"Cannot write {path}: end its name in one of {', '.join(_WRITABLE)}.")
    if suffix in (*EDF, *_VENDORS) and {"mag", "grad"} & set(raw.get_channel_types()):
        raise ValueError(f"A {suffix} file cannot hold MEG channels. Write .fif or .csv.")
    if suffix in EDF:
        check_edf(raw, suffix == ".bdf")
    if suffix in _VENDORS:
        require(_VENDORS[suffix][0], f"Writing {name}")
    size = _SAMPLE_BYTES.get(suffix, 1) * len(raw.ch_names) * int(raw.n_times)
    if suffix == ".set" and size >= _LARGEST_SET:
        raise ValueError("A .set file cannot hold over 2 GB. Write .vhdr or .fif.")
    check_room(Path(path), size)


def write_recording(raw: mne.io.BaseRaw, path: PathLike, overwrite: bool = False) -> None:
    """In the format that the extension names, with a warning of what that cannot hold."""
    path, suffix = Path(path), Path(path).suffix.lower().replace(".gz", ".fif")
    check_format(raw, path)
    check_writable(path.parent, output_names(path), overwrite)
    lost = losses(raw, suffix)
    better = lost and lost.keys() - losses(raw, ".fif").keys() - {"the lines above the table"}
    warn_of(path, list(lost.values()), " A .fif file holds more." if better else "")
    with output_folder(path.parent, overwrite) as folder:
        scratch = folder / path.name
        if suffix in TABLES:
            write_table(_to_table(raw), scratch, "%.16g")
        elif suffix in EDF:
            write_edf(raw, scratch)
        elif suffix in _VENDORS:
            _VENDORS[suffix][1](raw, marks_in(raw), scratch)
        else:
            write_fif(raw, scratch)


def warn_of(path: Path, lost: list[str], remedy: str = "") -> None:
    if lost:
        warn(f"{path} cannot hold {'; '.join(lost)}.{remedy}")


def write_fif(raw: mne.io.BaseRaw, path: Path, splits: str = "neuromag") -> None:
    raw = raw if fits_fif(raw) else raw.copy().set_meas_date(None)
    # If the gaps fill whole buffers, MNE leaves those out, with whatever the channels hold there.
    rate, marks = raw.info["sfreq"], raw.annotations
    spans = seconds_in(raw, marks)[[text.upper().startswith(GAP) for text in marks.description]]
    edges, least = np.rint(spans * rate) % raw.n_times, math.ceil(rate)
    size = next((n for n in range(least, least + 99) if np.any(edges % n)), least)
    raw.save(
        path,
        fmt="double",
        buffer_size_sec=(size - 0.5) / rate,
        split_naming=splits,
        verbose="error",
    )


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
