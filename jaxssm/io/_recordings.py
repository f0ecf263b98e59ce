"""Reading and writing recordings."""

import re
import warnings
from pathlib import Path

import mne

from jaxssm.io._atomic import PathLike, check_readable, output_file
from jaxssm.io._edf import check_edf, mend_units, write_edf
from jaxssm.io._kinds import kind_of
from jaxssm.io._rates import agreed_rate
from jaxssm.io._signals import lost_columns, to_raw, to_table
from jaxssm.io._tables import ARRAY_SUFFIXES, TEXT_SUFFIXES, read_table, write_table

TABLE_SUFFIXES = TEXT_SUFFIXES + ARRAY_SUFFIXES

_WRITABLE = (".fif", ".fif.gz", ".edf", ".csv", ".tsv")
_RECORDINGS = (
    *(".edf", ".bdf", ".gdf", ".fif", ".fif.gz", ".set", ".vhdr", ".cnt", ".cdt", ".nxe"),
    *(".con", ".sqd", ".lay", ".eeg", ".ds", ".mff"),
)
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}

# MNE reads what there is of a short file, with one of these warnings.
_CUT_SHORT = re.compile("Number of records from the header|Invalid tag with only|FIF tag directory")
_EDF_RECORD_COUNT = slice(236, 244)


def is_recording(path: Path) -> bool:
    """By its name. The data file beside a header is not one, or it would be read twice."""
    name, header = path.name.lower(), _HEADERS.get(path.suffix.lower())
    if path.is_dir():
        return name.endswith((".ds", ".mff"))
    known = name.endswith(_RECORDINGS + TABLE_SUFFIXES)
    return known and not (header and path.with_suffix(header).exists())


def read_recording(path: PathLike, sfreq: float | None = None) -> mne.io.BaseRaw:
    """Read any format that MNE does, OpenBCI's text export, a table, or a NumPy file.

    A channel that the file calls EEG but names as something else (EOG, ECG, acc1) gets that type.

    Args:
        path: the file.
        sfreq: the sampling rate in Hz, for a table that has no time column and does not state it.
    """
    path = check_readable(path)
    if path.suffix.lower() in TABLE_SUFFIXES:
        raw = to_raw(read_table(path), sfreq, path)
    else:
        raw = _read_with_mne(path)
        agreed_rate(sfreq, raw.info["sfreq"], path)
    given = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    kinds = {name: kind_of(name) for name, kind in given.items() if kind == "eeg"}
    if ".fif" not in path.suffixes:
        raw.set_channel_types(kinds, on_unit_change="ignore", verbose="error")
    return raw


def _read_with_mne(path: Path) -> mne.io.BaseRaw:
    if path.is_dir() and not path.suffix:
        raise IsADirectoryError(f"{path} is a folder. Give the path of a recording in it.")
    if (header := _HEADERS.get(path.suffix.lower())) and path.with_suffix(header).exists():
        path = path.with_suffix(header)
    if re.search(r"[-_]epo\.fif(\.gz)?$", path.name):
        raise ValueError(
            f"{path} holds epochs. Give a continuous recording, or pass mne.read_epochs(path)."
        )
    if path.suffix.lower() == ".mat":
        raise ValueError(f"{path} is a MATLAB file. Export the recording as EDF, or EEGLAB's .set.")
    remedy = "Copy or export it again."
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            with mne.use_log_level("warning"):
                raw = mne.io.read_raw(path, preload=True)
        except MemoryError:
            raise
        except Exception as error:  # Each of MNE's readers fails in its own way.
            reason = next(iter(str(error).strip().splitlines()), "") or type(error).__name__
            if "Unsupported file type" in reason:
                raise ValueError(
                    f"{path} has the unknown extension {path.suffix!r}. Give a file that MNE reads "
                    "(.edf, .bdf, .fif, .set, .vhdr and others), a table, or a NumPy file."
                ) from error
            raise ValueError(
                f"{path} cannot be read, so it may be cut short or damaged ({reason}). {remedy}"
            ) from error
    if any(_CUT_SHORT.search(str(warning.message)) for warning in caught or []):
        with path.open("rb") as file:
            # A recorder that has not yet counted its records writes -1, which the format allows.
            if file.read(256)[_EDF_RECORD_COUNT].strip() != b"-1":
                raise ValueError(f"{path} is cut short: its header promises more data. {remedy}")
    if path.suffix.lower() in (".edf", ".bdf"):
        mend_units(raw)
    return raw


def check_format(raw: mne.io.BaseRaw, path: PathLike) -> None:
    """Fail unless the format that `path` names can hold this recording."""
    name = Path(path).name
    name = name if ".fif" in name.lower() else name.lower()  # MNE writes FIF in lower case only.
    if not name.endswith(_WRITABLE):
        raise ValueError(f"Cannot write {path}: end its name in one of {', '.join(_WRITABLE)}.")
    if name.endswith(".edf"):
        check_edf(raw)


def write_recording(raw: mne.io.BaseRaw, path: PathLike, overwrite: bool = False) -> None:
    """Write FIF, EDF, CSV or TSV, by the extension."""
    check_format(raw, path)
    tabular = Path(path).suffix.lower() in TEXT_SUFFIXES
    lost = [f"the column {name!r}" for name in lost_columns(raw, tabular)]
    if lost := lost + ["the annotations"] * (tabular and len(raw.annotations) > 0):
        warnings.warn(f"{path} cannot hold {', '.join(lost)}.", stacklevel=2)
    with output_file(path, overwrite) as scratch:
        if tabular:
            write_table(to_table(raw), scratch, "%.15g")
        elif scratch.suffix.lower() == ".edf":
            write_edf(raw, scratch)
        else:
            raw.save(scratch, fmt="double", verbose="error")
