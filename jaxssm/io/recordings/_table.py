"""From a table to a recording."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from jaxssm.io._names import bare_name
from jaxssm.io.recordings._columns import name_openbci, roles_of
from jaxssm.io.recordings._kinds import (
    NOT_CHANNELS,
    VOLTAGES,
    channel_type,
    overrides,
    unit_in,
    volts_in,
)
from jaxssm.io.recordings._marks import GAP, mark_pauses
from jaxssm.io.recordings._origin import OWN_TIME, Layout, Origin, Unit
from jaxssm.io.recordings._timing import Timing, agreed_rate, find_timing, in_seconds, stated_rate
from jaxssm.io.tables import is_missing, to_number
from jaxssm.numerics import runs, warn

_LARGEST_VOLTS = 0.01  # No scalp potential changes this much from one sample to the next.
_MARKED_GAP = 0.1  # seconds. The models bridge a shorter one.


@dataclasses.dataclass(frozen=True)
class Declared:
    """What a file says beside its table."""

    roles: Mapping[int, str] = dataclasses.field(default_factory=dict)
    # Each one's onset by the clock of the table's time column, its duration, and its text.
    events: tuple[tuple[float, float, str], ...] = ()


def to_raw(
    table: pd.DataFrame,
    path: Path,
    sfreq: float | None,
    types: Mapping[str, str],
    declared: Declared | None = None,
) -> mne.io.RawArray:
    """With voltages in volts, and every other channel as the table has it."""
    declared, stated = declared or Declared(), stated_rate(table)
    table = name_openbci(table, stated)
    given = {**declared.roles, **overrides(types, list(table), path)}
    roles = roles_of(table, path, given)
    columns = _channel_columns(table, roles, given)
    if not len(table) or not any(roles[n] != "stim" for n in columns):
        raise ValueError(f"{path} has no column of samples. It needs one column for each channel.")
    rows = _sample_rows(table, roles)
    timing = _timing(table.iloc[rows], roles, sfreq or stated, path)
    rate, source = _rate(sfreq, stated, timing.rate, "time" in roles, path)

    data = np.full((len(columns), timing.places[-1] + 1), np.nan)
    for row, n in zip(data, columns, strict=True):
        cells = table.iloc[:, n]
        if roles[n] == "stim":
            row[:] = 0
        held = roles[n] not in (*VOLTAGES, "stim") and cells.isna().mean() > 0.25
        cells = cells.fillna(0) if roles[n] == "stim" else cells.ffill().bfill() if held else cells
        row[timing.places] = cells.to_numpy()[rows]
    headings = enumerate(table.columns[columns])
    names = [bare_name(name) if isinstance(name, str) else f"ch{n}" for n, name in headings]
    apart = table.attrs.get("units", {})
    stated_units = [apart.get(n) or unit_in(str(table.columns[n])) for n in columns]
    units = _units(data, [roles[n] for n in columns], stated_units, _is_openbci(table))
    data *= np.array([unit.factor for unit in units])[:, None]
    with warnings.catch_warnings(action="ignore"):  # MNE numbers repeated names, and says so.
        info = mne.create_info(names, rate, [channel_type(roles[n]) for n in columns])
    raw = mne.io.RawArray(data, info, verbose="error")

    samples = np.full(len(table), -1)
    samples[rows] = timing.places
    pauses = {int(timing.places[row]): lost for row, lost in timing.pauses.items()}
    _annotate(raw, table, roles, samples, timing, _placed(declared, timing, rate, path))
    mark_pauses(raw, pauses)
    labels = [name if isinstance(name, str) else f"column {name + 1}" for name in table]
    others = [n for n in range(len(labels)) if n not in columns and table.iloc[:, n].nunique() > 1]
    unread = [labels[n] for n in others if roles[n] not in ("time", "counter", "stim", "skip")]
    elapsed = np.zeros(raw.n_times)
    elapsed[list(pauses)] = np.nan_to_num(list(pauses.values()), nan=2)
    seconds = (raw.times + np.cumsum(elapsed))[_next_samples(samples)]
    own_time = None if timing.rate == rate else seconds
    layout = Layout(table, dict(zip(raw.ch_names, columns, strict=True)), samples, own_time, unread)
    listing = {r: [x for x, own in zip(labels, roles, strict=True) if own == r] for r in roles}
    by_channel = dict(zip(raw.ch_names, units, strict=True))
    raw.info["temp"] = Origin(listing, by_channel, source, pauses, layout=layout)
    return raw


def _is_openbci(table: pd.DataFrame) -> bool:
    return any(str(name).startswith("EXG Channel") for name in table)


def _channel_columns(table: pd.DataFrame, roles: list[str], given: Mapping[int, str]) -> list[int]:
    """Of OpenBCI's many columns, only the EXG ones are channels unless the user names others."""
    openbci = _is_openbci(table)
    return [
        n
        for n, (name, cells) in enumerate(table.items())
        if roles[n] not in NOT_CHANNELS
        and cells.dtype.kind == "f"
        and (not openbci or n in given or str(name).startswith("EXG Channel"))
        and (roles[n] in VOLTAGES or cells.notna().any())
    ]


