"""Makers' formats: telling them apart, and giving MNE's readers what they cannot find out."""

import inspect
import re
import struct
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np

from jaxssm.io._checks import cut_short, holds_epochs, require
from jaxssm.numerics import warn

# For each file that is only a part of a recording, the files by which that may be opened.
_PARTS = {
    **dict.fromkeys((".eeg", ".vmrk", ".amrk", ".seg"), (".vhdr", ".ahdr")),
    **dict.fromkeys((".dpa", ".dpo", ".cef", ".ceo", ".dap", ".rs3"), ("", ".dat")),
    ".dat": (".vhdr", ".lay"),
    ".fdt": (".set",),
}
_CURRY_HEADERS = {".cdt": (".cdt.dpa", ".cdt.dpo"), ".dat": (".dap",)}
_SIGNATURES = {b"0 {7}[^\n]{244}": ".edf", b"\xffBIOSEMI": ".bdf", b"GDF ": ".gdf", b"XDF:": ".xdf"}
_NEUROSCAN, _ANT = b"Version 3.0", (b"RIFF", b"RF64")
# How the .eeg of Nihon Kohden and the .dat of BCI2000 start, which have their headers within.
_WHOLE = (b"EEG-", b"QI-403A", b"DAE-", b"BCI2000V=", b"HeaderLen=")
_EGI = (".raw", ".egi")
_VOLTS = {"uv": 1e-6, "µv": 1e-6, "mv": 1e-3, "v": 1.0}
_TRY_ANT = """
import sys, antio
file = antio.read_cnt(sys.argv[1])
for first in range(0, count := file.get_sample_count(), 2**14):
    file.get_samples_as_nparray(first, min(first + 2**14, count))
print("samples", flush=True)
file.get_patient_info(encoding="latin-1")
"""


def header_of(path: Path) -> Path:
    """The file by which to open the recording that `path` belongs to."""
    headers = (path.with_suffix(suffix) for suffix in _PARTS.get(path.suffix.lower(), ()))
    return next((header for header in headers if header.is_file()), path)


def _head(path: Path) -> bytes:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        return file.read(900)


def identify(path: Path) -> None:
    """Refuse a file that is not what its name says, or is not the whole of a recording."""
    head, suffix = _head(path), path.suffix.lower()
    if path.is_dir() and not suffix:
        raise IsADirectoryError(f"{path} is a folder. Give the path of a recording in it.")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} only stands for a file in Git LFS. Fetch that: git lfs pull")
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise ValueError(f"{path} is a web page. Download the recording again.")
    true = next((name for start, name in _SIGNATURES.items() if re.match(start, head)), suffix)
    if true != suffix:
        raise ValueError(f"{path} is in the format {true[1:].upper()}. Rename it to end in {true}.")
    if re.search(r"[-_]epo\.fif(\.gz)?$", path.name) or (
        suffix in (".eeg", ".avg") and head.startswith(_NEUROSCAN)
    ):
        raise holds_epochs(path)
    if suffix in _EGI and not 2 <= int.from_bytes(head[:4]) <= 7:
        raise ValueError(f"{path} has an unknown format, and not EGI's. Export it as EDF.")
    needed = _CURRY_HEADERS.get(suffix, ()) + _PARTS.get(suffix, ())
    headers = [path.with_suffix(each) for each in needed if each != ".ahdr"]
    if headers and not (head.startswith(_WHOLE) or any(map(Path.is_file, headers))):
        raise FileNotFoundError(
            f"{path} is a part of a recording, and needs {' or '.join(x.name for x in headers)}. "
            "Keep them in one folder, or export the recording as EDF."
        )


