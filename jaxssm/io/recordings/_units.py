"""The units of signals that are not EEG, which MNE forgets, or takes for microvolts."""

import re
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from jaxssm.io.recordings._kinds import VOLTAGES, role_by_name, volts_in
from jaxssm.io.recordings._origin import Unit, amend_origin, origin_of

_MICROVOLTS = Unit("uV", 1e-6)
_NAMES = {FIFF.FIFF_UNIT_V: "V", FIFF.FIFF_UNIT_CEL: "°C", FIFF.FIFF_UNIT_S: "S"}
_SCALED = {"µV": 1e-6, "uV": 1e-6, "mV": 1e-3, "nV": 1e-9, "µS": 1e-6, "uS": 1e-6}  # by MNE


def unit_of(raw: mne.io.BaseRaw, name: str, kind: str) -> Unit:
    """The unit to write a channel in: its own, or for a voltage the one that all readers know."""
    unit = origin_of(raw).units.get(name)
    if unit is None:
        code = None if kind == "stim" else raw.info["chs"][raw.ch_names.index(name)]["unit"]
        unit = Unit(_NAMES.get(code, ""), 1)
    unusual = kind in VOLTAGES or unit.name not in ("V", "mV")
    return _MICROVOLTS if unusual and volts_in(unit.name) == unit.factor else unit


def note_source(raw: mne.io.BaseRaw, path: Path) -> None:
    """Keep the file's path, and what else a BrainVision header says."""
    amend_origin(raw, source=path)
    if path.suffix.lower() != ".vhdr":
        return
    content = path.read_bytes()
    text = content.decode("utf-8" if b"=UTF-8" in content.upper() else "cp1252", "replace")
    parts = re.split(r"^\[(.+)\] *$", text.replace("\r", ""), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    rows = re.findall(r"^Ch\d+=(.*)", sections.get("Channel Infos", ""), re.MULTILINE)
    units, signals = {}, {}
    for name, row in zip(raw.ch_names, rows, strict=False):
        _, reference, _, unit, *_ = f"{row.strip()},,,".split(",")
        unit = unit.replace("\xc2", "") or "µV"
        units[name] = Unit("" if unit == "n/a" else unit, _SCALED.get(unit, 1))
        signals[name] = {"reference": reference}
        if role_by_name(name) == "stim":  # Without a unit, MNE takes it for misc.
            raw.set_channel_types({name: "stim"}, on_unit_change="ignore", verbose="error")
    amend_origin(raw, units=units, header=sections, signals=signals)


def in_own_units(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    """Give triggers the file's own numbers, and in EEGLAB all else that is no voltage."""
    origin = origin_of(raw)
    units, eeglab = dict(origin.units), origin.suffix == ".set"
    for n, (name, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True)):
        unit = Unit("", 1e-6) if eeglab else units.get(name)
        if unit and kind == "misc" and volts_in(unit.name) == unit.factor:
            raw.info["chs"][n]["unit"] = FIFF.FIFF_UNIT_V
        if not unit or not (kind == "stim" or (eeglab and kind not in VOLTAGES)):
            continue
        row = raw._data[n]
        # MNE's exporters take codes for volts, so those of their files are right already.
        if kind == "stim" and unit.factor != 1 and _whole(row) and np.rint(row).any():
            unit = Unit("", 1)
        row /= unit.factor
        if kind == "stim" and _whole(row):
            row[:] = np.rint(row)
        raw.info["chs"][n].update(cal=1.0, range=1.0)  # In float32 they would turn 5 into 4.99…
        units[name] = Unit(unit.name, 1)
    amend_origin(raw, units=units)
    return raw


def _whole(row: np.ndarray) -> bool:
    return np.allclose(row, np.rint(row), rtol=1e-6, atol=1e-9)
