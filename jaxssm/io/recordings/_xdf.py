"""XDF, in which Lab Streaming Layer records several streams against one clock."""

import itertools
import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from jaxssm.io._checks import require
from jaxssm.io._names import choose_part, some
from jaxssm.io.recordings._kinds import VOLTAGES, is_no_voltage, role_by_name
from jaxssm.io.recordings._origin import OWN_TIME
from jaxssm.io.recordings._table import Declared, to_raw
from jaxssm.io.tables import to_number
from jaxssm.numerics import warn

Stream = dict[str, Any]
Event = tuple[float, float, str]  # its time, duration and text

_BRAIN = ("eeg", "ecog", "seeg", "dbs")
_SYNONYMS = {"exg": "eeg", "ieeg": "seeg", "lfp": "seeg", "ekg": "ecg"}
_POWERS = {"0": "V", "-3": "mV", "-6": "µV", "-9": "nV"}
_RESTING = ("", "0", "-1", "nan")  # what a trigger line holds between events
_SLOWEST_LINE = 10  # Hz. At a lower rate, a code that repeats is a new event each time.
_FEWEST_STEPS = 8


def read_xdf(
    path: Path, sfreq: float | None, types: Mapping[str, str], part: str | None
) -> mne.io.RawArray:
    """One stream of signals, by default the largest of EEG, with the markers of all streams."""
    streams = [stream for stream in _load(path) if len(stream["time_stamps"])]
    signals: dict[str, Stream] = {}
    for stream in (each for each in streams if not _is_markers(each)):
        name = _field(stream["info"], "name")
        signals[f"{name} {len(signals) + 1}" if name in signals else name] = stream
    if not signals:
        raise ValueError(f"{path} has no stream of signals. Record it again with one selected.")
    brain = {name: x for name, x in signals.items() if _kind(x["info"]) in _BRAIN}
    among = signals if part else brain or signals
    chosen = choose_part({n: x["time_series"].size for n, x in among.items()}, part, "stream", path)
    if part is None and (rest := [name for name in signals if name not in among]):
        warn(f"{path.name}: left out the streams {some(rest)}, which are not EEG.")

    stream, roles, units = signals[chosen], {}, {}
    values, labels = stream["time_series"].astype(float), []
    for n, channel in enumerate(_channels(stream)):
        labels.append(_field(channel, "label") or n)
        units[n], factor = _unit(channel)
        values[:, n] *= factor
        if role := _role(channel, _kind(stream["info"])):
            roles[n] = role
    table = pd.DataFrame(values, columns=pd.Index(labels, dtype=object), copy=False)
    table.insert(table.shape[1], OWN_TIME, stream["time_stamps"], allow_duplicates=True)
    table.attrs["preamble"] = [f"sfreq = {_rate(stream):.15f}"] if _rate(stream) else []
    table.attrs["units"] = units
    events = tuple(event for each in filter(_is_markers, streams) for event in _events(each))
    return to_raw(table, path, sfreq, types, Declared(roles, events))


def _load(path: Path) -> list[Stream]:
    pyxdf = require("pyxdf", f"Reading {path.name}")
    errors: list[logging.LogRecord] = []

    def note(record: logging.LogRecord) -> bool:
        errors.extend([record] * (record.levelno >= logging.ERROR))
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(note)
    try:
        streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    except MemoryError:
        raise
    except Exception as error:  # pyxdf has no error of its own.
        raise ValueError(f"{path} is not a whole XDF file ({error}). Copy it again.") from error
    finally:
        logger.removeFilter(note)
    if errors:
        warn(f"{path.name} is cut short or damaged. The parts that are whole were read.")
    return streams


def _field(node: Any, name: str) -> Any:
    return (node.get(name) or [""])[0] or "" if node else ""


