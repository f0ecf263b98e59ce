"""The one reader of recordings."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import mne

from jaxssm._memory import check_room
from jaxssm.io._atomic import PathLike, check_readable
from jaxssm.io._checks import cut_short, holds_epochs, missing_package
from jaxssm.io._edf_header import read_header
from jaxssm.io.recordings import _kinds
from jaxssm.io.recordings._bids import add_sidecars, is_bids_recording
from jaxssm.io.recordings._edf import read_edf
from jaxssm.io.recordings._sidecars import bids_root
from jaxssm.io.recordings._table import to_raw
from jaxssm.io.recordings._timing import agreed_rate
from jaxssm.io.recordings._units import in_own_units, note_source
from jaxssm.io.recordings._vendors import header_of, identify, open_with_mne
from jaxssm.io.recordings._xdf import read_xdf
from jaxssm.io.tables import TABLE_SUFFIXES, read_table
from jaxssm.numerics import JaxssmWarning, warn

_RECORDINGS = (
    *(".edf", ".bdf", ".gdf", ".fif", ".fif.gz", ".set", ".vhdr", ".cnt", ".cdt", ".nxe"),
    *(".con", ".sqd", ".lay", ".eeg", ".ds", ".mff", ".xdf", ".xdfz", ".raw", ".ahdr", ".nedf"),
)
_WITH_PARTS = (".xdf", ".xdfz", ".xlsx", ".mat", ".npz")
_PACKAGES = re.compile(r"mffpy|defusedxml|antio|curryreader|pymatreader|h5py|neo\b")
_EPOCHS = re.compile("The number of trials is|Only continuous files|No raw data in")
# The least memory that reading takes, for each byte of the file. For the rest it is 3.
_GROWTH = {".xlsx": 10, ".edf": 4, ".bdf": 8 / 3}

# MNE reads what there is of a short file, with one of these warnings.
_CUT_SHORT = re.compile("Invalid tag with only|FIF tag directory")

Work = Callable[[float, float], float]  # from a recording's bytes and seconds to a task's bytes


def is_recording(path: Path) -> bool:
    """By its name. The data file beside a header is not one, or it would be read twice."""
    name = path.name.lower()
    if path.is_dir():
        return name.endswith((".ds", ".mff"))
    curry = name.endswith(".dat") and path.with_suffix(".dap").exists()
    return (curry or name.endswith(_RECORDINGS + TABLE_SUFFIXES)) and header_of(path) == path


def read_recording(
    path: PathLike,
    sfreq: float | None = None,
    *,
    types: Mapping[str, str] | None = None,
    part: str | None = None,
) -> mne.io.BaseRaw:
    """Read any format that MNE does, XDF, a device's table, a workbook, or a file of arrays.

    Each signal gets its true type, markers become annotations, and a pause becomes a boundary.
    The BIDS files beside a recording are honoured.

    Args:
        path: the file.
        sfreq: the sampling rate in Hz, for a table that has no time column and does not state it.
        types: types to use in place of those found, such as `{"AUX*": "eeg", "10": "marker"}`.
            A key is a name, a pattern, or a column's number from 1. A type is "eeg", "eog", "ecg",
            "emg", "seeg", "ecog", "dbs", "misc", "marker", "time" or "skip".
        part: the stream of an XDF file, the sheet of a workbook, or the variable that holds the
            signals. By default, the largest.

    Returns:
        The recording, as an MNE Raw.

    Raises:
        ValueError: if the file is damaged or has two readings, or its format needs a package.
        FileNotFoundError: if the file is missing, or another that it needs.
        MemoryError: if the recording would not fit in memory.
    """
    return read_for(None, path, sfreq, types or {}, part)


def read_for(
    work: Work | None,
    path: PathLike,
    sfreq: float | None,
    types: Mapping[str, str],
    part: str | None,
) -> mne.io.BaseRaw:
    """`read_recording`, which loads nothing unless there is room for some `work` too."""
    path = header_of(check_readable(path))
    suffix = path.suffix.lower()
    _kinds.check_types(types)
    if part is not None and suffix not in _WITH_PARTS:
        raise ValueError(f"{path} has no streams, sheets or variables. Leave out --part (part=).")
    identify(path)
    if suffix in (*TABLE_SUFFIXES, ".xdf", ".xdfz"):
        _check_room(path, _GROWTH.get(suffix, 3) * path.stat().st_size)
    if suffix in TABLE_SUFFIXES:
        return to_raw(read_table(path, part, ragged=True), path, sfreq, types)
    if suffix in (".xdf", ".xdfz"):
        return read_xdf(path, sfreq, types, part)
    with _explained(path):
        if suffix in (".edf", ".bdf"):
            _check_room(path, _GROWTH[suffix] * path.stat().st_size, _edf_seconds(path), work)
            raw = read_edf(path, types)
        else:
            raw = _read_with_mne(path, work)
    agreed_rate(sfreq, raw.info["sfreq"], path)
    note_source(raw, path)
    if is_bids_recording(path) and bids_root(path):
        add_sidecars(raw, path)
    return in_own_units(_retyped(raw, _kinds.overrides(types, raw.ch_names, path)))


def _check_room(path: Path, size: float, seconds: float = 0, work: Work | None = None) -> None:
    remedy = "Split the recording into shorter files."
    check_room(size + (work(size, seconds) if work else 0), path.name, remedy)


def _edf_seconds(path: Path) -> float:
    """By the file's size, as MNE reads it."""
    with path.open("rb") as file:
        fields, signals = read_header(file)
    record = sum(int(x["samples"]) for x in signals) * (3 if path.suffix.lower() == ".bdf" else 2)
    found, stated = (path.stat().st_size - int(fields["size"])) // record, int(fields["records"])
    if found < stated:
        raise cut_short(path)
    seconds = float(fields["duration"])
    # A recorder that has not yet counted its records writes -1, which the format allows.
    if found > stated != -1:
        warn(
            f"{path.name} is longer than its header says, as when a recorder is not stopped: "
            f"{found * seconds:g} s, not {stated * seconds:g} s. All was read, so check its end."
        )
    return found * seconds


