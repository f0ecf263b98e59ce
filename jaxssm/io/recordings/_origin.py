"""What a Raw cannot say about the file that it came from, and a line that sums that up."""

import dataclasses
import datetime
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from jaxssm.io.recordings._kinds import channel_type

OWN_TIME = "time (s)"  # the column that jaxssm adds to a table

_TITLES = {"stim": "markers", "mag": "MEG", "grad": "MEG", "skip": "unused", "slow": "slow signals"}
_LISTED = 4
_NO_DATE = datetime.datetime(1985, 1, 1, tzinfo=datetime.UTC)  # as EDF has it


class Unit(NamedTuple):
    name: str
    factor: float  # The file's numbers times this are the Raw's.


class Layout(NamedTuple):
    """A table as it was read, to be written back with new values."""

    table: pd.DataFrame
    columns: dict[str, int]  # each channel's
    samples: np.ndarray  # each row's, or -1 for a row of events
    seconds: np.ndarray | None  # each row's, unless one of the columns gives the rate
    unread: list[str]  # the columns that hold something, and are neither channels nor annotations


@dataclasses.dataclass(frozen=True, eq=False)
class Origin(dict):
    """It lives in `info["temp"]`. It is an empty dict too, or MNE would warn on printing a Raw."""

    roles: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # names, by role
    units: dict[str, Unit] = dataclasses.field(default_factory=dict)
    rate_source: str = ""
    pauses: dict[int, float] = dataclasses.field(default_factory=dict)  # seconds, before a sample
    # For a signal with its own rate, or more bits than MNE reads: its samples, and a checksum of
    # the Raw's row.
    native: dict[str, tuple[np.ndarray, int]] = dataclasses.field(default_factory=dict)
    layout: Layout | None = None
    source: Path | None = None
    header: dict[str, Any] = dataclasses.field(default_factory=dict)  # of EDF or BrainVision
    signals: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)  # and each one's
    types: dict[str, str] = dataclasses.field(default_factory=dict)  # by BIDS, before the user's
    marks: mne.Annotations | None = None  # the file's own, if BIDS events took their place

    @property
    def suffix(self) -> str:
        return self.source.suffix.lower() if self.source else ""

    def __deepcopy__(self, memo: dict) -> "Origin":
        return self

    def factor(self, channel: str) -> float:
        return self.units[channel].factor if channel in self.units else 1.0


def origin_of(raw: mne.io.BaseRaw) -> Origin:
    origin = raw.info.get("temp")
    return origin if isinstance(origin, Origin) else Origin()


def amend_origin(raw: mne.io.BaseRaw, **changes: Any) -> None:
    raw.info["temp"] = dataclasses.replace(origin_of(raw), **changes)


def start_of(raw: mne.io.BaseRaw) -> datetime.datetime | None:
    """The time of the first sample, if it is known."""
    date = raw.info["meas_date"]
    return None if date in (None, _NO_DATE) else date + datetime.timedelta(0, raw.first_time)


def summary_of(raw: mne.io.BaseRaw) -> str:
    origin, rate = origin_of(raw), raw.info["sfreq"]
    roles = origin.roles
    if origin.layout is None:  # BIDS may have changed the types since the file was read.
        known, roles = {name: role for role in roles for name in roles[role]}, {}
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True):
            role = known[name] if name in known and channel_type(known[name]) == kind else kind
            roles.setdefault(_TITLES.get(role, role), []).append(name)
    parts = [f"{raw.n_times / rate:.1f} s at {rate:g} Hz {origin.rate_source}".strip()]
    for role in sorted(roles, key=lambda role: role not in ("eeg", "MEG")):
        names, title = roles[role], _TITLES.get(role, role)
        listing = ", ".join(names) if len(names) <= _LISTED else f"{names[0]} … {names[-1]}"
        if all(name.startswith("column ") for name in names) and names[1:]:
            listing = "columns " + listing.replace("column ", "")
        title = title.upper() if title in ("eeg", "eog", "ecg", "emg") else title
        if role == "eeg" and origin.layout:
            title += f" in {origin.units[raw.ch_names[raw.get_channel_types().index(role)]].name}"
        parts.append(f"{title}: {listing}" + f" ({len(names)})" * (len(names) > _LISTED))
    if raw.info["bads"]:
        parts.append(f"marked bad: {len(raw.info['bads'])}")
    events = sum(not text.startswith(("BAD", "EDGE")) for text in raw.annotations.description)
    if events:
        parts.append(f"events: {events}")
    if origin.layout and (lost := raw.n_times - (origin.layout.samples >= 0).sum()):
        parts.append(f"lost samples: {lost}")
    if origin.pauses:
        parts.append(f"pauses: {len(origin.pauses)}, the first at {min(origin.pauses) / rate:g} s")
    return "; ".join(parts)
