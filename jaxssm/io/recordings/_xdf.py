"""XDF, in which Lab Streaming Layer records several streams against one clock."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from jaxssm.io._checks import require
from jaxssm.io._names import choose_part, some
from jaxssm.io.recordings._kinds import role_by_name
from jaxssm.io.recordings._origin import OWN_TIME
from jaxssm.io.recordings._table import Declared, to_raw
from jaxssm.numerics import warn

Stream = dict[str, Any]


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
    eeg = {name: x for name, x in signals.items() if _field(x["info"], "type").lower() == "eeg"}
    among = signals if part else eeg or signals
    chosen = choose_part({n: x["time_series"].size for n, x in among.items()}, part, "stream", path)
    if part is None and (rest := [name for name in signals if name not in among]):
        warn(f"{path.name}: left out the streams {some(rest)}, which are not EEG.")

    stream, roles, units = signals[chosen], {}, {}
    table = pd.DataFrame(stream["time_series"], dtype=float)
    channels = _channels(stream["info"])
    if len(channels) == table.shape[1]:
        labels = [_field(channel, "label") or n for n, channel in enumerate(channels)]
        table.columns = pd.Index(labels, dtype=object)
        for n, channel in enumerate(channels):
            units[n], kind = _field(channel, "unit"), _field(channel, "type").lower()
            # Many outlets call every channel EEG, so a name that says otherwise wins.
            if kind and not role_by_name(str(labels[n])):
                roles[n] = "eeg" if kind in ("eeg", "exg") else role_by_name(kind) or "other"
    table.insert(table.shape[1], OWN_TIME, stream["time_stamps"], allow_duplicates=True)
    table.attrs["preamble"] = [f"sfreq = {_rate(stream):.15f}"] if _rate(stream) else []
    events = tuple(
        (time, " ".join(map(_as_text, values)))
        for each in filter(_is_markers, streams)
        for time, values in zip(each["time_stamps"], each["time_series"], strict=True)
    )
    return to_raw(table, path, sfreq, types, Declared(roles, units, events))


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


def _channels(info: Any) -> list[Any]:
    listing = _field(_field(info, "desc"), "channels")
    return listing.get("channel", []) if listing else []


def _rate(stream: Stream) -> float:
    return float(_field(stream["info"], "nominal_srate") or 0)


def _is_markers(stream: Stream) -> bool:
    kind = _field(stream["info"], "type").lower()
    if not isinstance(stream["time_series"], np.ndarray):
        return True
    lone = stream["time_series"].shape[1] == 1
    return not _rate(stream) and (role_by_name(kind) == "stim" or (lone and kind != "eeg"))


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else f"{value:g}"
