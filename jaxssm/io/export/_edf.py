"""Writing EDF+ and BDF+.

MNE's exporter pads the length to whole seconds. edfio refuses most fractional rates and any date
before 1985, and strict readers refuse its time stamps unless a record lasts whole seconds.
"""

import datetime
import decimal
import math
import re
import zlib
from pathlib import Path

import mne
import numpy as np

from jaxssm.io._edf_header import ANNOTATIONS, header_bytes, limits_of
from jaxssm.io._names import some
from jaxssm.io.export._edf_identity import identity, in_ascii, is_early
from jaxssm.io.recordings import GAP, VOLTAGES, Unit, origin_of, start_of, unit_of
from jaxssm.numerics import bridge, runs, warn

_LONGEST_NAME = 16
_LARGEST_RECORD = 61_440  # bytes
_SAME_RATE = 1e-7  # as closely as FIF holds one

Mark = tuple[float, float, str]  # onset, duration and text


def check_edf(raw: mne.io.BaseRaw, bdf: bool) -> None:
    for n, (name, kind) in enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True)):
        label = _source(raw, name).get("label", name)
        if len(label) > _LONGEST_NAME or not (label.isascii() and label.isprintable()):
            raise ValueError(
                f"EDF cannot hold the channel name {name!r}: it allows {_LONGEST_NAME} ASCII "
                "characters. Write .fif, .vhdr, .set or .csv."
            )
        row = raw.get_data([n])[0] / _unit(raw, name, kind).factor
        row = row[np.isfinite(row)]
        if np.abs(row).max(initial=0) >= 1e7 - 2**16:
            raise ValueError(f"The values of {name!r} are too large for EDF. Write .fif or .csv.")
        if kind == "stim" and row.size and np.ptp(row) >= 2 ** (24 if bdf else 16):
            raise ValueError(
                f"The codes of {name!r} span more than EDF's 16 bits. Write .bdf, .fif or .csv."
            )


