"""BIDS, which keeps what is known of a recording in files beside it."""

import re
import warnings
from pathlib import Path

import mne

from jaxssm.io._checks import MissingPackageError, require
from jaxssm.io.recordings._origin import origin_of
from jaxssm.numerics import warn

_RECORDING = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(eeg|ieeg|meg)(\.\w+)+")
_NOT_A_RECORDING = re.compile(r"_acq-(crosstalk|calibration)_|_split-0*([2-9]|[1-9]\d+)_")


def is_bids_recording(path: Path) -> bool:
    """By its name. MNE reads the later parts of a split file with the first."""
    return bool(_RECORDING.fullmatch(path.name)) and not _NOT_A_RECORDING.search(path.name)


def bids_root(path: Path) -> Path | None:
    """The data set that a recording or a folder lies in."""
    places = [path.absolute(), *path.absolute().parents][:5]
    return next((place for place in places if (place / "dataset_description.json").exists()), None)


def add_sidecars(raw: mne.io.BaseRaw, path: Path) -> None:
    """Take the channels' types, faults and places, the events and the line frequency."""
    try:
        mne_bids = require("mne_bids", f"Reading the BIDS files beside {path.name}")
        with warnings.catch_warnings(action="ignore"):
            place = mne_bids.get_bids_path_from_fname(path.absolute(), check=False)
            extra = {"encoding": "latin1"} if path.suffix in (".edf", ".bdf") else None
            described = mne_bids.read_raw_bids(place, extra_params=extra, verbose="error")
            kinds = place.find_matching_sidecar("channels", ".tsv", on_error="ignore")
            events = place.find_matching_sidecar("events", ".tsv", on_error="ignore")
    except MissingPackageError as error:
        return warn(f"{error}. Until then they are ignored.")
    except Exception as error:  # The recording itself has been read, so it can still be used.
        return warn(f"The BIDS files beside {path.name} were ignored, for this fault: {error}")
    shared = {n: name for n, name in enumerate(described.ch_names) if name in raw.ch_names}
    if kinds:
        types = dict(zip(shared.values(), described.get_channel_types(list(shared)), strict=True))
        raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
        raw.info["bads"] = [name for name in described.info["bads"] if name in raw.ch_names]
    raw.info["line_freq"] = described.info["line_freq"]
    if (montage := described.get_montage()) and "meg" not in raw:
        raw.set_montage(montage, on_missing="ignore", verbose="error")
    if events and not origin_of(raw).pauses:
        raw.set_meas_date(described.info["meas_date"])
        raw.set_annotations(described.annotations, emit_warning=False)
