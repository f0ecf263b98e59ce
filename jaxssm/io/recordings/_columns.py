"""The role of each column of a table: by its name, and where that says nothing, by its values."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from jaxssm.io._names import bare_name, some
from jaxssm.io.recordings._kinds import role_by_name
from jaxssm.io.recordings._timing import names_the_rate, wall_clock_unit
from jaxssm.io.tables import is_missing, is_number
from jaxssm.numerics import warn

_NUMBERED = re.compile(r"(ch(an(nel)?)?|eeg|exg|e|v|x|signal|electrode)?[ _.#-]*\d*", re.I)
_FEWEST_ROWS = 32  # In fewer, values prove little.
_SLOW = 0.25  # the share of rows in which a column changes, against the liveliest column's
_SMALL = 20  # how many times smaller than the EEG's numbers those of an accelerometer are
_FAR = 20  # how many times further from zero than every electrode another signal may rest
_RAILED = 1000  # A dead electrode of an amplifier rests further from zero than this.


def roles_of(table: pd.DataFrame, path: Path, given: dict[int, str]) -> list[str]:
    """With a warning of those that are only guessed."""
    names = [name if isinstance(name, str) else "" for name in table]
    columns = [table.iloc[:, n] for n in range(len(names))]
    named = [given.get(n) or _by_name(name) for n, name in enumerate(names)]
    numeric = [cells.dtype.kind == "f" for cells in columns]
    pace = [_changes(cells.to_numpy()) if cells.dtype.kind == "f" else 0 for cells in columns]
    fastest = max((pace[n] for n, role in enumerate(named) if role in (None, "eeg")), default=0)
    roles = []
    for n, (cells, role) in enumerate(zip(columns, named, strict=True)):
        if not numeric[n]:
            role = role if role in ("stim", "time", "skip") else _of_text(cells, n, path)
        elif role is None and len(names) > 1:
            role = _of_numbers(cells.to_numpy(), n, pace[n] < _SLOW * fastest)
        elif role == "stim" and n not in given and pace[n] > 0.5:
            # With many values it is a stimulus's waveform, or a time of day.
            role = "other" if cells.nunique() > len(cells) / 4 else role
        roles.append(role or "eeg")
    unknown = [n for n, role in enumerate(named) if role is None and numeric[n]]
    if any(
        not name.startswith(bare_name(name)) and named[n] == "eeg" for n, name in enumerate(names)
    ):
        for n in unknown:  # The device marks its EEG, so the rest are not.
            roles[n] = "other" if roles[n] == "eeg" else roles[n]
    elif numbered := [n for n in unknown if _NUMBERED.fullmatch(bare_name(names[n]))]:
        _settle_numbered(roles, {n: columns[n].dropna().to_numpy() for n in numbered}, names)
    for n in unknown:  # It may be a dead sensor, whose name a saved model still expects.
        roles[n] = "slow" if roles[n] == "constant" and names[n] else roles[n]
    if electrodes := [columns[n] for n, role in enumerate(named) if role == "eeg" and numeric[n]]:
        doubts = [n for n in unknown if roles[n] == "eeg"]
        doubts = [n for n in doubts if not _NUMBERED.fullmatch(bare_name(names[n]))]
        others = [n for n in doubts if _is_unlike(columns[n], electrodes)]
        roles = ["other" if n in others else role for n, role in enumerate(roles)]
        if unlike := [names[n] for n in others]:
            warn(
                f"{path.name}: {some(unlike)} were not taken as EEG, since their values are unlike "
                "the electrodes'. To change that, use --types NAME=eeg (types= in Python)."
            )
        if rest := [names[n] for n in doubts if n not in others]:
            warn(
                f"{path.name}: {some(rest)} may not be EEG, but nothing shows what else. To change "
                "that, use --types NAME=misc (types= in Python)."
            )
    return roles


def _is_unlike(cells: pd.Series, electrodes: list[pd.Series]) -> bool:
    """Whether its level or its steps are far from those of every known electrode."""
    heads = [each.iloc[:10_000] for each in (cells, *electrodes)]
    level, *levels = (each.abs().median() for each in heads)
    step, *steps = (each.diff().abs().median() for each in heads)
    return level > _FAR * max(levels) > 0 or _SMALL * step < min(steps)


def _by_name(name: str) -> str | None:
    return "skip" if names_the_rate(name) else role_by_name(name)


def _changes(values: np.ndarray) -> float:
    """The share of rows that bring a new value."""
    return np.count_nonzero(np.diff(values[np.isfinite(values)])) / max(len(values) - 1, 1)


def _of_numbers(values: np.ndarray, position: int, slow: bool) -> str | None:
    known = values[np.isfinite(values)]
    if len(known) < 3:
        return "stim" if 0 < len(known) < len(values) / 2 else None if len(known) else "constant"
    steps, whole = np.diff(known), np.all(known == np.rint(known))
    typical, long = np.median(steps), len(values) >= _FEWEST_ROWS
    if wall_clock_unit(known) and np.mean(steps >= 0) > 0.9:
        return "time"
    if position < 2 and typical > 0 and np.mean(abs(steps / typical - 1) < 0.5) > 0.95:
        return "time" if steps.min() > 0 or not whole else "counter"
    if not long:
        return None
    if not np.ptp(known):
        return "stim" if len(known) < len(values) / 20 and whole else "constant"
    rising = np.mean(steps >= 0) > 0.95 and np.mean(steps > 0) > 0.02
    if rising and whole and np.mean(np.isin(steps, (0, 1, 2))) > 0.9 and np.mean(steps > 0) > 0.4:
        return "counter"
    if rising and position == 0 and np.corrcoef(known, np.arange(len(known)))[0, 1] > 0.8:
        return "time"
    if not slow:
        return None
    resting = np.mean(np.nan_to_num(values) == 0)
    few = len(np.unique(known)) <= 16 and _changes(values) < 0.02
    return "stim" if whole and (resting > 0.95 or (few and resting > 0.05)) else "slow"


def _settle_numbered(roles: list[str], values: dict[int, np.ndarray], names: list[str]) -> None:
    """Columns without a telling name: a dead electrode is still one, and an accelerometer not."""
    lively = [n for n in values if roles[n] == "eeg"]
    logged = "counter" in roles and lively and not any(names[n] for n in values)
    if logged:  # A device's log has its EEG first.
        sizes = {n: np.abs(values[n]).max() for n in lively}
        for n in lively[1:]:
            if _SMALL * sizes[n] < np.median([sizes[k] for k in lively[:4]]):
                roles[n] = "motion"
        lively = [n for n in lively if roles[n] == "eeg"]
    for n, known in values.items():
        dead = roles[n] in ("constant", "slow") and len(known)
        inside = n < max(lively, default=n + 1)
        railed = dead and abs(np.median(known)) > _RAILED and n and roles[n - 1] == "eeg"
        if dead and (inside or railed or (roles[n] == "constant" and not logged)):
            roles[n] = "eeg"


def _of_text(cells: pd.Series, position: int, path: Path) -> str:
    """A column of text is passed over, so it must not be a channel with numbers oddly spelt."""
    filled = [cell for cell in cells.iloc[:1000] if not is_missing(cell)]
    words = [cell for cell in filled if not is_number(cell)]
    sparse = np.mean(cells == "") > 0.5
    spelt = any(re.fullmatch(r"\([\d.,]+\)|[\d.,]+-|-?[\d.,]+ ?[uµμmn]?V", word) for word in words)
    if words and (spelt or len(words) < 0.8 * len(filled)) and not sparse:
        raise ValueError(
            f"In {path}, the column {cells.name!r} has numbers, but also {words[0]!r}. "
            "Save it as plain numbers, or delete it."
        )
    if not sparse and filled and (position == 0 or re.search(r"\d:\d\d:\d\d", filled[0])):
        return "time" if re.search(r"\d:\d\d", filled[0]) else "text"
    changes = np.mean(cells.to_numpy()[1:] != cells.to_numpy()[:-1])
    return "stim" if changes and (sparse or changes < 0.2) else "text"


def name_openbci(table: pd.DataFrame, rate: float | None) -> pd.DataFrame:
    """OpenBCI's older files name no column, and the oldest do not count their channels."""
    preamble = " ".join(table.attrs["preamble"])
    if "OpenBCI" not in preamble or any(str(name).startswith("EXG Channel") for name in table):
        return table
    columns = [table.iloc[:, n] for n in range(1, table.shape[1])]
    room = sum(x.dtype.kind == "f" and not wall_clock_unit(x.dropna().to_numpy()) for x in columns)
    if stated := re.search(r"channels\s*=\s*(\d+)", preamble):
        count = min(int(stated[1]), room)
    else:  # Only the Ganglion, which has four, runs at 200 Hz.
        count = max((n for n in (4, 8, 16) if n <= room and (n == 4 or rate != 200)), default=room)
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(count))]
    return table.set_axis(pd.Index([*names, *table.columns[len(names) :]], dtype=object), axis=1)
