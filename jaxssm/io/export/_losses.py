"""What a format cannot hold of a recording."""

import contextlib
import re

import mne
import numpy as np
import scipy

from jaxssm.io._names import some
from jaxssm.io.export._vendors import EEGLAB_TYPES
from jaxssm.io.recordings import (
    VOLTAGES,
    channel_type,
    origin_of,
    role_by_name,
    start_of,
    unit_of,
    volts_in,
)

EDF, TABLES = (".edf", ".bdf"), (".csv", ".tsv")


def losses(raw: mne.io.BaseRaw, suffix: str) -> dict[str, str]:
    """A phrase for each thing that is lost, by its topic."""
    origin = origin_of(raw)
    named = {text: some(names) for text, names in _of_channels(raw, suffix).items() if names}
    found = {text: f"{text} {names}" for text, names in named.items()}
    found |= {text: text for text, lost in _of_the_whole(raw, suffix).items() if lost}
    if origin.layout and suffix in TABLES:  # The table's own columns say all that they did.
        kept = ("the types of", "the units of", "the lengths of the pauses")
        return {text: phrase for text, phrase in found.items() if text not in kept}
    return found


def fits_fif(raw: mne.io.BaseRaw) -> bool:
    """FIF counts the seconds from 1970 in 32 bits."""
    return not raw.info["meas_date"] or abs(raw.info["meas_date"].timestamp()) < 2**31


def _of_channels(raw: mne.io.BaseRaw, suffix: str) -> dict[str, list[str]]:
    origin, fif, edf = origin_of(raw), suffix == ".fif", suffix in EDF
    kinds = dict(zip(raw.ch_names, raw.get_channel_types(), strict=True))
    units = {name: unit_of(raw, name, kind) for name, kind in kinds.items()}
    others = [name for name, kind in kinds.items() if kind not in VOLTAGES]
    lengths = {name: len(row) for name, (row, _) in origin.native.items() if name in kinds}
    lost = {
        "the bad marks of the channels": [] if fif else raw.info["bads"],
        "the types of": [x for x in kinds if not _holds_type(raw, x, kinds[x], suffix)],
        "the higher rate of": [x for x in lengths if lengths[x] > raw.n_times and not edf],
        "the upper bits of": [x for x in lengths if lengths[x] == raw.n_times and suffix != ".bdf"],
    }
    if not edf and suffix != ".vhdr":
        held = [x["ch_name"] for x in raw.info["chs"] if fif and x["unit"] > 0]
        stated = [x for x in others if units[x].name and x not in held]
        lost["the units of"] = [x for x in stated if kinds[x] != "stim"]
    if suffix in (".vhdr", ".set"):
        rows = ((x, raw.get_data([raw.ch_names.index(x)])[0] / units[x].factor) for x in others)
        wide = ((x, row[np.abs(row) > 2**24]) for x, row in rows)
        lost["all the digits of"] = [x for x, row in wide if np.any(row.astype("f") != row)]
    if origin.layout and suffix not in TABLES:
        lost["the columns"] = origin.layout.unread
    if origin.suffix == ".set":
        lost["EEGLAB's fields"] = _eeglab_fields(raw)
    return lost


def _holds_type(raw: mne.io.BaseRaw, name: str, kind: str, suffix: str) -> bool:
    """Most formats have no types, but a name or a unit may tell."""
    if suffix in (".fif", ".set"):
        return suffix == ".fif" or kind in EEGLAB_TYPES
    origin, unit = origin_of(raw), unit_of(raw, name, kind).name
    other = not volts_in(unit) and (suffix == ".vhdr" or (suffix in EDF and unit))
    told = channel_type(role_by_name(name) or ("misc" if other else "eeg"))
    # Few readers go by a name, so that counts only if the source said no more.
    untyped = (origin.roles or origin.signals) and not origin.types
    return told == kind and bool(untyped or kind in ("eeg", "stim") or (other and kind == "misc"))


def _of_the_whole(raw: mne.io.BaseRaw, suffix: str) -> dict[str, object]:
    origin, info, marks = origin_of(raw), raw.info, raw.annotations
    fif, edf, table = suffix == ".fif", suffix in EDF, suffix in TABLES
    same = origin.suffix in EDF if edf else suffix == origin.suffix == ".vhdr"
    subject = [x for x in (info.get("subject_info") or {}).values() if x and x not in ("X", "n/a")]
    filtered = info["highpass"] or info["lowpass"] < info["sfreq"] / 2
    places = np.nan_to_num([channel["loc"][:3] for channel in info["chs"]]).any()
    notes = [x.get(key) for x in origin.signals.values() for key in ("sensor", "reference")]
    filters = {x.get("filters", "") for x in origin.signals.values()} - {""}
    notes += [x for x in filters if len(filters) > 1 or re.search("N: ?[1-9]", x)]  # a notch
    texts, layout = set(marks.description), origin.layout
    if layout and "stim" in origin.roles:  # The table's own columns hold those.
        texts &= {"BAD_unrepaired"}
    above = layout.table.attrs.get("preamble", []) if layout else []
    rounding = np.abs(marks.onset.astype("f") - marks.onset).max(initial=0) * info["sfreq"]
    return {
        "the annotations": table and texts,
        "the annotations' channels": suffix in (".vhdr", ".set") and any(map(len, marks.ch_names)),
        "the annotations' other columns": not (fif or table) and any(marks.extras),
        "the annotations' line breaks": (edf or suffix == ".vhdr")
        and any(len(text.splitlines()) > 1 for text in marks.description),
        "the annotations' exact times": fif and rounding >= 0.5,
        "the lengths of the pauses": any(lost > 0 for lost in origin.pauses.values()),
        "the electrodes' positions": places
        and not (fif or suffix == ".set")
        and not (same and "Coordinates" in origin.header),
        "the projectors": not fif and info["projs"],
        "the date": not fits_fif(raw) if fif else (table or suffix == ".set") and start_of(raw),
        "the subject's details": not (fif or edf) and subject,
        "the filter settings": not (fif or edf or same) and filtered,
        "each signal's sensor, filters or reference": not same and any(notes),
        "the lines above the table": table and len(above) > 1,  # One is the header.
    }


def _eeglab_fields(raw: mne.io.BaseRaw) -> list[str]:
    """Those of the source that MNE does not read."""
    with contextlib.suppress(Exception):  # SciPy cannot open MATLAB 7.3.
        wanted = ["EEG", "event", "icaweights"]
        found = scipy.io.loadmat(origin_of(raw).source, variable_names=wanted)
        found = found["EEG"][0, 0] if "EEG" in found else found
        fields = set(found["event"].dtype.names or ()) - {"type", "latency", "duration", "urevent"}
        ica = ["icaweights"] * bool(found["icaweights"].size)
        return [f"event.{field}" for field in sorted(fields)] + ica
    return []