def open_with_mne(path: Path) -> mne.io.BaseRaw:
    """Without loading the samples, where the reader allows."""
    head, suffix = _head(path), path.suffix.lower()
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return _fif(path)
    # Where makers share an extension, `read_raw` hides why the right reader failed.
    if suffix == ".cnt" and head.startswith(_ANT):
        riff = head.startswith(b"RIFF")
        if riff and int.from_bytes(head[4:8], "little") > path.stat().st_size:
            raise cut_short(path)
        return _ant(path)
    if suffix == ".cnt":
        return _neuroscan(path, head)
    if suffix in _EGI:
        return _egi(path)
    curry = suffix in _CURRY_HEADERS and not head.startswith(_WHOLE)
    raw = mne.io.read_raw_curry(path) if curry else mne.io.read_raw(path)
    if isinstance(raw, mne.BaseEpochs):
        raise holds_epochs(path)
    return raw


def _fif(path: Path) -> mne.io.BaseRaw:
    raw = mne.io.read_raw_fif(path, allow_maxshield="yes")
    if raw.info.get("maxshield"):
        warn(
            f"{path.name} was recorded with active shielding (MaxShield), which distorts the "
            "fields. Apply mne.preprocessing.maxwell_filter before trusting its patterns."
        )
    return raw


def _ant(path: Path) -> mne.io.BaseRaw:
    """ANT's library crashes on damage and on a file without a patient, so a child goes first."""
    require("antio", f"Reading {path.name}")
    child = subprocess.run([sys.executable, "-Pc", _TRY_ANT, path], capture_output=True)
    if not child.returncode:
        return mne.io.read_raw_ant(path)
    if b"samples" not in child.stdout.split():
        raise ValueError(f"{path} is damaged: ANT's own library cannot read it. Export it again.")
    import antio.parser

    file = antio.read_cnt(path)
    names, units = antio.parser.read_info(file)[:2]
    factors = np.array([_VOLTS.get(unit.lower(), 1) for unit in units])
    types = ["misc" if unit.lower() not in _VOLTS else "eeg" for unit in units]
    info = mne.create_info(names, rate := file.get_sample_frequency(), types)
    raw = mne.io.RawArray(antio.parser.read_data(file) * factors[:, None], info)
    onsets, durations, texts = antio.parser.read_triggers(file)[:3]
    return raw.set_annotations(mne.Annotations(*np.divide([onsets, durations], rate), texts))


def _egi(path: Path) -> mne.io.BaseRaw:
    raw = mne.io.read_raw_egi(path)
    picks = mne.pick_types(raw.info, eeg=True)
    if raw.info["chs"][picks[0]]["cal"] > 1e-5:  # MNE takes a step in µV for one in volts.
        raw.load_data().apply_function(lambda row: row * 1e-6, picks)
    return raw


def _neuroscan(path: Path, head: bytes) -> mne.io.BaseRaw:
    """Its header does not say whether samples have 16 bits or 32, and often miscounts them."""
    channels, stated, end, block = struct.unpack_from("<H492xI18xI4xi", head, 370)
    start, size = 900 + 75 * channels, path.stat().st_size
    if huge := size >= 2e9:  # The place of the events, which follow the samples, has overflowed.
        end = start + (size - start) // (stated * channels) * stated * channels
    if end > size:
        raise cut_short(path)
    if end <= start:
        raise ValueError(
            f"{path} was not closed by its recorder. Repair it in Neuroscan's program."
        )
    width, options = (end - start) / max(stated * channels, 1), {}
    if width not in (2, 4):
        # Two samples of 16 bits, read as one of 32, take steps of 65,536 and more.
        count, lag = min((end - start) // 4, 2**20), 1 if block > 4 else channels
        values = np.fromfile(path, "<i4", count, offset=start).astype(float)
        steps = np.abs(values[lag:] - values[:-lag])
        width = 2 if np.sum(steps >= 2**15) > 0.3 * np.count_nonzero(steps) else 4
        warn(f"{path.name} does not give the size of a sample. Its values show {8 * width} bits.")
        if "recompute_n_samples" in inspect.signature(mne.io.read_raw_cnt).parameters:
            options["recompute_n_samples"] = not huge
    return mne.io.read_raw_cnt(path, data_format=f"int{8 * width:g}", **options)
