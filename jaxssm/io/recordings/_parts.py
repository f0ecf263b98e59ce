"""The files that make up a recording."""

import glob
import os
import re
from pathlib import Path

from jaxssm.io.recordings._sidecars import bids_root, sidecars

_FAMILIES = (  # The first of each is the one that is opened.
    (".vhdr", ".vmrk", ".eeg", ".dat"),
    (".set", ".fdt"),
    (".eeg", ".21e", ".pnt", ".log"),
    (".lay", ".dat"),
    (".cdt", ".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    (".dat", ".dap", ".rs3", ".cef", ".ceo"),
    (".cnt", ".evt"),
)
_SIDE_FILES = (
    *("eeg.json", "ieeg.json", "meg.json", "events.tsv", "events.json", "channels.tsv"),
    *("channels.json", "electrodes.tsv", "coordsystem.json", "scans.tsv", "participants.tsv"),
)


def parts_of(path: Path) -> list[Path]:
    """Its header first. Not all of them need exist."""
    parts = [path, *path.rglob("*")] if path.is_dir() else [path]
    for family in (family for family in _FAMILIES if path.suffix.lower() in family):
        beside = path.parent.glob(f"{glob.escape(path.stem)}.*")
        found = {file.name[len(path.stem) :].lower(): file for file in beside}
        if family[0] in found:
            parts = [found[end] for end in family if end in found]
            break
    if parts[0].suffix.lower() == ".vhdr" and parts[0].is_file():
        names = re.findall(rb"^(?:Data|Marker)File=(.*\S)", parts[0].read_bytes(), re.MULTILINE)
        parts += [path.parent / os.fsdecode(name) for name in names]
    if root := bids_root(path):
        parts += [root / "dataset_description.json", root / "participants.json"]
        parts += [file for ending in _SIDE_FILES for file in sidecars(path, ending)]
    return parts
