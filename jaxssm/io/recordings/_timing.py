"""The sampling rate, and where each row belongs in time, from a counter and from rough stamps."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxssm.io.recordings._kinds import TIME
from jaxssm.io.tables import RATE_NAME, is_missing

_STATED = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?=:)|sfreq|srate|fs)\b[^\d\n]{0,12}"
    r"(?<![A-Za-z])(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_DAY = 86400
_LONGEST_GAP = 1.0  # seconds. A longer loss is a pause, which is cut out and not filled.
_USUAL_RATES = np.array(
    [100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048]
)
_CRYSTAL = 0.0015  # how far a device's clock may be from the computer's
_WINDOW = 2.0  # seconds, within which a late packet is caught up
_LEAST_LOSS = 0.025  # seconds. Rough stamps cannot prove a smaller one.


def agreed_rate(given: float | None, stated: float | None, source: object) -> float | None:
    if given is not None and not 0 < given < np.inf:
        raise ValueError(f"The sampling rate must be a positive number of Hz, got {given}.")
    if given and stated and abs(given / stated - 1) > 0.01:
        raise ValueError(
            f"{source} is sampled at {stated:g} Hz, not {given:g} Hz. Leave out --sfreq "
            "(sfreq= in Python)."
        )
    return given or stated


def names_the_rate(column: str) -> bool:
    return bool(RATE_NAME.fullmatch(re.sub(r"[ _]", "", column.lower())))


def stated_rate(table: pd.DataFrame) -> float | None:
    for line in table.attrs["preamble"]:
        if found := _STATED.search(line):
            return float(found[1].replace(",", ".")) * (1000 if found[2] else 1)
    for name, cells in table.items():
        if names_the_rate(str(name)) and cells.dtype.kind == "f":
            return float(cells.median()) if cells.median() > 0 else None
    return None


def wall_clock_unit(values: np.ndarray) -> float | None:
    """The seconds in a unit, if the numbers count from 1970 to a day between 2001 and 2100."""
    middle = np.median(values) if len(values) else 0
    return next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if 1e9 < middle * unit < 4.1e9), None)


def in_seconds(cells: pd.Series, rate: float | None) -> np.ndarray | None:
    """The column in seconds, or None if its unit is not clear."""
    if (numbers := pd.to_numeric(cells, errors="coerce")).notna().all():
        cells = numbers.astype(float)  # Times may have a point where the samples have a comma.
    values = cells.to_numpy() if cells.dtype.kind == "f" else _from_text(cells)
    rows, known = np.arange(len(values)), np.isfinite(values)
    if known.sum() < 2 or not np.ptp(values[known]):
        return None
    if cells.dtype.kind != "f" and (odd := [x for x in cells[~known] if not is_missing(x)]):
        raise ValueError(f"The column {cells.name!r} has {odd[0]!r} among times. Mend that row.")
    if not known.all():
        line = scipy.interpolate.make_interp_spline(rows[known], values[known], k=1)
        values = np.where(known, values, line(rows))
    lag = min(len(values) // 8 + 1, 512)
    step = abs(np.median(values[lag:] - values[:-lag])) / lag
    named = TIME.fullmatch(str(cells.name))
    unit = (named["unit"] or named[2]).lower() if named else str(cells.name).lower()
    if wall := wall_clock_unit(values):
        return values * wall
    if unit in ("ms", "msec") or unit.startswith("milli"):
        return values / 1e3
    if unit in ("us", "µs", "μs", "micros"):
        return values / 1e6
    if unit == "s" or unit.startswith("sec") or step < 0.1 or cells.dtype.kind != "f":
        return values
    fitting = [k for k in (1, 1e3, 1e6) if rate and abs(step * rate / k - 1) < 0.1]
    return values / fitting[0] if fitting else None


def _from_text(cells: pd.Series) -> np.ndarray:
    texts = cells.str.replace(",", ".")
    if texts.str.match(r"\d\d?:\d\d:\d\d|[\d.]+ ?m?s$").mean() > 0.5:
        spans = pd.to_timedelta(texts, errors="coerce").dt.total_seconds()
        return spans.to_numpy() + _DAY * np.cumsum(spans.diff().to_numpy() < -_DAY / 2)
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
        if stamps.isna().mean() > 0.5:
            stamps = pd.to_datetime(texts, errors="coerce", format="mixed", utc=True)
    return (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()


class Timing(NamedTuple):
    places: np.ndarray  # each row's sample
    pauses: dict[int, float]  # the seconds lost before a row; NaN if that is not known
    rate: float | None  # as the stamps give it
    seconds: np.ndarray | None  # each row's stamp, without the jitter


def find_timing(
    rows: int, stamps: np.ndarray | None, counter: np.ndarray | None, rate: float | None, path: Path
) -> Timing:
    """`rate` is the stated one, if any."""
    counts = None if counter is None else _counted(counter)
    pauses: dict[int, float] = {}
    steps, timed = np.ones(rows - 1, int) if counts is None else counts, None
    if stamps is not None:
        if (even := _even_steps(stamps)) is None:
            steps, pauses = _rough_steps(stamps, steps, counts is not None, path)
        else:
            steps = even
    period = 1 / rate if rate else np.nan if stamps is None else _period(stamps, steps)
    for n in np.flatnonzero((steps < 1) | (steps - 1 > max(_LONGEST_GAP / period, 2))).tolist():
        pauses[n + 1], steps[n] = (steps[n] - 1) * period if steps[n] > 0 else np.nan, 1
    places = np.append(0, np.cumsum(steps))
    if stamps is not None:
        timed, stamps = _fit(stamps, places, sorted(pauses))
    return Timing(places, dict(sorted(pauses.items())), timed, stamps)


def _counted(counter: np.ndarray) -> np.ndarray | None:
    """The samples from each row to the next, by a counter that may wrap; None if it is unsteady."""
    steps = np.diff(counter)
    if not len(steps) or not np.isfinite(counter).all() or (step := np.median(steps)) <= 0:
        return None
    cycle = np.ptp(counter) + step
    wraps = np.sum(steps < 0) > 1 or (cycle <= 2**16 and cycle in 2 ** np.arange(4, 17))
    steps = (steps % cycle if wraps else steps) / step
    steady = np.mean(steps == 1) > 0.9
    return np.where(steps == 0, 1, np.rint(steps)).astype(int) if steady else None


def _even_steps(stamps: np.ndarray) -> np.ndarray | None:
    """The same by stamps that are exact enough to show a single missing row, or None."""
    steps = np.diff(stamps)
    typical = np.median(steps)
    if not (typical > 0 and steps.min() > typical / 2):
        return None
    single = steps < 1.4 * typical
    counts, gaps = steps / steps[single].mean(), steps[~single]
    if len(gaps) > 2 and steps[single].sum() / len(gaps) < min(0.1, gaps.mean()):
        return None  # packets, whose rows were stamped in quick succession
    exact = np.abs(counts - np.rint(counts))[counts < 50] < 0.4
    return np.rint(counts).astype(int) if single.mean() > 0.9 and exact.all() else None


def _period(stamps: np.ndarray, steps: np.ndarray) -> float:
    """Over spans that are longer than a packet, and mostly free of pauses."""
    places, lag = np.append(0, np.cumsum(steps)), min(len(stamps) // 8 + 1, 2048)
    if not np.median(np.diff(stamps)):  # Measure from one new stamp to another.
        fresh = np.flatnonzero(np.diff(stamps)) + 1
        if len(fresh) > 1:
            lag = max(lag * len(fresh) // len(stamps), 1)
            stamps, places = stamps[fresh], places[fresh]
    return float(np.median((stamps[lag:] - stamps[:-lag]) / (places[lag:] - places[:-lag])))


def _rough_steps(
    stamps: np.ndarray, steps: np.ndarray, counted: bool, path: Path
) -> tuple[np.ndarray, dict[int, float]]:
    """A late packet is soon caught up. Where the least delay changes for good, time was lost."""
    steps = np.maximum(steps, 1)
    if not (period := _period(stamps, steps)) > 0:
        raise ValueError(f"In {path}, the time runs backwards. Sort the rows by time.")
    delay = stamps - stamps[0] - period * np.append(0, np.cumsum(steps))
    window, pauses = max(round(_WINDOW / period), 8), {}
    shifts = _shifts(delay, window)
    least = max(8 * np.percentile(np.abs(shifts), 25), _LEAST_LOSS, 2.5 * period)
    least = _LONGEST_GAP / 2 if counted else min(least, _LONGEST_GAP)
    jumps = np.diff(delay)
    suspects = np.flatnonzero((np.abs(jumps) > least / 2) & (np.abs(shifts) > least))
    for n in suspects[np.argsort(-np.abs(jumps[suspects]), kind="stable")]:
        before, after = delay[max(n + 1 - window, 0) : n + 1], delay[n + 1 : n + 1 + window]
        lost = delay[n + 1 : n + 1 + window + 2 * round(abs(jumps[n]) / period)].min()
        lost = (lost if lost > before.min() - least else after.min()) - before.min()
        # Near an end, a late packet has no time to be caught up.
        if (len(after) < window or len(before) < window) and abs(lost) < 2 * np.ptp(before):
            continue
        if abs(lost) > (least if counted else _LONGEST_GAP) and jumps[n] / lost > 0.5:
            pauses[n + 1], steps[n] = lost + (steps[n] - 1) * period if lost > 0 else np.nan, 1
        elif lost > least and jumps[n] > lost / 2:
            steps[n] += round(lost / period)
        else:
            continue
        delay[n + 1 :] -= lost
    return steps, pauses


def _shifts(delay: np.ndarray, window: int) -> np.ndarray:
    """At each step, the least delay in the window after it less that in the window before."""
    padded = np.pad(delay, window, constant_values=np.inf)
    ahead = scipy.ndimage.minimum_filter1d(padded, window, origin=-(window // 2))
    return ahead[window + 1 : window + len(delay)] - ahead[1 : len(delay)]


def _fit(stamps: np.ndarray, places: np.ndarray, pauses: list[int]) -> tuple[float, np.ndarray]:
    """The rate of one line through all stretches, and the stamps on that line."""
    stretch = np.searchsorted(pauses, np.arange(len(stamps)), side="right")
    kept = np.ones(len(stamps))
    for _ in range(3):
        sizes = np.maximum(np.bincount(stretch, kept), 1)
        both = places, stamps - stamps[0]
        x, y = (v - (np.bincount(stretch, kept * v) / sizes)[stretch] for v in both)
        period = np.sum(kept * x * y) / np.sum(kept * x * x)
        errors = y - period * x
        scatter = 3 * np.percentile(np.abs(errors), 75) + 1e-12 * abs(stamps[-1] - stamps[0])
        kept = np.abs(errors) <= scatter
    slack = max(1.5 * scatter / (period * np.ptp(x)), 1e-9)
    # A computer's clock differs from the device's, whose own rate is a round one.
    foreign = abs(stamps[0]) > 1000 or scatter > period
    usual = _USUAL_RATES[np.abs(_USUAL_RATES * period - 1).argmin()]
    if foreign and abs(usual * period - 1) <= max(slack, _CRYSTAL):
        return float(usual), stamps - errors
    rounded = (round(1 / period, digits) for digits in range(10))
    rate = next((r for r in rounded if abs(r * period - 1) <= slack), 1 / period)
    return float(rate), stamps - errors