def write_edf(raw: mne.io.BaseRaw, path: Path) -> None:
    bdf, rate, times = path.suffix.lower() == ".bdf", raw.info["sfreq"], int(raw.n_times)
    depth, data, origin = 3 if bdf else 2, raw.get_data(), origin_of(raw)
    rows = list(data)
    for n, name in enumerate(raw.ch_names):
        row, checksum = origin.native.get(name, (data[n], None))
        if (bdf or len(row) != times) and checksum == zlib.crc32(data[n].data):
            rows[n] = row
    gaps = ~np.isfinite(data).all(axis=0)
    marks, usual = _marks(raw, runs(gaps)), float(origin.header.get("duration", 1)) or 1
    records, padding, duration = _records(list(map(len, rows)), times, rate, depth, marks, usual)
    marks += [(times / rate, padding / rate, GAP)] * bool(padding)
    if filled := gaps.sum() + padding:
        warn(
            f"EDF holds no gaps and only whole records, so {filled} samples were filled in and "
            f"marked {GAP}. Write .fif to avoid that."
        )
    stretch = float(duration) * records * rate / (times + padding)
    if abs(stretch - 1) > _SAME_RATE:
        warn(f"EDF cannot hold this sampling rate, so it is {rate / stretch:.9g} Hz. Write .fif.")
    signals, blocks, coarse = [], [], []
    for row, name, kind in zip(rows, raw.ch_names, raw.get_channel_types(), strict=True):
        unit, source = _unit(raw, name, kind), _source(raw, name)
        row = np.pad(bridge(row, ~np.isfinite(row)), (0, padding), "edge") / unit.factor
        codes = kind == "stim" and name.lower() in ("status", "trigger")
        before = _as_before(row, source, 8 * depth, codes and bdf)
        digital, limits = before or _digitized(row, 8 * depth, kind == "stim")
        filters = f"HP:{raw.info['highpass']:g}Hz LP:{raw.info['lowpass']:g}Hz" * (kind in VOLTAGES)
        fields = {"label": name, "filters": filters} | source | {"unit": unit.name, "spare": ""}
        fields = {key: in_ascii(text) for key, text in fields.items()}
        signals.append(fields | limits | {"samples": len(row) // records})
        blocks.append(digital.view(np.uint8).reshape(-1, 4)[:, :depth].reshape(records, -1))
        if not before and _too_coarse(row, digital, kind):
            coarse.append(name)
    if coarse:
        remedy = "Write .fif." if bdf else "Write .bdf or .fif."
        warn(f"EDF's {8 * depth} bits are too coarse for the range of {some(coarse)}. {remedy}")
    start = start_of(raw)
    plain = bool(start and is_early(start) and not (marks or start.microsecond))
    if not plain:
        blocks.append(_annotation_block(marks, records, duration, stretch, start, depth))
        top = 2 ** (8 * depth - 1)
        limits = {"low": -1, "high": 1, "least": -top, "most": top - 1}
        samples = blocks[-1].shape[1] // depth
        signals.append({"label": ANNOTATIONS[bdf], "samples": samples} | limits)
    if (content := np.hstack(blocks)).shape[1] > _LARGEST_RECORD:
        warn(f"These signals need records larger than EDF's {_LARGEST_RECORD} bytes. Write .fif.")
    header = identity(raw, start, plain) | {
        "version": "\xffBIOSEMI" if bdf else "0",
        "kind": (("EDF+C", "BDF+C"), ("", "24BIT"))[plain][bdf],
        "records": records,
        "duration": duration,
    }
    with path.open("wb") as file:
        file.write(header_bytes(header, signals))
        file.write(np.ascontiguousarray(content).data)


def _source(raw: mne.io.BaseRaw, name: str) -> dict[str, str]:
    """The signal's header in the EDF or BDF that it came from."""
    signal = origin_of(raw).signals.get(name, {})
    return signal if "label" in signal else {}


def _unit(raw: mne.io.BaseRaw, name: str, kind: str) -> Unit:
    kept = _source(raw, name).get("unit") in ("V", "mV")
    return origin_of(raw).units[name] if kept else unit_of(raw, name, kind)


def _records(
    lengths: list[int], times: int, rate: float, depth: int, marks: list[Mark], usual: float
) -> tuple[int, int, str]:
    """Their number, the samples to add, and a record's duration in the header's 8 characters.

    The limit on their size comes first, then the rate, the file's size, and its length.
    """
    sizes: range | list[int] = range(1, _LARGEST_RECORD // (depth * len(lengths)) + 2)
    if len(set(lengths)) > 1:  # Signals with their own rates cannot be padded alike.
        least = times // math.gcd(times, *lengths)
        sizes = [size for size in range(least, least + _LARGEST_RECORD, least) if not times % size]
    stamp = len(str(round(times / rate))) + 12  # bytes, at most
    longest = 2 * stamp + max([len(GAP)] + [len(text.encode()) for *_, text in marks])
    options = []
    for size in sizes:
        records, padding, seconds = -(-times // size), -times % size, size / rate
        duration = round(seconds, 7 - len(str(int(seconds))))
        error, samples = abs(duration / seconds - 1), depth * sum(lengths) * size // times
        rest = stamp + longest * (len(marks) // records + 1)
        exact = error < 1e-12 and padding < rate
        wasteful = seconds < 0.5 and (rest - samples / 10) * records > 10_000
        faults = samples + rest > _LARGEST_RECORD, max(error, _SAME_RATE), not exact, wasteful
        options.append((*faults, padding, abs(math.log(seconds / usual)), records, duration))
    *_, padding, _, records, duration = min(options)
    return records, padding, _eight(duration, decimal.ROUND_HALF_EVEN)


def _eight(value: float, rounding: str) -> str:
    """The number in at most eight characters."""
    exact = decimal.Decimal(repr(float(value)))
    texts = (f"{exact.quantize(decimal.Decimal(10) ** -n, rounding):f}" for n in range(6, -1, -1))
    text = next(text for text in texts if len(text) <= 8)
    return text.rstrip("0").rstrip(".") if "." in text else text


def _as_before(
    row: np.ndarray, source: dict[str, str], bits: int, codes: bool
) -> tuple[np.ndarray, dict[str, object]] | None:
    """A signal that still has only the source's steps keeps them, and so its exact values."""
    if not source:
        return None
    low, high, least, most = limits_of(source)
    if low == high or not -(2 ** (bits - 1)) <= least < most < 2 ** (bits - 1):
        return None
    # MNE reads a BDF trigger's digital values as its codes.
    steps = row if codes else (row - low) / (high - low) * (most - least) + least
    digital = np.rint(steps)
    if np.abs(steps - digital.clip(least, most)).max() > 1e-3:
        return None
    physical = {key: source[key].replace(",", ".") for key in ("low", "high")}
    return digital.astype("<i4"), {**physical, "least": int(least), "most": int(most)}


def _digitized(row: np.ndarray, bits: int, codes: bool) -> tuple[np.ndarray, dict[str, object]]:
    """Whole numbers that fit, as codes and pulse rates do, keep their exact values."""
    least, steps = -(2 ** (bits - 1)), 2**bits - 1
    if np.all(row == np.rint(row)) and np.ptp(row) <= steps:
        steps = max(int(np.ptp(row)), 1)
        low, high = f"{row.min():.0f}", f"{row.min() + steps:.0f}"
        least = int(row.min()) if codes and least <= row.min() < -least - steps else least
    else:
        low = _eight(row.min(), decimal.ROUND_FLOOR)
        high = _eight(max(row.max(), float(low) + 1e-6), decimal.ROUND_CEILING)
    digital = np.rint((row - float(low)) / (float(high) - float(low)) * steps) + least
    return digital.astype("<i4"), {"low": low, "high": high, "least": least, "most": least + steps}


def _too_coarse(row: np.ndarray, digital: np.ndarray, kind: str) -> bool:
    if kind in VOLTAGES:
        return bool(np.mean(np.diff(digital) == 0) > 0.5 and np.mean(np.diff(row) == 0) < 0.25)
    whole = np.all(row == np.rint(row))
    return bool(np.ptp(digital) < (np.ptp(row) if whole else min(len(np.unique(row)) - 1, 1000)))


def _marks(raw: mne.io.BaseRaw, gaps: np.ndarray) -> list[Mark]:
    rate = raw.info["sfreq"]
    marks = [
        (mark["onset"] - raw.first_time, mark["duration"], mark["description"] + suffix)
        for mark in raw.annotations
        for suffix in [f"@@{name}" for name in mark.get("ch_names", ())] or [""]
    ]
    marked = {round(onset * rate) for onset, _, text in marks if text == GAP}
    return marks + [(a / rate, (b - a) / rate, GAP) for a, b in gaps if a not in marked]


def _annotation_block(
    marks: list[Mark],
    records: int,
    duration: str,
    stretch: float,
    start: datetime.datetime | None,
    depth: int,
) -> np.ndarray:
    """Each record's starting time, and a share of the annotations, as (records, bytes)."""
    step, zero = (
        decimal.Decimal(duration),
        decimal.Decimal(start.microsecond if start else 0) / 10**6,
    )
    lists = [f"+{zero + step * n:f}\x14\x14\0" for n in range(records)]
    for n, (onset, length, text) in enumerate(sorted(marks, key=lambda mark: mark[0])):
        span = max(onset, 0) * stretch + float(zero), np.nan_to_num(length) * stretch
        at, lasting = (np.format_float_positional(abs(x), 7, trim="-") for x in span)
        text = re.sub(r"[\0\x14\x15\r\n]", " ", text)
        lists[n * records // len(marks)] += f"+{at}\x15{lasting}\x14{text}\x14\0"
    encoded = [text.encode() for text in lists]
    size = -(-max(map(len, encoded)) // depth) * depth
    return np.array(encoded, f"S{size}").view(np.uint8).reshape(records, size)
