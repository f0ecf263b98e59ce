"""The recordings that a command was given, and a folder name for each."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxssm.io import is_recording

_NOT_DATA = re.compile(r"readme|licen[cs]e|changes|records|sha\d*sums|participants", re.IGNORECASE)
_BIDS_TABLE = re.compile(r"sub-.*_(events|channels|electrodes|scans|sessions)\.tsv")


def find_recordings(paths: Iterable[Path], out: Path) -> list[Path]:
    """Files as they are given, and the recordings anywhere in folders. None comes twice."""
    files: dict[Path, Path] = {}
    for path in paths:
        folder = path.is_dir() and not is_recording(path)
        found = list(_walk(path, out.resolve())) if folder else [path]
        if not found:
            raise ValueError(f"{path} holds no recording. Give EEG or MEG files, or their folder.")
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _walk(folder: Path, out: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.resolve() == out or _NOT_DATA.fullmatch(path.stem):
            continue
        if is_recording(path):
            part = re.fullmatch(r"(.*)-\d+(\.fif)", path.name)  # MNE reads it with the first part.
            if not (
                (part and (folder / (part[1] + part[2])).exists()) or _BIDS_TABLE.match(path.name)
            ):
                yield path
        elif path.is_dir() and not path.is_symlink() and not (path / "summary.json").exists():
            yield from _walk(path, out)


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
