"""The one reader of recordings."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import mne

from jaxssm.io._atomic import PathLike, check_readable
from jaxssm.io._checks import missing_package
from jaxssm.io.recordings import _kinds
from jaxssm.io.recordings._bids import add_sidecars, is_bids_recording
from jaxssm.io.recordings._edf import read_edf
from jaxssm.io.recordings._sidecars import bids_root
from jaxssm.io.recordings._table import to_raw
from jaxssm.io.recordings._timing import agreed_rate
from jaxssm.io.recordings._units import in_own_units, note_source
from jaxssm.io.recordings._xdf import read_xdf
from jaxssm.io.tables import TABLE_SUFFIXES, read_table
from jaxssm.numerics import JaxssmWarning, warn

_RECORDINGS = (
    *(".edf", ".bdf", ".gdf", ".fif", ".fif.gz", ".set", ".vhdr", ".cnt", ".cdt", ".nxe"),
    *(".con", ".sqd", ".lay", ".eeg", ".ds", ".mff", ".xdf", ".xdfz"),
)
_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_WITH_PARTS = (".xdf", ".xdfz", ".xlsx", ".mat", ".npz")
_PACKAGES = re.compile(r"mffpy|defusedxml|antio|curryreader|pymatreader|h5py|neo\b")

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
    """
    path, types = check_readable(path), types or {}
    if (header := _HEADERS.get(path.suffix.lower())) and path.with_suffix(header).exists():
        path = path.with_suffix(header)
    suffix = path.suffix.lower()
    _kinds.check_types(types)
    if part is not None and suffix not in _WITH_PARTS:
        raise ValueError(f"{path} has no streams, sheets or variables. Leave out --part (part=).")
    if suffix in TABLE_SUFFIXES:
        return to_raw(read_table(path, part, ragged=True), path, sfreq, types)
    if suffix in (".xdf", ".xdfz"):
        return read_xdf(path, sfreq, types, part)
    _check_kind(path)
    with _explained(path):
        raw = read_edf(path, types) if suffix in (".edf", ".bdf") else _read_with_mne(path)
    agreed_rate(sfreq, raw.info["sfreq"], path)
    note_source(raw, path)
    if is_bids_recording(path) and bids_root(path):
        add_sidecars(raw, path)
    return in_own_units(_retyped(raw, _kinds.overrides(types, raw.ch_names, path)))


def _check_kind(path: Path) -> None:
    if path.is_dir() and not path.suffix:
        raise IsADirectoryError(f"{path} is a folder. Give the path of a recording in it.")
    if re.search(r"[-_]epo\.fif(\.gz)?$", path.name):
        raise ValueError(f"{path} holds epochs. Give a continuous file, or use mne.read_epochs.")


def _read_with_mne(path: Path) -> mne.io.BaseRaw:
    if path.name.lower().endswith((".fif", ".fif.gz")):
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", preload=True)
        if raw.info.get("maxshield"):
            warn(
                f"{path.name} was recorded with active shielding (MaxShield), which distorts the "
                "fields. Apply mne.preprocessing.maxwell_filter before trusting its patterns."
            )
        return raw
    raw = mne.io.read_raw(path, preload=True)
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
    remedy = "Copy or export it again."
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            with mne.use_log_level("warning"):
                yield
        except MemoryError:
            raise
        except Exception as error:  # Each of MNE's readers fails in its own way.
            reason = next(iter(str(error).strip().splitlines()), "") or type(error).__name__
            if reason.startswith(str(path)):
                raise
            if package := _PACKAGES.search(str(error).replace(str(path), "")):
                raise missing_package(package[0], f"Reading {path.name}") from error
            if "Unsupported file type" in reason:
                raise ValueError(
                    f"{path} has the unknown extension {path.suffix!r}. Give a file that MNE reads "
                    "(.edf, .bdf, .fif, .set, .vhdr and others), XDF, a table, .xlsx or .mat."
                ) from error
            if isinstance(error, FileNotFoundError):
                raise FileNotFoundError(
                    f"{path} needs another file ({reason}). Keep the two in one folder."
                ) from error
            raise ValueError(
                f"{path} cannot be read, so it may be cut short or damaged ({reason}). {remedy}"
            ) from error
    if any(_CUT_SHORT.search(str(warning.message)) for warning in caught or []):
        with path.open("rb") as file:
            # A recorder that has not yet counted its records writes -1, which the format allows.
            if file.read(256)[_EDF_RECORD_COUNT].strip() != b"-1":
                raise ValueError(f"{path} is cut short: its header promises more data. {remedy}")
    for warning in caught or []:
        if issubclass(warning.category, JaxssmWarning):
            warn(str(warning.message))
