"""From a table to a recording and back: which columns are channels, and in what unit."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import pandas as pd

from jaxssm.io._kinds import kind_of
from jaxssm.io._numbers import is_missing, is_number
from jaxssm.io._rates import TIME, agreed_rate, in_seconds, is_clock, on_grid, stated_rate

_OWN_TIME = "time (s)"
_MICROVOLT = 1e-6
_LARGEST_VOLTS = 0.01  # No scalp potential changes this much from one sample to the next.


class _Origin(NamedTuple):
    """What it takes to write a recording back as the table that it came from."""

    unit: float
    others: dict[int, pd.Series]  # the columns that are no channels, by position
    timed: bool  # whether one of those gives the rate


def to_raw(table: pd.DataFrame, sfreq: float | None, path: Path) -> mne.io.RawArray:
    """The table in volts."""
    stated = stated_rate(table)
    table, exg = _name_exg(table)
    # OpenBCI's other columns are motion sensors, and the times at which bursts of samples arrived.
    considered = [n for n, name in enumerate(table) if not exg or n in exg or name == _OWN_TIME]
    clocks = [n for n in considered if n not in exg and is_clock(table, n)]
    columns = [n for n in considered if n not in clocks and table.iloc[:, n].dtype.kind == "f"]
    for n in sorted({*considered} - {*clocks, *columns}):
        _check_text(table.iloc[:, n], path)
    if not columns or not len(table):
        raise ValueError(f"{path} has no column of samples. It needs one column for each channel.")
    data, timed = table.iloc[:, columns].to_numpy().T, None
    for n in clocks:
        if (seconds := in_seconds(table.iloc[:, n], sfreq or stated)) is not None:
            data, timed = on_grid(data, seconds, path)
            break
    if (rate := agreed_rate(sfreq, stated or timed, path)) is None:
        unclear = any(TIME.fullmatch(str(table.columns[n])) for n in clocks)
        cause = (
            "has a time column of unclear unit" if unclear else "does not give its sampling rate"
        )
        raise ValueError(f"{path} {cause}. Give the rate with --sfreq (sfreq= in Python).")
    names = [
        name if isinstance(name, str) else f"ch{place}"
        for place, name in enumerate(table.columns[columns])
    ]
    kinds = np.array([kind_of(name) for name in names])
    steep = (
        np.mean(np.abs(np.diff(data[:, :10_000], append=np.nan)) > _LARGEST_VOLTS, axis=1) > 0.05
    )
    voters = kinds == "eeg" if "eeg" in kinds else kinds != "stim"
    unit = _MICROVOLT if exg or 2 * steep[voters].sum() >= max(voters.sum(), 1) else 1.0
    with warnings.catch_warnings(action="ignore"):  # MNE numbers repeated names, and says so.
        info = mne.create_info(names, rate, kinds.tolist())
    others = {n: table.iloc[:, n] for n in range(table.shape[1]) if n not in columns}
    for cells in others.values():
        cells.attrs = {}
    info["temp"] = _Origin(unit, others, timed is not None)
    return mne.io.RawArray(
        data * np.where(kinds == "stim", 1, unit)[:, None], info, verbose="error"
    )


def to_table(raw: mne.io.BaseRaw) -> pd.DataFrame:
    """A recording from a table gets back that table's unit and columns; any other is in SI."""
    unit, others, timed = _origin(raw)
    units = np.where(np.array(raw.get_channel_types()) == "stim", 1, unit)
    table = pd.DataFrame(raw.get_data().T / units, columns=raw.ch_names)
    whole = all(len(cells) == raw.n_times for cells in others.values())
    for place, cells in others.items() if whole else []:
        name = cells.name if isinstance(cells.name, str) else ""
        table.insert(min(place, table.shape[1]), name, cells.to_numpy(), allow_duplicates=True)
    if not (whole and timed):
        table.insert(0, _OWN_TIME, raw.times, allow_duplicates=True)
    return table


def lost_columns(raw: mne.io.BaseRaw, tabular: bool) -> list[str]:
    """The text columns of the original table that cannot be written back."""
    return [
        str(cells.name)
        for cells in _origin(raw).others.values()
        if cells.dtype.kind != "f"
        and not TIME.fullmatch(str(cells.name))
        and not (tabular and len(cells) == raw.n_times)
    ]


def unit_of(raw: mne.io.BaseRaw) -> float:
    """What a table's numbers were multiplied by to give volts; 1 for any other recording."""
    return _origin(raw).unit


def _origin(raw: mne.io.BaseRaw) -> _Origin:
    origin = raw.info.get("temp")
    return origin if isinstance(origin, _Origin) else _Origin(1, {}, False)


def _name_exg(table: pd.DataFrame) -> tuple[pd.DataFrame, list[int]]:
    """The table, and the positions of OpenBCI's channels, which its older files do not name."""
    exg = [n for n, name in enumerate(table) if str(name).startswith("EXG Channel")]
    preamble = " ".join(table.attrs["preamble"])
    if exg or "OpenBCI" not in preamble:
        return table, exg
    count = re.search(r"channels\s*=\s*(\d+)", preamble)
    exg = list(range(1, min(1 + (int(count[1]) if count else 8), table.shape[1])))
    names = [f"EXG Channel {n - 1}" if n in exg else name for n, name in enumerate(table)]
    return table.set_axis(pd.Index(names, dtype=object), axis=1), exg


def _check_text(cells: pd.Series, path: Path) -> None:
    """A column of text is passed over, so it must not be a channel with numbers oddly spelt."""
    filled = [cell for cell in cells.iloc[:1000] if not is_missing(cell)]
    words = [cell for cell in filled if not is_number(cell)]
    if words and len(words) < 0.8 * len(filled) and kind_of(str(cells.name)) != "stim":
        raise ValueError(
            f"In {path}, the column {cells.name!r} has numbers, but also {words[0]!r}. "
            "Save it as plain numbers, or delete it."
        )