def _sample_rows(table: pd.DataFrame, roles: list[str]) -> np.ndarray:
    """A row without a signal is a lost sample, unless it holds an event or a slow value."""
    each = [cells.notna() if cells.dtype.kind == "f" else cells != "" for _, cells in table.items()]
    filled = np.column_stack(each)
    signals = np.equal(roles, "eeg") if "eeg" in roles else ~np.isin(roles, (*NOT_CHANNELS, "stim"))
    sampled = filled[:, signals].any(axis=1)
    others = ~signals & ~np.isin(roles, ("time", "counter"))
    rare = others & (filled[sampled].sum(axis=0) < sampled.sum() / 2)
    return np.flatnonzero(sampled | ~filled[:, rare].any(axis=1))


def _timing(table: pd.DataFrame, roles: list[str], rate: float | None, path: Path) -> Timing:
    def columns(role: str) -> list[pd.Series]:
        found = [cells for (_, cells), own in zip(table.items(), roles, strict=True) if own == role]
        return sorted(found, key=lambda cells: (cells.name != OWN_TIME, cells.dtype.kind != "f"))

    clocks = (in_seconds(cells, rate) for cells in columns("time"))
    stamps = next((seconds for seconds in clocks if seconds is not None), None)
    counter = next((x.to_numpy() for x in columns("counter") if x.dtype.kind == "f"), None)
    return find_timing(len(table), stamps, counter, rate, path)


def _rate(
    given: float | None, stated: float | None, timed: float | None, has_clock: bool, path: Path
) -> tuple[float, str]:
    if (rate := agreed_rate(given, stated or timed, path)) is None:
        unclear = "has a time column of unclear unit"
        cause = unclear if has_clock else "does not give its sampling rate"
        raise ValueError(f"{path} {cause}. Give the rate with --sfreq (sfreq= in Python).")
    if stated and timed and abs(timed / stated - 1) > 0.02:
        warn(
            f"{path.name} states {stated:g} Hz, which is used, but its time stamps give "
            f"{timed:.4g} Hz. Samples may have been lost."
        )
    return rate, "as given" if given else "as stated" if stated else "by its time stamps"


def _units(data: np.ndarray, roles: list[str], stated: list[str], micro: bool) -> list[Unit]:
    """A voltage without a stated unit is in volts or microvolts, whichever its size allows."""
    voters = np.equal(roles, "eeg") if "eeg" in roles else np.isin(roles, VOLTAGES)
    steps = np.abs(np.diff(data[voters, :10_000], append=np.nan))
    steep = np.mean(steps > _LARGEST_VOLTS, axis=1) > 0.05
    usual = Unit("µV", 1e-6) if micro or 2 * steep.sum() >= max(len(steep), 1) else Unit("V", 1)
    factors = [volts_in(name) if roles[n] in VOLTAGES else 1 for n, name in enumerate(stated)]
    return [Unit(name, k) if k else usual for name, k in zip(stated, factors, strict=True)]


def _next_samples(samples: np.ndarray) -> np.ndarray:
    """Each row's sample. A row of events takes that of the next row."""
    return np.minimum.accumulate(np.where(samples < 0, samples.max(), samples)[::-1])[::-1]


def _placed(declared: Declared, timing: Timing, rate: float, path: Path) -> list[tuple]:
    """Each event's first sample, its length in samples, and its text."""
    if not declared.events:
        return []
    even = timing.places / rate  # for stamps that do not move
    clock = np.maximum.accumulate(even if timing.seconds is None else timing.seconds)
    inside = [x for x in declared.events if clock[0] - 1 / rate <= x[0] <= clock[-1] + 1 / rate]
    if outside := len(declared.events) - len(inside):
        warn(f"{path.name}: left out {outside} of the markers, which lie outside the signals.")
    spans = [(onset, onset + duration) for onset, duration, _ in inside]
    found = np.rint(np.interp(spans, clock, timing.places))
    return [(a, b - a, text) for (a, b), (*_, text) in zip(found, inside, strict=True)]


def _annotate(
    raw: mne.io.RawArray,
    table: pd.DataFrame,
    roles: list[str],
    samples: np.ndarray,
    timing: Timing,
    events: list[tuple],
) -> None:
    rate, places = raw.info["sfreq"], _next_samples(samples)
    marks = events + [
        (places[first], places[last] - places[first] + (last > first), text)
        for (_, cells), role in zip(table.items(), roles, strict=True)
        if role == "stim"
        for first, last, text in _markers(cells, samples < 0)
    ]
    lost = np.ones(raw.n_times, bool)
    lost[timing.places] = False
    marks += [(a, b - a, GAP) for a, b in runs(lost).tolist() if b - a > _MARKED_GAP * rate]
    if marks:
        onsets, lengths, texts = zip(*marks, strict=True)
        raw.annotations.append(np.divide(onsets, rate), np.divide(lengths, rate), list(texts))


def _markers(cells: pd.Series, alone: np.ndarray) -> list[tuple[int, int, str]]:
    """The first and last row of each run of one marker. Zero is no marker."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    starts = np.flatnonzero((np.diff(codes, prepend=-1) != 0) | alone)
    texts = [value if isinstance(value, str) else f"{value:.15g}" for value in values]
    real = [not is_missing(text) and to_number(text, ".") != 0 for text in texts]
    ends = np.append(starts[1:], len(codes)) - 1
    spans = zip(starts.tolist(), ends.tolist(), strict=True)
    return [(a, b, texts[codes[a]]) for a, b in spans if real[codes[a]]]
