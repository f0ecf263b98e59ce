"""What a Raw cannot say about the file that it came from."""

import dataclasses
from typing import NamedTuple

import mne
import numpy as np
import pandas as pd

OWN_TIME = "time (s)"  # the column that jaxssm adds to a table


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
    # For a signal with a rate of its own: its samples, and a checksum of the Raw's row.
    native: dict[str, tuple[np.ndarray, int]] = dataclasses.field(default_factory=dict)
    layout: Layout | None = None

    def __deepcopy__(self, memo: dict) -> "Origin":
        return self

    def factor(self, channel: str) -> float:
        return self.units[channel].factor if channel in self.units else 1.0


def origin_of(raw: mne.io.BaseRaw) -> Origin:
    origin = raw.info.get("temp")
    return origin if isinstance(origin, Origin) else Origin()
