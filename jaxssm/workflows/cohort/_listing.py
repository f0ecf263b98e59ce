"""The recordings that a command was given, and whether they have changed."""

import glob
import hashlib
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxssm.io import bids_root, is_bids_accessory, is_bids_recording, is_recording, parts_of
from jaxssm.numerics import warn

STUDY = "jaxssm.json"  # It marks a cleaned study's folder.

_RESULTS = ("summary.json", STUDY)
_LISTS = re.compile(r"dataset_description\.json|participants\.(tsv|json)|(.*_)?scans\.tsv")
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
        elif path.is_dir() and not path.is_symlink() and not _holds_results(path):
            yield from [] if bids and path.name in _BIDS_ASIDE else _walk(path, out)


def _holds_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in _RESULTS)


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
    """Of every byte that a recording is read from. What lists a study's members is left out."""
    parts = [x for x in parts_of(file) if not _LISTS.fullmatch(x.name)] + _later_parts(file)
    digests = sorted({digest_of(part) for part in parts if part.is_file()})
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def _later_parts(file: Path) -> list[Path]:
    """Of a split FIF file, under BIDS's names or MNE's."""
    head, split, tail = re.split(r"(_split-)\d+|$", file.name, maxsplit=1)
    if split:
        return list(file.parent.glob(f"{glob.escape(head)}{split}*{glob.escape(tail)}"))
    named = (file.with_name(f"{file.stem}-{n}.fif") for n in itertools.count(1))
    return list(itertools.takewhile(Path.exists, named)) if file.suffix == ".fif" else []


def digest_of(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
