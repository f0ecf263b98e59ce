"""Writing EDF+ and BDF+.

MNE's exporter pads the length to whole seconds, and edfio refuses most fractional rates and any
date before 1985.
"""

import datetime
import decimal
import math
import re
import unicodedata
import zlib
from pathlib import Path

import mne
import numpy as np

from jaxssm.io._edf_header import ANNOTATIONS, header_bytes
from jaxssm.io._names import some
from jaxssm.io.recordings import GAP, VOLTAGES, origin_of
from jaxssm.numerics import bridge, runs, warn

_LONGEST_NAME = 16
_LARGEST_RECORD = 3_000_000  # samples, which stays under the 10 MB that common viewers take
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def check_edf(raw: mne.io.BaseRaw, bdf: bool) -> None:
    for n, (name, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True)):
        if len(name) > _LONGEST_NAME or not (name.isascii() and name.isprintable()):
            raise ValueError(
                f"EDF cannot hold the channel name {name!r}: it allows {_LONGEST_NAME} ASCII "
                "characters. Write .fif, .vhdr, .set or .csv."
            )
        row = raw.get_data([n])[0] / _unit(raw, name, kind)[1]
        row = row[np.isfinite(row)]
        if np.abs(row).max(initial=0) >= 1e7 - 2**16:
            raise ValueError(f"The values of {name!r} are too large for EDF. Write .fif or .csv.")
        if kind == "stim" and row.size and np.ptp(row) >= 2 ** (24 if bdf else 16):
            raise ValueError(
                f"The codes of {name!r} span more than EDF's 16 bits. Write .bdf, .fif or .csv."
            )