def _channels(stream: Stream) -> list[Any]:
    """One description for each, which is empty if the header lists another number of them."""
    listing = _field(_field(stream["info"], "desc"), "channels")
    count = len(stream["time_series"][0])
    channels = listing.get("channel", []) if listing else []
    if len(channels) not in (0, count):
        name = _field(stream["info"], "name")
        warn(f"The stream {name!r} lists {len(channels)} channels of {count}, so none is named.")
    return channels if len(channels) == count else [None] * count


def _rate(stream: Stream) -> float:
    return float(_field(stream["info"], "nominal_srate") or 0)


def _kind(node: Any) -> str:
    kind = _field(node, "type").strip().lower()
    return _SYNONYMS.get(kind, kind)


def _role(channel: Any, of_stream: str) -> str | None:
    """Many outlets call every channel EEG, so a name, unit or stream that says otherwise wins."""
    kind, named = _kind(channel), role_by_name(_field(channel, "label"))
    if named not in (None, "eeg"):
        return None
    if is_no_voltage(_field(channel, "unit")):
        return "other"
    if kind in ("", "eeg") and of_stream in VOLTAGES[1:]:
        return of_stream
    if kind in VOLTAGES or not kind:
        return kind or None
    return role_by_name(kind) or (kind != "misc" and named) or "other"


def _unit(channel: Any) -> tuple[str, float]:
    """And the factor that takes the numbers to it. MNE-LSL writes a power of ten for a voltage."""
    unit = _field(channel, "unit").strip()
    factor = to_number(_field(channel, "scaling_factor"), ".")
    factor = factor if factor and np.isfinite(factor) else 1
    if not re.fullmatch(r"0|-\d+", unit):
        return unit, factor
    return (_POWERS[unit], factor) if unit in _POWERS else ("V", factor * 10.0 ** int(unit))


def _is_markers(stream: Stream) -> bool:
    values, kind = stream["time_series"], _kind(stream["info"])
    if not isinstance(values, np.ndarray):
        return True
    if role_by_name(kind or _field(stream["info"], "name")) == "stim":
        # A stream of the stimulus may hold its waveform.
        return not _is_sampled(stream) or np.mean(values[1:] != values[:-1]) < 0.5
    return not _rate(stream) and values.shape[1] == 1 and kind not in _BRAIN


def _is_sampled(stream: Stream) -> bool:
    """Many outlets state a rate, and yet send a sample only when something happens."""
    steps, rate = np.diff(stream["time_stamps"]), _rate(stream)
    if not rate or len(steps) < _FEWEST_STEPS or np.median(steps) * rate > 1.5:
        return False
    head = np.ravel(stream["time_series"][:1000])
    return rate >= _SLOWEST_LINE or any(_as_text(value) in _RESTING for value in head)


def _events(stream: Stream) -> Iterator[Event]:
    times, values = stream["time_stamps"], stream["time_series"]
    labels = [_field(each, "label") or str(n + 1) for n, each in enumerate(_channels(stream))]
    numbers = isinstance(values, np.ndarray)
    if numbers and _kind(stream["info"]) == "annotations":
        # MNE-LSL has a channel for each text, which holds the duration, or -1 for none.
        for n, k in np.argwhere(values):
            yield times[n], max(float(values[n, k]), 0), labels[k]
    elif _is_sampled(stream):
        for label, line in zip(labels, np.asarray(values).T, strict=True):
            starts = np.flatnonzero(np.append(True, line[1:] != line[:-1]))
            for first, last in zip(starts, np.append(starts[1:], len(line)) - 1, strict=True):
                if (code := _as_text(line[first])) not in _RESTING:
                    held = (last > first) * (times[last] - times[first] + 1 / _rate(stream))
                    own = numbers and len(labels) > 1
                    yield times[first], held, f"{label} {code}".removesuffix(" 1") if own else code
    else:
        switches = numbers and len(labels) > 1 and np.isin(values, (0, 1)).all()
        for time, row in zip(times, values, strict=True):
            joined = [" ".join(filter(None, map(_as_text, row)))]
            texts = itertools.compress(labels, row) if switches else filter(None, joined)
            yield from ((time, 0, text) for text in texts)


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    return str(int(value) if float(value).is_integer() else value)
