"""EDF and BDF. MNE reads the samples, but knows neither pauses nor signals with their own rates."""

import contextlib
import datetime
import re
import zlib
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path

import mne
import numpy as np
import scipy

from jaxssm.io._edf_header import ANNOTATIONS, limits_of, read_header, start_in
from jaxssm.io.recordings._kinds import (
    NOT_CHANNELS,
    channel_type,
    overrides,
    role_by_name,
    volts_in,
)
from jaxssm.io.recordings._marks import mark_pauses, placed
from jaxssm.io.recordings._origin import Origin, Unit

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
    raw, units, native, wide = groups[count].load_data(), {}, {}, {}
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
        elif by_mne[n] == "stim":
            codes = _status(path, fields, everything, signal)[: len(row)]
            if np.any(codes != row):
                wide[name] = codes, zlib.crc32(row.data)
    if others:
        added = mne.io.RawArray(others, mne.create_info(list(native), rate, "eeg"))
        raw.add_channels([added], force_update_info=True).reorder_channels(names)
    chosen = dict(zip(names, map(channel_type, roles), strict=True))
    raw.set_channel_types(chosen, on_unit_change="ignore")

    if "eeg" in roles and len({signal["filters"] for signal in signals}) > 1:
        # MNE reports the narrowest band of all the signals.
        eeg = opened([x for x, role in zip(names, roles, strict=True) if role != "eeg"]).info
        with raw.info._unlock():
            raw.info.update(highpass=eeg["highpass"], lowpass=eeg["lowpass"])

    lists = _annotation_lists(path, fields, everything)
    pauses = _pauses(lists, count, rate) if fields["kind"][3:5] == "+D" else {}
    marks = _annotations(lists, fields, names)
    raw.set_meas_date(marks.orig_time or raw.info["meas_date"])
    raw.set_annotations(placed(marks, raw, pauses, path.name))
    mark_pauses(raw, pauses)
    listing = {r: [x for x, own in zip(names, roles, strict=True) if own == r] for r in roles}
    header = fields | {"subject": dict(raw.info["subject_info"] or {})}
    by_name = dict(zip(names, signals, strict=True))
    raw.info["temp"] = Origin(
        listing, units, "", pauses, native | wide, header=header, signals=by_name
    )
    return raw


def read_annotations(path: Path) -> mne.Annotations:
    """Of a FIF or EDF file. They count from its date, or without one from its first sample."""
    if path.suffix.lower() != ".fif":
        with path.open("rb") as file:
            fields, signals = read_header(file)
        return _annotations(_annotation_lists(path, fields, signals), fields, [])
    marks = mne.read_annotations(path)
    if marks.orig_time is None:
        with contextlib.suppress(ValueError):  # A file of annotations alone has no first sample.
            raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
            marks.onset -= raw.first_time
    return marks


def _role(signal: dict[str, str]) -> str:
    role, unit = role_by_name(signal["label"]), signal["unit"]
    if role is None:
        return "eeg" if volts_in(unit) or unit.lower() in _NO_UNIT else "other"
    return "other" if role in NOT_CHANNELS else role


def _step(signal: dict[str, str]) -> float:
    low, high, least, most = limits_of(signal)
    return abs(high - low) / max(most - least, 1)


def _at_rate(row: np.ndarray, ratio: Fraction, held: bool, codes: bool) -> np.ndarray:
    if not held:
        return scipy.signal.resample_poly(row, ratio.numerator, ratio.denominator, padtype="line")
    places = np.arange(int(len(row) * ratio)) * ratio.denominator // ratio.numerator
    return np.maximum.reduceat(row, places) if codes and ratio < 1 else row[places]


Header = dict[str, str]
Lists = list[list[tuple[bytes, bytes, bytes]]]  # for each record: onsets, durations and texts


def _bytes_of(path: Path, fields: Header, signals: list[Header], wanted: list[bool]) -> np.ndarray:
    """Of the wanted signals, with a row for each record."""
    depth, start = 3 if path.suffix.lower() == ".bdf" else 2, int(fields["size"])
    chosen = np.repeat(wanted, [depth * int(signal["samples"]) for signal in signals])
    records = (path.stat().st_size - start) // len(chosen)
    return np.asarray(np.memmap(path, np.uint8, "r", start, (records, len(chosen)))[:, chosen])


def _status(path: Path, fields: Header, signals: list[Header], signal: Header) -> np.ndarray:
    """All 24 bits of a BDF's trigger, of which MNE keeps 17."""
    content = _bytes_of(path, fields, signals, [each is signal for each in signals])
    return np.pad(content.reshape(-1, 3), [(0, 0), (1, 0)]).view("<i4")[:, 0] >> 8


def _annotation_lists(path: Path, fields: Header, signals: list[Header]) -> Lists:
    wanted = [signal["label"] in ANNOTATIONS for signal in signals]
    if not any(wanted):
        return []
    return [_LIST.findall(row.tobytes()) for row in _bytes_of(path, fields, signals, wanted)]


def _pauses(lists: Lists, count: int, rate: float) -> dict[int, float]:
    """Each record's first list says when it began."""
    lost = np.diff([float(each[0][0]) if each else np.nan for each in lists]) - count / rate
    return {int((n + 1) * count): float(lost[n]) for n in np.flatnonzero(lost > 0.5 / rate)}


def _annotations(lists: Lists, fields: Header, names: list[str]) -> mne.Annotations:
    """Dated by the first sample, which may come a fraction of a second after the header's time."""
    first = lists[0][0] if lists and lists[0] else (b"0", b"", b"")
    zero = float(first[0]) if first[2].startswith(b"\x14") else 0
    found: dict[tuple[float, float, str, int], list[str]] = {}
    for onset, duration, texts in (each for record in lists for each in record):
        for text in map(_decoded, filter(None, texts.split(b"\x14"))):
            label, _, channel = text.rpartition("@@")  # as MNE writes a channel's annotation
            own = bool(label) and channel in names
            span = float(onset) - zero, float(duration or 0)
            key = (*span, label, -1) if own else (*span, text, len(found))
            found.setdefault(key, []).extend([channel] * own)
    onsets, lengths, labels = ([key[n] for key in found] for n in range(3))
    start = (date := start_in(fields)) and date + datetime.timedelta(0, zero)
    return mne.Annotations(onsets, lengths, labels, start, list(found.values()))


def _decoded(text: bytes) -> str:
    """The format asks for UTF-8, but older programs wrote Latin-1."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")
