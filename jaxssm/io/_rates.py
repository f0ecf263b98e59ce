"""Sampling rates: as stated, and from a column of times."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

TIME = re.compile(
    r"(elapsed[ _]?)?(t|times?|time ?stamps?|date ?time|date|sec|seconds?|ms|zeit|temps|tiempo)"
    r"([ _]*[(\[]?(in )?(?P<unit>s|secs?|seconds?|ms|msec|milliseconds?|[uµμ]s|formatted)[)\]]?)?",
    re.IGNORECASE,
)
_INDEX = re.compile(r"(sample[ _]?)?(index|idx|n|no\.?|number|#|samples?|row|unnamed: 0)", re.I)
_STATED_RATE = re.compile(
    r"\b(?:sampl\w*[ _](?:rate|freq\w*)|sfreq|srate|fs)\b[^\d\n]{0,12}(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_RATE_KEYS = ("sfreq", "fs", "srate", "sampling_rate", "sample_rate")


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
    for key, array in table.attrs.get("arrays", {}).items():
        if key.lower() in _RATE_KEYS and array.size == 1:
            return float(array.item())
    for line in table.attrs["preamble"]:
        if found := _STATED_RATE.search(line):
            return float(found[1].replace(",", ".")) * (1000 if found[2] else 1)
    return None


def is_clock(table: pd.DataFrame, position: int) -> bool:
    """Whether a column tells the time or counts the rows."""
    name, cells = table.columns[position], table.iloc[:, position]
    if TIME.fullmatch(str(name)) or _INDEX.fullmatch(str(name)):
        return True
    if position > 1 or table.shape[1] == 1 or len(cells) < 3:
        return False
    if cells.dtype.kind != "f":
        return position == 0
    steps = np.diff(cells.dropna())
    typical = np.median(steps) if steps.size else 0
    return bool(typical > 0 and steps.min() > 0 and np.mean(abs(steps / typical - 1) < 0.5) > 0.95)


def in_seconds(cells: pd.Series, rate: float | None) -> np.ndarray | None:
    """The column in seconds, or None if its unit is not clear."""
    name = str(cells.name)
    if _INDEX.fullmatch(name) or len(cells) < 2:
        return None
    if cells.dtype.kind != "f":
        with warnings.catch_warnings(action="ignore"):
            stamps = pd.to_datetime(cells.str.replace(",", "."), errors="coerce", format="mixed")
        seconds = (stamps - stamps.iloc[0]).dt.total_seconds().to_numpy()
        return seconds if seconds[-1] > 0 else None
    values, rows = cells.to_numpy(), np.arange(len(cells))
    if (known := np.isfinite(values)).sum() < 2:
        return None
    values = np.where(known, values, make_interp_spline(rows[known], values[known], k=1)(rows))
    step = (values[-1] - values[0]) / (len(values) - 1)
    named = TIME.fullmatch(name)
    unit = (named["unit"] or named[2]).lower() if named else ""
    if not step > 0:
        return None
    if unit in ("ms", "msec") or unit.startswith("milli") or 1e12 < values[0] < 1e13:
        return values / 1e3
    if unit in ("us", "µs", "μs"):
        return values / 1e6
    if unit == "s" or unit.startswith("sec") or step < 0.1:
        return values
    return next((values / k for k in (1, 1e3) if rate and abs(step * rate / k - 1) < 0.1), None)


def on_grid(data: np.ndarray, seconds: np.ndarray, path: Path) -> tuple[np.ndarray, float]:
    """The data with NaN where rows are missing, and the rate that the times give."""
    steps = np.diff(seconds)
    if not np.all(steps >= 0):
        raise ValueError(
            f"In {path}, the time is missing or runs backwards at sample "
            f"{np.argmin(steps >= 0) + 2}. Sort the rows by time, or split the file there."
        )
    typical = np.median(steps)
    counts = np.ones(len(steps), int)
    # Times that are rounded coarsely, or stamped in bursts, cannot show a missing row.
    if typical > 0 and np.mean(abs(steps / typical - 1) < 0.4) > 0.95 and steps.min() > typical / 2:
        typical = steps[steps < 1.5 * typical].mean()
        counts = np.maximum(np.rint(steps / typical), 1).astype(int)
    places = np.concatenate([[0], np.cumsum(counts)])
    if places[-1] > 20 * len(places):
        raise ValueError(
            f"In {path}, the time jumps by {steps.max():g} s after sample {steps.argmax() + 1}. "
            "Split the file there."
        )
    if places[-1] >= len(places):
        filled = np.full((len(data), places[-1] + 1), np.nan)
        filled[:, places] = data
        data = filled
    seconds = seconds - seconds[0]
    period, start = np.polyfit(places, seconds, 1)
    scatter = np.abs(seconds - start - period * places).max()
    slack = max(2 * scatter / seconds[-1], 1e-9)
    rounded = (round(1 / period, digits) for digits in range(10))
    return data, float(next((r for r in rounded if abs(r * period - 1) <= slack), 1 / period))