def _read_with_mne(path: Path, work: Work | None) -> mne.io.BaseRaw:
    raw = open_with_mne(path)
    _check_room(path, 8.0 * raw.n_times * len(raw.ch_names), raw.n_times / raw.info["sfreq"], work)
    raw.load_data()
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return raw
    picks = mne.pick_types(raw.info, eeg=True, exclude=[])
    named = {n: _kinds.role_by_name(raw.ch_names[n]) or "eeg" for n in picks}
    return _retyped(raw, {n: "other" if r in _kinds.NOT_CHANNELS else r for n, r in named.items()})


def _retyped(raw: mne.io.BaseRaw, roles: dict[int, str]) -> mne.io.BaseRaw:
    kinds = {raw.ch_names[n]: _kinds.channel_type(role) for n, role in roles.items()}
    raw.set_channel_types(kinds, on_unit_change="ignore", verbose="error")
    dropped = [raw.ch_names[n] for n, role in roles.items() if role in _kinds.NOT_CHANNELS]
    return raw.drop_channels(dropped) if dropped else raw  # MNE would copy the data even for none.


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Turn what MNE raises and warns of into the cause and the remedy."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            with mne.use_log_level("warning"):
                yield
        except MemoryError:
            raise
        except Exception as error:  # Each of MNE's readers fails in its own way.
            reason = next(iter(str(error).strip().splitlines()), "") or type(error).__name__
            if reason.startswith(str(path)) or isinstance(error, PermissionError):
                raise
            if _EPOCHS.search(reason):
                raise holds_epochs(path) from error
            if package := _PACKAGES.search(str(error).replace(str(path), "")):
                raise missing_package(package[0], f"Reading {path.name}") from error
            if "Unsupported file type" in reason:
                raise ValueError(
                    f"{path} has the unknown extension {path.suffix!r}. Give a file that MNE reads "
                    "(.edf, .bdf, .fif, .set, .vhdr and others), XDF, a table, .xlsx or .mat. "
                    "Most programs can export EDF."
                ) from error
            if isinstance(error, FileNotFoundError):
                raise FileNotFoundError(
                    f"{path} needs another file ({reason}). Keep the two in one folder."
                ) from error
            raise ValueError(
                f"{path} cannot be read, so it may be cut short or damaged ({reason}). "
                "Copy or export it again."
            ) from error
    if any(_CUT_SHORT.search(str(warning.message)) for warning in caught or []):
        raise cut_short(path)
    for warning in caught or []:
        if issubclass(warning.category, JaxssmWarning):
            warn(str(warning.message))