def write_edf(raw: mne.io.BaseRaw, path: Path) -> None:
    bdf, rate, times = path.suffix.lower() == ".bdf", raw.info["sfreq"], int(raw.n_times)
    depth, data = 3 if bdf else 2, raw.get_data()
    rows, native = list(data), origin_of(raw).native
    for n, name in enumerate(raw.ch_names):
        if name in native and zlib.crc32(data[n].data) == native[name][1]:
            rows[n] = native[name][0]
    records, padding, duration = _records([len(row) for row in rows], times, rate)
    lost = np.append(~np.isfinite(data).all(axis=0), np.ones(padding, bool))
    if lost.any():
        warn(
            f"EDF holds no gaps and only whole records, so {lost.sum()} samples were filled in and "
            f"marked {GAP}. Write .fif to avoid that."
        )
    signals, blocks, coarse = [], [], []
    for row, name, kind in zip(rows, raw.ch_names, raw.get_channel_types(), strict=True):
        unit, factor = _unit(raw, name, kind)
        row = np.pad(bridge(row, ~np.isfinite(row)), (0, padding), "edge") / factor
        digital, limits = _digitized(row, 8 * depth, kind == "stim")
        filters = f"HP:{raw.info['highpass']:g}Hz LP:{raw.info['lowpass']:g}Hz"
        fields = {"label": name, "unit": unit, "filters": filters, "samples": len(row) // records}
        signals.append(fields | limits)
        blocks.append(digital.view(np.uint8).reshape(-1, 4)[:, :depth].reshape(records, -1))
        stepped = kind == "eeg" and np.mean(np.diff(digital) == 0) > 0.5
        if stepped and np.mean(np.diff(row) == 0) < 0.25:
            coarse.append(name)
    if coarse:
        warn(f"EDF's 16 bits are too coarse for the range of {some(coarse)}. Write .bdf or .fif.")
    start = raw.info["meas_date"] and raw.info["meas_date"] + datetime.timedelta(0, raw.first_time)
    blocks.append(_annotation_block(raw, runs(lost), records, duration, times + padding, depth))
    limits = _digitized(np.array([-1.0, 1.0]), 8 * depth, False)[1]
    signals.append({"label": ANNOTATIONS[bdf], "samples": blocks[-1].shape[1] // depth} | limits)
    header = _identity(raw.info, start) | {
        "version": "\xffBIOSEMI" if bdf else "0",
        "kind": "BDF+C" if bdf else "EDF+C",
        "records": records,
        "duration": duration,
    }
    with path.open("wb") as file:
        file.write(header_bytes(header, signals))
        np.hstack(blocks).tofile(file)


def _unit(raw: mne.io.BaseRaw, name: str, kind: str) -> tuple[str, float]:
    """A voltage is written in microvolts, which every reader knows, unless it had no unit."""
    unit = origin_of(raw).units.get(name)
    voltage = kind in VOLTAGES if unit is None else unit.factor != 1 or unit.name == "V"
    return ("uV", 1e-6) if voltage else (_ascii(unit.name) if unit else "", 1)


def _records(lengths: list[int], times: int, rate: float) -> tuple[int, int, str]:
    """Their number, the samples to add, and a record's duration in the header's 8 characters.

    Records are near a second long if that is exact. Otherwise the rate may change by so little
    that the last sample moves by under half a sample.
    """
    for padding in range(1 if len(set(lengths)) > 1 else times):
        common = math.gcd(*lengths) + padding
        factors = [n for n in range(1, math.isqrt(common) + 1) if common % n == 0]
        options = []
        for records in {*factors, *(common // n for n in factors)}:
            seconds = (times + padding) / records / rate
            duration = _eight(seconds, decimal.ROUND_HALF_EVEN)
            drift = abs(float(duration) - seconds) * records * rate
            if drift < 0.5 and sum(lengths) / records <= _LARGEST_RECORD:
                options.append((max(drift, 1e-6), abs(math.log(seconds)), records, duration))
        if options:
            return min(options)[2], padding, min(options)[3]
    raise ValueError(f"EDF cannot hold {times} samples at {rate:g} Hz. Write .fif.")


def _eight(value: float, rounding: str) -> str:
    """The number in at most eight characters."""
    exact = decimal.Decimal(repr(float(value)))
    texts = (f"{exact.quantize(decimal.Decimal(10) ** -n, rounding):f}" for n in range(6, -1, -1))
    text = next(text for text in texts if len(text) <= 8)
    return text.rstrip("0").rstrip(".") if "." in text else text


def _digitized(row: np.ndarray, bits: int, codes: bool) -> tuple[np.ndarray, dict[str, object]]:
    """Whole numbers that fit, as codes and pulse rates do, keep their exact values."""
    least, steps = -(2 ** (bits - 1)), 2**bits - 1
    if np.all(row == np.rint(row)) and np.ptp(row) <= steps:
        steps = max(int(np.ptp(row)), 1)
        low, high = f"{row.min():.0f}", f"{row.min() + steps:.0f}"
        # MNE reads a BDF trigger's digital values as its codes.
        least = int(row.min()) if codes and least <= row.min() < -least - steps else least
    else:
        low = _eight(row.min(), decimal.ROUND_FLOOR)
        high = _eight(max(row.max(), float(low) + 1e-6), decimal.ROUND_CEILING)
    digital = np.rint((row - float(low)) / (float(high) - float(low)) * steps) + least
    return digital.astype("<i4"), {"low": low, "high": high, "least": least, "most": least + steps}


def _annotation_block(
    raw: mne.io.BaseRaw, gaps: np.ndarray, records: int, duration: str, times: int, depth: int
) -> np.ndarray:
    """Each record's starting time, and a share of the annotations, as (records, bytes)."""
    rate, marks, step = raw.info["sfreq"], raw.annotations, decimal.Decimal(duration)
    stretch = float(step * records) * rate / times
    entries = [
        (mark["onset"] - raw.first_time, mark["duration"], mark["description"] + suffix)
        for mark in marks
        for suffix in [f"@@{name}" for name in mark.get("ch_names", ())] or [""]
    ]
    marked = {round(onset * rate) for onset, _, text in entries if text == GAP}
    entries += [(a / rate, (b - a) / rate, GAP) for a, b in gaps if a not in marked]
    lists = [f"+{step * n:f}\x14\x14\0" for n in range(records)]
    for n, (*span, text) in enumerate(sorted(entries)):
        onset, length = (np.format_float_positional(x * stretch, 8, trim="-") for x in span)
        text = re.sub(r"[\0\x14\x15\r\n]", " ", text)
        lists[n * records // len(entries)] += f"+{onset.lstrip('-')}\x15{length}\x14{text}\x14\0"
    encoded = [text.encode() for text in lists]
    size = -(-max(map(len, encoded)) // depth) * depth
    return np.array(encoded, f"S{size}").view(np.uint8).reshape(records, size)


def _identity(info: mne.Info, start: datetime.datetime | None) -> dict[str, str]:
    """EDF+ gives the date in full. The older field, which cannot go before 1985, may be wrong."""
    subject = info.get("subject_info") or {}
    name = " ".join(filter(None, (subject.get(f"{x}_name") for x in ("first", "middle", "last"))))
    sex = {1: "M", 2: "F"}.get(subject.get("sex", 0), "X")
    patient = [subject.get("his_id"), sex, _date(subject.get("birthday")), name]
    patient += [f"{key}={subject[key]}" for key in ("height", "weight", "hand") if subject.get(key)]
    device = (info.get("device_info") or {}).get("type")
    fields = {"patient": patient, "recording": ["Startdate", _date(start), "X", "X", device]}
    usual = start if start and 1985 <= start.year < 2085 else datetime.date(1985, 1, 1)
    return {
        name: " ".join(_ascii(word or "").replace(" ", "_") or "X" for word in words)
        for name, words in fields.items()
    } | {"date": f"{usual:%d.%m.%y}", "time": f"{start or datetime.time():%H.%M.%S}"}


def _date(day: datetime.date | None) -> str:
    return f"{day.day:02}-{_MONTHS[day.month - 1]}-{day.year:04}" if day else "X"


def _ascii(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text.replace("ß", "ss").replace("°", "deg"))
    return re.sub(r"[^ -~]", "", plain.replace("\u03bc", "u")).strip()
