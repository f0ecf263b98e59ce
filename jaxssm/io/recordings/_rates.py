"""Sampling rates as they are stated, and columns of times in seconds."""

import re
import warnings

import numpy as np
import pandas as pd
import scipy

from jaxssm.io.recordings._kinds import TIME
from jaxssm.io.tables import RATE_NAMES, is_missing

_STATED = re.compile(
    r"\b(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?=:)|sfreq|srate|fs)\b[^\d\n]{0,12}"
    r"(?<![A-Za-z])(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_DAY = 86400


def agreed_rate(given: float | None, stated: float | None, source: object) -> float | None:
    if given is not None and not 0 < given < np.inf:
        raise ValueError(f"The sampling rate must be a positive number of Hz, got {given}.")
    if given and stated and abs(given / stated - 1) > 0.01:
        raise ValueError(
            f"{source} is sampled at {stated:g} Hz, not {given:g} Hz. Leave out --sfreq "
            "(sfreq= in Python)."
        )
    return given or stated


def stated_rate(table: pd.DataFrame) -> float | None:
    for line in table.attrs["preamble"]:
        if found := _STATED.search(line):
            return float(found[1].replace(",", ".")) * (1000 if found[2] else 1)
    for name, cells in table.items():
        if re.sub(r"[ _]", "", str(name).lower()) in RATE_NAMES and cells.dtype.kind == "f":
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
        raise ValueError(
            f"The column {cells.name!r} has {odd[0]!r} among times. Mend or delete that row."
        )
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
    return next(
        (values / k for k in (1, 1e3, 1e6) if rate and abs(step * rate / k - 1) < 0.1), None
    )


def _from_text(cells: pd.Series) -> np.ndarray:
    texts = cells.str.replace(",", ".")
    if texts.str.match(r"\d\d?:\d\d:\d\d").mean() > 0.5:
        spans = pd.to_timedelta(texts, errors="coerce").dt.total_seconds()
        return spans.to_numpy() + _DAY * np.cumsum(spans.diff().to_numpy() < -_DAY / 2)
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
        if stamps.isna().mean() > 0.5:
            stamps = pd.to_datetime(texts, errors="coerce", format="mixed", utc=True)
    return (stamps - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
