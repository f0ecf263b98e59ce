"""Results as a BIDS derivative."""

import importlib.metadata
import json
import tempfile
import warnings
from pathlib import Path

import mne

from jaxssm.io._atomic import output_file, output_folder
from jaxssm.io._checks import require
from jaxssm.io.export._write import write_recording

_DESCRIPTION = "dataset_description.json"


def derivative_path(file: Path, out: Path) -> Path:
    """Where the cleaned copy of a BIDS recording goes: FIF for MEG, and otherwise BrainVision."""
    mne_bids = require("mne_bids", "Writing a BIDS derivative")
    place = mne_bids.get_bids_path_from_fname(file.absolute(), check=False)
    extension = ".fif" if place.suffix == "meg" else ".vhdr"
    place.update(root=out, split=None, description="clean", extension=extension, check=False)
    return place.directory / place.basename


def describe_derivative(out: Path) -> None:
    """Make `out` a derivative data set, unless it is one. A raw data set is refused."""
    if (out / _DESCRIPTION).exists():
        found = json.loads((out / _DESCRIPTION).read_text("utf-8-sig"))
        if found.get("DatasetType") != "derivative":
            raise ValueError(f"{out} holds raw data. Write to {out / 'derivatives' / 'jaxssm'}.")
        return
    description = {
        "Name": "jaxssm",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "jaxssm", "Version": importlib.metadata.version("jaxssm")}],
    }
    with output_file(out / _DESCRIPTION, overwrite=True) as scratch:
        scratch.write_text(json.dumps(description, indent=2) + "\n")


def write_derivative(raw: mne.io.BaseRaw, path: Path, overwrite: bool) -> None:
    """The recording at its `derivative_path`, with the BIDS files that describe it."""
    mne_bids = require("mne_bids", "Writing a BIDS derivative")
    place = mne_bids.get_bids_path_from_fname(path.absolute(), check=False)
    with (
        output_folder(path.parent, overwrite) as folder,
        tempfile.TemporaryDirectory(dir=folder) as root,
    ):
        with warnings.catch_warnings(action="ignore"):
            form = "FIF" if path.suffix == ".fif" else "BrainVision"
            options = {"allow_preload": True, "format": form, "verbose": "error"}
            written = mne_bids.write_raw_bids(raw, place.update(root=root), **options)
        for file in written.directory.iterdir():
            # A subject's recordings share one table of electrodes.
            if "_task-" in file.name or not (path.parent / file.name).exists():
                file.rename(folder / file.name)
        if path.suffix == ".vhdr":
            write_recording(raw, folder / path.name, overwrite=True)
