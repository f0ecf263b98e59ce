"""BIDS, which keeps what is known of a recording in files beside it."""

import re
import warnings
from pathlib import Path

import mne

from jaxssm.io._checks import MissingPackageError, require
from jaxssm.io.recordings._marks import marks_in, merged, placed
from jaxssm.io.recordings._origin import amend_origin, origin_of
from jaxssm.io.recordings._sidecars import read_events, read_tsv, sidecars
from jaxssm.numerics import warn

_RECORDING = re.compile(r"sub-[^_]+(_[a-z]+-[^_]+)*_(eeg|ieeg|meg)(\.\w+)+")
_MEG_SETUP = re.compile(r"sub-[^_]+(_ses-[^_]+)?_acq-(crosstalk|calibration)_meg\.")
_LATER_PART = re.compile(r"_split-0*([2-9]|[1-9]\d+)_.*\.fif")


def is_bids_recording(path: Path) -> bool:
    """By its name."""
    return bool(_RECORDING.fullmatch(path.name)) and not is_bids_accessory(path)


def is_bids_accessory(path: Path) -> bool:
    """A table, an MEG system's calibration, or a later part, which MNE reads with the first."""
    name = path.name
    return bool(path.suffix == ".tsv" or _MEG_SETUP.match(name) or _LATER_PART.search(name))


def add_sidecars(raw: mne.io.BaseRaw, path: Path) -> None:
    """Take the channels' types, faults and places, the events and the line frequency."""
    own, pauses = marks_in(raw), origin_of(raw).pauses
    try:
        for table in sidecars(path, "events.tsv")[-1:]:
            events = placed(read_events(read_tsv(table)), raw, pauses, table.name)
            raw.set_annotations(merged(events, own, raw.info["sfreq"]), emit_warning=False)
            amend_origin(raw, marks=own)
        _describe_channels(raw, path)
    except MissingPackageError as error:
        warn(f"{error}. Until then only the events are read.")
    except Exception as error:  # The recording itself has been read, so it can still be used.
        warn(f"Some BIDS files beside {path.name} were ignored, for this fault: {error}")
    amend_origin(raw, types=dict(zip(raw.ch_names, raw.get_channel_types(), strict=True)))


def _describe_channels(raw: mne.io.BaseRaw, path: Path) -> None:
    mne_bids = require("mne_bids", f"Reading the BIDS files beside {path.name}")
    with warnings.catch_warnings(action="ignore"):
        place = mne_bids.get_bids_path_from_fname(path.absolute(), check=False)
        extra = {"encoding": "latin1"} if path.suffix in (".edf", ".bdf") else None
        described = mne_bids.read_raw_bids(place, extra_params=extra, verbose="error")
        kinds = place.find_matching_sidecar("channels", ".tsv", on_error="ignore")
    shared = {n: name for n, name in enumerate(described.ch_names) if name in raw.ch_names}
    if kinds:
        types = dict(zip(shared.values(), described.get_channel_types(list(shared)), strict=True))
        raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
        raw.info["bads"] = [name for name in described.info["bads"] if name in raw.ch_names]
    raw.info["line_freq"] = described.info["line_freq"]
    if (montage := described.get_montage()) and "meg" not in raw:
        raw.set_montage(montage, on_missing="ignore", verbose="error")
    if raw.info["meas_date"] is None:
        raw.set_meas_date(described.info["meas_date"])
