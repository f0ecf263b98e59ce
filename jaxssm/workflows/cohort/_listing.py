"""The recordings that a command was given, and a folder name for each."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxssm.io import bids_root, is_bids_accessory, is_bids_recording, is_recording
from jaxssm.numerics import warn

_NOT_DATA = re.compile(r"readme|licen[cs]e|changes|records|sha\d*sums|participants", re.IGNORECASE)
_BIDS_FILE = re.compile(r"(sub|task)-[^_]+(_[a-z]+-[^_]+)*_(?P<suffix>[A-Za-z]+)(\.\w+)+")
_BIDS_ASIDE = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
_BIDS_TABLES = ("events", "channels", "electrodes", "scans", "sessions", "beh", "physio", "stim")


def find_recordings(paths: Iterable[Path], out: Path) -> list[Path]:
    """Files as they are given, and the recordings anywhere in folders. None comes twice."""
    files: dict[Path, Path] = {}
    for path in paths:
        folder = path.is_dir() and not is_recording(path)
        found = _among(list(_walk(path, out.resolve()))) if folder else [path]
        if not found:
            raise ValueError(f"{path} holds no recording. Give EEG or MEG files, or their folder.")
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _among(files: list[Path]) -> list[Path]:
    """Beside other recordings, a workbook or a MATLAB file more likely describes them."""
    return [file for file in files if file.suffix.lower() not in (".xlsx", ".mat")] or files


def _walk(folder: Path, out: Path) -> Iterator[Path]:
    bids = (folder / "dataset_description.json").exists() or any(folder.glob("sub-*/"))
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.resolve() == out or _NOT_DATA.fullmatch(path.stem):
            continue
        if is_recording(path):
            if not _belongs_to_another(path):
                yield path
        elif path.is_dir() and not path.is_symlink() and not (path / "summary.json").exists():
            yield from [] if bids and path.name in _BIDS_ASIDE else _walk(path, out)


def _belongs_to_another(path: Path) -> bool:
    """A later part of a split file, which MNE reads with the first, or one of BIDS's many files."""
    part = re.fullmatch(r"(.*)-\d+(\.fif)", path.name)
    if part and path.with_name(part[1] + part[2]).exists():
        return True
    named = _BIDS_FILE.fullmatch(path.name)
    if named and (named["suffix"] in ("eeg", "ieeg", "meg") or bids_root(path)):
        if not is_bids_recording(path) and not is_bids_accessory(path):
            warn(f"{path} is left out, since BIDS does not name it as EEG, iEEG or MEG.")
        return not is_bids_recording(path)
    return bool(named and named["suffix"] in _BIDS_TABLES)


def fingerprint(file: Path) -> str:
    """Of the size and both ends, so that resuming a large cohort need not read all of it."""
    digest = hashlib.sha256()
    header = file.suffix.lower() in (".set", ".vhdr")
    parts = [file, *(file.with_suffix(end) for end in (".fdt", ".eeg") if header)]
    for part in filter(Path.is_file, sorted(file.iterdir()) if file.is_dir() else parts):
        with part.open("rb") as stream:
            size = part.stat().st_size
            digest.update(str(size).encode() + stream.read(2**16))
            stream.seek(max(size - 2**16, 0))
            digest.update(stream.read())
    return digest.hexdigest()[:16]
