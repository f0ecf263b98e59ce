"""EDF and BDF. MNE reads the samples, but knows neither pauses nor signals with their own rates."""

import datetime
import re
import zlib
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np
import scipy

from jaxssm.io._edf_header import ANNOTATIONS, read_header
from jaxssm.io.recordings._kinds import (
    NOT_CHANNELS,
    channel_type,
    overrides,
    role_by_name,
    volts_in,
)
from jaxssm.io.recordings._marks import mark_pauses, without_pauses
from jaxssm.io.recordings._origin import Origin, Unit
from jaxssm.numerics import warn

_SLOWEST_WAVEFORM = 20  # Hz. A slower signal's values are held, so that they stay the same.
_LIST = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")
_NO_UNIT = ("", "n/a", "na", "?", "-", "x", "au", "a.u.", "adu", "none", "counts")
_MNE_UNITS = {"\xb5V": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}  # It takes the rest as 1.


def read_edf(path: Path, types: Mapping[str, str]) -> mne.io.BaseRaw:
    """At the rate of the EEG."""
    with path.open("rb") as file:
        fields, everything = read_header(file)
    signals = [signal for signal in everything if signal["label"] not in ANNOTATIONS]
    if not signals:
        raise ValueError(f"{path} holds only annotations. Give the recording that they belong to.")
    bdf = path.suffix.lower() == ".bdf"

    def opened(leave_out: list[str]) -> mne.io.BaseRaw:
        # In EDF, MNE would round a trigger's codes down, after scaling them as a voltage.
        stim = "auto" if bdf else None
        return mne.io.read_raw(
            path, stim_channel=stim, exclude=leave_out, exclude_after_unique=True, encoding="latin1"
        )

    whole = opened([])
    names, by_mne = whole.ch_names, whole.get_channel_types()
    given = overrides(types, names, path)
    roles = [given.get(n) or _role(signal) for n, signal in enumerate(signals)]
    counts = np.array([int(signal["samples"]) for signal in signals])
    count = counts[np.equal(roles, "eeg") if "eeg" in roles else slice(None)].max()
    groups = {
        size: (opened(np.array(names)[counts != size].tolist()) if np.ptp(counts) else whole)
        for size in np.unique(counts)
    }
    raw, units, native = groups[count].load_data(), {}, {}
    rate, others = raw.info["sfreq"], []
    for n, (name, role, signal) in enumerate(zip(names, roles, signals, strict=True)):
        source = groups[counts[n]].load_data()
        row, factor = source._data[source.ch_names.index(name)], volts_in(signal["unit"]) or 1
        units[name] = Unit(signal["unit"], 1 if role == "stim" else factor)
        if by_mne[n] != "stim":
            row *= units[name].factor / _MNE_UNITS.get(signal["unit"], 1)
        if role == "stim" and np.all(np.abs(row - np.rint(row)) <= min(_step(signal), 0.1)):
            row[:] = np.rint(row)
        if source is not raw:
            held = role == "stim" or source.info["sfreq"] < _SLOWEST_WAVEFORM
            others.append(_at_rate(row, Fraction(int(count), int(counts[n])), held, role == "stim"))
            native[name] = row, zlib.crc32(others[-1].data)
    if others:
        added = mne.io.RawArray(others, mne.create_info(list(native), rate, "eeg"))
        raw.add_channels([added], force_update_info=True).reorder_channels(names)
    chosen = dict(zip(names, map(channel_type, roles), strict=True))
    raw.set_channel_types(chosen, on_unit_change="ignore")

    lists = _annotation_lists(path, fields, everything, raw.n_times // count)
    pauses = _pauses(lists, count, rate) if fields["kind"][3:5] == "+D" else {}
    raw.set_annotations(_annotations(lists, pauses, raw, path.name))
    mark_pauses(raw, pauses)
    listing = {r: [x for x, own in zip(names, roles, strict=True) if own == r] for r in roles}
    raw.info["temp"] = Origin(listing, units, "", pauses, native)
    return raw


def read_annotations(path: Path) -> mne.Annotations:
    """Of a FIF file, or of an EDF file with the date of its header, which MNE leaves out."""
    if path.suffix.lower() == ".fif":
        return mne.read_annotations(path)
    marks = mne.read_annotations(path, encoding="latin1")
    with path.open("rb") as file:
        start = _start(read_header(file)[0])
    return mne.Annotations(marks.onset, marks.duration, marks.description, start)


def _start(fields: dict[str, str]) -> datetime.datetime | None:
    """None for the date that stands for an unknown one."""
    numbers = [int(part) for part in re.findall(r"\d+", f"{fields['date']} {fields['time']}")]
    if len(numbers) != 6 or numbers == [1, 1, 85, 0, 0, 0]:
        return None
    day, month, year, hour, minute, second = numbers
    full = re.match(r"Startdate \d\d-\w+-(\d{4})", fields["recording"])
    year = int(full[1]) if full else year + (1900 if year >= 85 else 2000)
    return datetime.datetime(year, month, day, hour, minute, second, tzinfo=datetime.UTC)


def _role(signal: dict[str, str]) -> str:
    role, unit = role_by_name(signal["label"]), signal["unit"]
    if role is None:
        return "eeg" if volts_in(unit) or unit.lower() in _NO_UNIT else "other"
    return "other" if role in NOT_CHANNELS else role


def _step(signal: dict[str, str]) -> float:
    low, high, least, most = (
        float(signal[field].replace(",", ".")) for field in ("low", "high", "least", "most")
    )
    return abs(high - low) / max(most - least, 1)


def _at_rate(row: np.ndarray, ratio: Fraction, held: bool, codes: bool) -> np.ndarray:
    if not held:
        return scipy.signal.resample_poly(row, ratio.numerator, ratio.denominator, padtype="line")
    places = np.arange(int(len(row) * ratio)) * ratio.denominator // ratio.numerator
    return np.maximum.reduceat(row, places) if codes and ratio < 1 else row[places]


Lists = list[list[tuple[bytes, bytes, bytes]]]  # for each record: onsets, durations and texts


def _annotation_lists(
    path: Path, fields: dict[str, str], signals: list[dict[str, str]], records: int
) -> Lists:
    depth = 3 if path.suffix.lower() == ".bdf" else 2
    sizes = [depth * int(signal["samples"]) for signal in signals]
    chosen = np.repeat([signal["label"] in ANNOTATIONS for signal in signals], sizes)
    if not chosen.any():
        return []
    content = np.memmap(path, np.uint8, "r", int(fields["size"]), (records, len(chosen)))
    return [_LIST.findall(row.tobytes()) for row in np.asarray(content[:, chosen])]


def _pauses(lists: Lists, count: int, rate: float) -> dict[int, float]:
    """Each record's first list says when it began."""
    lost = np.diff([float(each[0][0]) if each else np.nan for each in lists]) - count / rate
    return {int((n + 1) * count): float(lost[n]) for n in np.flatnonzero(lost > 0.5 / rate)}


def _annotations(
    lists: Lists, pauses: dict[int, float], raw: mne.io.BaseRaw, name: str
) -> mne.Annotations:
    first = lists[0][0] if lists and lists[0] else (b"0", b"", b"")
    zero = float(first[0]) if first[2].startswith(b"\x14") else 0
    found: dict[tuple[float, float, str, int], list[str]] = {}
    for onset, duration, texts in (each for record in lists for each in record):
        for text in map(_decoded, filter(None, texts.split(b"\x14"))):
            label, _, channel = text.rpartition("@@")  # as MNE writes a channel's annotation
            own = bool(label) and channel in raw.ch_names
            span = float(onset) - zero, float(duration or 0)
            key = (*span, label, -1) if own else (*span, text, len(found))
            found.setdefault(key, []).extend([channel] * own)
    spans = np.array([(onset, onset + length) for onset, length, *_ in found]).reshape(-1, 2)
    starts, stops = without_pauses(spans, pauses, raw.info["sfreq"]).T
    if outside := np.sum((stops < 0) | (starts > raw.n_times / raw.info["sfreq"])):
        warn(f"{name}: left out {outside} annotations that lie outside the recording.")
    labels = [key[2] for key in found]
    return mne.Annotations(starts, stops - starts, labels, ch_names=list(found.values()))


def _decoded(text: bytes) -> str:
    """The format asks for UTF-8, but older programs wrote Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
