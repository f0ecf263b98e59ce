"""A study from region series and a table of events, as BIDS keeps them."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxssm.dcm import DCMStudy
from jaxssm.io import read_table, to_number
from jaxssm.numerics import warn

Table: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_BINS = 16  # in a scan
_COLUMNS = ("onset", "duration", "trial_type")
_WEIGHTS = re.compile("modulat|amplitude|weight|pmod")


def dcm_from_events(
    series: Table | ArrayLike,
    events: Table,
    tr: float,
    connections: str | Sequence[str],
    *,
    confounds: Table | ArrayLike | None = None,
    high_pass: float | None = 128.0,
    delays: ArrayLike | None = None,
    center: bool = False,
    name: str | None = None,
) -> DCMStudy:
    """A study whose inputs are 1 during the events of a trial type, and 0 between them.

    Args:
        series: a column for each region, named by it. An array's are R1, R2 and so on.
        events: with `onset` and `duration` in seconds from the first scan, and `trial_type`. As
            in SPM, each lasts a sixteenth of a scan longer, and if no event of a type lasts any
            time they are impulses of unit area. A missing duration is taken as 0.
        tr: the seconds from one scan to the next.
        connections: such as ["Photic -> V1", "V1 -> V5", "Motion: V1 -> V5"], for a drive, a
            coupling and its modulation. Columns and trial types that none names are left out,
            with a warning.
        confounds: regressors of no interest, beside a constant and the drift.
        high_pass: drift with a longer period than this, in seconds, is a confound.
        delays: the seconds into a scan at which each region is read. Default: tr / 2.
        center: whether each input loses its mean.
        name: the study's. Default: that of the series' file.

    Returns:
        The study, for `fit_dcm` or `cluster_dcm`.

    Raises:
        ValueError: if `tr` or `high_pass` is out of range, a connection names what is not there, or
            the events or confounds do not match the scans.
    """
    name = name or (Path(series).stem if isinstance(series, str | os.PathLike) else "")
    who = name or "the study"
    if not 0 < tr <= 30:
        raise ValueError(f"In {who}, tr is {tr}. Give the seconds between scans, not milliseconds.")
    if high_pass is not None and not high_pass > 4 * tr:
        raise ValueError(f"high_pass must be a period of over {4 * tr:g} s, got {high_pass}.")
    frame, table = _columns(series), _events(events, who)
    kinds = sorted(set(table["trial_type"]))
    masks, regions, inputs = _masks(connections, list(frame.columns), kinds, who)
    if spare := [each for each in (*frame.columns, *kinds) if each not in (*regions, *inputs)]:
        warn(f"In {who}, no connection names {spare}; they are left out.")
    y = _numbers(frame[regions], "series", who)
    if not len(y):
        raise ValueError(f"In {who}, the series has no scans. Export it again.")
    table = table[table["trial_type"].isin(inputs)]
    table = _checked_times(table, len(y) * tr, who)
    u = [_boxcars(table[table["trial_type"] == kind], len(y), tr) for kind in inputs]
    columns = [_drift(len(y), tr, high_pass)]
    if confounds is not None:
        columns.append(_numbers(_columns(confounds), "confounds", who))
        if len(columns[1]) != len(y):
            raise ValueError(
                f"In {who}, the confounds have {len(columns[1])} rows for {len(y)} scans. Give one "
                "for each."
            )
    return DCMStudy(
        y,
        np.column_stack(u),
        tr,
        **masks,  # type: ignore[arg-type]
        confounds=np.hstack(columns),
        delays=delays,  # type: ignore[arg-type]
        regions=regions,
        inputs=inputs,
        name=name,
        center=center,
    )


def _masks(
    connections: str | Sequence[str], regions: Sequence[str], conditions: Sequence[str], who: str
) -> tuple[dict[str, np.ndarray], list[str], list[str]]:
    """The masks a, b and c, and the regions and conditions that they use."""
    if isinstance(connections, str):
        connections = re.split("[,;\n]", connections)
    count = len(regions)
    a, b = np.zeros((count, count), bool), np.zeros((count, count, len(conditions)), bool)
    c = np.zeros((count, len(conditions)), bool)
    # Names may hold any character, so text is looked up and not parsed.
    known: dict[str, list] = {}
    for (i, target), (j, source) in itertools.product(enumerate(regions), repeat=2):
        known[_key(f"{source}->{target}")] = [(a, (i, j))]
        for k, condition in enumerate(conditions):
            known[_key(f"{condition}:{source}->{target}")] = [(a, (i, j)), (b, (i, j, k))]
            known[_key(f"{condition}->{target}")] = [(c, (i, k))]
    if both := set(regions) & set(conditions):
        raise ValueError(f"In {who}, {min(both)!r} is a region and a trial type. Rename one.")
    for text in filter(str.strip, connections):
        if _key(text) not in known:
            raise ValueError(
                f"In {who}, cannot read the connection {text.strip()!r}. Write 'REGION -> "
                "REGION', 'TYPE -> REGION' or 'TYPE: REGION -> REGION', with regions from "
                f"{list(regions)} and trial types from {list(conditions)}."
            )
        for mask, place in known[_key(text)]:
            mask[place] = True
    if not c.any():
        raise ValueError(f"In {who}, nothing drives a region. Add a 'TYPE -> REGION'.")
    nodes = np.flatnonzero(a.any(axis=0) | a.any(axis=1) | c.any(axis=1)).tolist()
    used = np.flatnonzero(b.any(axis=(0, 1)) | c.any(axis=0)).tolist()
    a, b, c = a[np.ix_(nodes, nodes)], b[np.ix_(nodes, nodes, used)], c[np.ix_(nodes, used)]
    return {"a": a, "b": b, "c": c}, [regions[n] for n in nodes], [conditions[k] for k in used]


def _key(text: str) -> str:
    return re.sub(r"\s*(->|:)\s*", r"\1", text.replace("→", "->").strip())


def _read(given: Table | ArrayLike) -> pd.DataFrame:
    return read_table(given) if isinstance(given, str | os.PathLike) else pd.DataFrame(given)


def _columns(given: Table | ArrayLike) -> pd.DataFrame:
    table = _read(given)
    named = [isinstance(column, str) for column in table.columns]
    if any(named):  # Beside named columns, an unnamed one is an index.
        return table.loc[:, named]
    return table.set_axis([f"R{n + 1}" for n in range(len(named))], axis=1)


def _numbers(table: pd.DataFrame, role: str, who: str) -> np.ndarray:
    if len(text := table.select_dtypes(exclude=["number", "bool"]).columns):
        raise ValueError(f"In {who}, column {text[0]!r} of the {role} is not numbers. Mend it.")
    return table.to_numpy(float)


def _events(given: Table, who: str) -> pd.DataFrame:
    table = _read(given).rename(columns=lambda name: "_".join(str(name).lower().split()))
    if any(list(table.columns).count(column) != 1 for column in _COLUMNS):
        raise ValueError(
            f"In {who}, the events have the columns {list(table.columns)}. They need one each of "
            "onset, duration and trial_type."
        )
    if unused := [column for column in table.columns if _WEIGHTS.search(column)]:
        warn(f"In {who}, the events' column {unused[0]!r} is not used: every event has height 1.")
    times = {column: table[column].map(_seconds).astype(float) for column in _COLUMNS[:2]}
    kinds = [f"{k:.15g}" if isinstance(k, float) else str(k).strip() for k in table["trial_type"]]
    return pd.DataFrame(times).assign(trial_type=kinds).reset_index(drop=True)


def _seconds(cell: object) -> float:
    """NaN if it is missing, and infinite if it is no number."""
    number = np.nan if pd.isna(cell) else to_number(str(cell), ".")
    return np.inf if number is None else number


def _checked_times(table: pd.DataFrame, scanned: float, who: str) -> pd.DataFrame:
    if unknown := table["duration"].isna().sum():
        warn(f"In {who}, {unknown} of {len(table)} events have no duration. It is taken as 0.")
    table = table.fillna({"duration": 0})
    onsets, durations = table["onset"], table["duration"]
    wrong = ~(np.isfinite(onsets + durations) & (durations >= 0))
    if wrong.any():
        raise ValueError(
            f"In {who}, event {wrong.idxmax() + 1} has no onset, or no duration of 0 or more. "
            "Mend or delete it."
        )
    outside = (onsets >= scanned) | (onsets + durations < 0)
    problem = (
        f"In {who}, {outside.sum()} of {len(table)} events lie outside the {scanned:g} s scanned"
    )
    if outside.mean() > 0.25:
        raise ValueError(f"{problem}. Give onsets in seconds from the first scan, and check tr.")
    if outside.any():
        warn(f"{problem}, and are left out.")
    return table


def _boxcars(events: pd.DataFrame, scans: int, tr: float) -> np.ndarray:
    """As SPM's spm_get_ons makes them."""
    u, width = np.zeros(scans * _BINS), tr / _BINS
    times = events[["onset", "duration"]].to_numpy() / width
    for start, length in np.trunc(times + np.copysign(0.5, times)).astype(int):
        u[max(start, 0) : max(start + length + 1, 0)] += 1
    return u if times[:, 1].any() else u / width


def _drift(scans: int, tr: float, period: float | None) -> np.ndarray:
    """A constant, and the cosines that are slower than the period."""
    orders = np.arange(1 + (int(2 * scans * tr / period) if period else 0))
    cosines = np.cos(np.pi * np.outer(np.arange(scans) + 0.5, orders) / scans)
    return cosines / np.linalg.norm(cosines, axis=0)
