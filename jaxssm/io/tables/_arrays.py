"""NumPy and MATLAB files: finding the signals among their variables."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxssm.io._checks import holds_epochs, require
from jaxssm.io._names import choose_part
from jaxssm.numerics import warn

RATE_NAME = re.compile("sfreq|fs|sr(ate)?|fsample|sampl(e|ing)rate|sampfreq|samplingfreq(uency)?")

_SIGNALS = ("data", "signal", "signals", "eeg", "meg", "trial", "x")
_LABELS = re.compile(
    "(ch|chan|channel|elec|electrode)?(names?|labels?)|clab|channels|columns|electrodes"
)
_NOT_LABELS = re.compile("class|cond|event|unit|type|mark|stim|subj|bad|ref|file|comment|status")
_ELECTRODE = re.compile(r"[A-Za-z]{1,3} ?(\d{1,3}|[zZ])")
_UNITS = re.compile("(ch|chan|channel)?units?")
_BESIDE = ("t", "time", "times", "timestamps", "marker", "markers", "trigger", "triggers", "trig")


def read_arrays(path: Path, variable: str | None) -> pd.DataFrame:
    arrays = _from_matlab(path) if path.suffix.lower() == ".mat" else _from_numpy(path)
    chosen = _signals(arrays, variable, path)
    # A struct may hold older copies of its names and rate, further in. The nearest ones count.
    home = chosen[0].rpartition(".")[0]
    keys = sorted(arrays, key=lambda key: (key.rpartition(".")[0] != home, key.count(".")))
    numbers = {key: arrays[key] for key in keys if arrays[key].dtype.kind in "iuf"}
    if numbers[chosen[0]].ndim == 1 and _plain(chosen[0]) not in _SIGNALS:
        table = pd.DataFrame({key: numbers[key] for key in chosen}, dtype=float)
    else:
        texts = {key: words for key in keys if (words := _words(arrays[key]))}
        table = _table(chosen[0], numbers, texts, path)
    rates = [x for key, x in numbers.items() if RATE_NAME.fullmatch(_plain(key)) and x.size == 1]
    table.attrs["preamble"] = [f"sfreq = {float(rate.item()):.15f}" for rate in rates]
    return table


def _signals(arrays: dict[str, np.ndarray], variable: str | None, path: Path) -> list[str]:
    """One array, or several vectors of one length."""
    sizes = {key: a.size for key, a in arrays.items() if a.dtype.kind in "iuf" and a.size > 1}
    known = [key for name in _SIGNALS for key in sizes if _plain(key) == name]
    trials = [key for key, a in arrays.items() if _plain(key) == "trial" and a.dtype == object]
    if trials and variable is None and not any(_plain(key) in _SIGNALS[:-1] for key in known):
        raise holds_epochs(path)
    if variable is not None or not known:
        chosen = [key for key, size in sizes.items() if size == max(sizes.values())]
        if variable is not None or any(arrays[key].ndim > 1 for key in chosen):
            chosen = [choose_part(sizes, variable, "variable", path)]
    else:
        rivals = {key: sizes[key] for key in known if _plain(key) == _plain(known[0])}
        chosen = [choose_part(rivals, None, "variable", path)]
    if not chosen or arrays[chosen[0]].ndim > 2:
        shapes = {key: array.shape for key, array in list(arrays.items())[:12]}
        raise ValueError(f"{path} holds {shapes}. Save one real 1-D or 2-D array, as 'data'.")
    return chosen


def _table(
    chosen: str, numbers: dict[str, np.ndarray], texts: dict[str, list[str]], path: Path
) -> pd.DataFrame:
    array = numbers[chosen].reshape(len(numbers[chosen]), -1)
    beside = {key: x for key, x in numbers.items() if _plain(key) in _BESIDE and x.ndim == 1}
    lists = [key for key, words in texts.items() if _may_name(key, words, array.shape)]
    sure = [key for key in lists if _LABELS.fullmatch(_plain(key))]
    sure = [key for key in sure + lists if any(map(_ELECTRODE.fullmatch, texts[key]))] + sure
    # What tells the axes apart, surest first: the names, the times, a toolbox's habit, the lengths.
    rows, columns = array.shape
    clues = [len(texts[key]) == rows for key in sure if rows != columns]
    clocks = [len(x) for key, x in beside.items() if _plain(key).startswith("time")]
    clues += [count == columns for count in clocks if count in array.shape and rows != columns]
    habit = _plain(chosen) == "trial" or "nbchan" in map(_plain, numbers)
    clues += [True] * (habit and columns > 1) + [columns > max(rows, 3)]
    table = pd.DataFrame(array.T if clues[0] else array, dtype=float)
    if named := next((key for key in sure + lists if len(texts[key]) == table.shape[1]), None):
        table.columns = pd.Index(texts[named], dtype=object)
        if named not in sure:
            warn(f"{path.name}: took the channels' names from {named!r}, which has as many words.")
    units = next((words for key, words in texts.items() if _UNITS.fullmatch(_plain(key))), [])
    if len(units) in (1, table.shape[1]):
        table.attrs["units"] = dict(enumerate(units * (table.shape[1] // len(units))))
    for key, column in beside.items():
        if len(column) == len(table) and key.rpartition(".")[2] not in table:
            table[key.rpartition(".")[2]] = column.astype(float)
    return table


def _words(array: np.ndarray) -> list[str]:
    """Those of a list of texts, or of one text with commas. Anything else has none."""
    if array.dtype.kind not in "USO" or not all(isinstance(x, str | bytes) for x in array.flat):
        return []
    texts = array.astype(str).ravel().tolist()
    return [text.strip() for text in (texts[0].split(",") if len(texts) == 1 else texts)]


def _may_name(key: str, words: list[str], shape: tuple[int, ...]) -> bool:
    if _LABELS.fullmatch(_plain(key)):
        return len(words) in shape and 2 * len(set(words)) > len(words)
    distinct = 1 < len(set(words)) == len(words)
    return len(words) in shape and distinct and not _NOT_LABELS.search(key.lower())


def _plain(key: str) -> str:
    return key.rpartition(".")[2].lower().replace("_", "")


def _from_numpy(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            return {"data": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is cut short, or holds more than plain arrays. Save it again with NumPy."
        ) from error


def _from_matlab(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        hdf5 = file.read(10) == b"MATLAB 7.3"
    reader = require("pymatreader", f"Reading {path.name}, of MATLAB 7.3,") if hdf5 else None
    try:
        content = reader.read_mat(path) if reader else scipy.io.loadmat(path, simplify_cells=True)
    except MemoryError:
        raise
    except Exception as error:  # Both readers fail in many ways.
        raise ValueError(f"{path} is not a whole MATLAB file. Save it again.") from error
    return _flattened({key: value for key, value in content.items() if not key.startswith("__")})


def _flattened(struct: dict[str, Any], prefix: str = "") -> dict[str, np.ndarray]:
    """Fields go by dotted names. An array of structs gives an array for each field."""
    arrays: dict[str, np.ndarray] = {}
    for key, value in struct.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {field: [each.get(field) for each in value] for field in value[0]}
        if isinstance(value, dict):
            arrays |= _flattened(value, f"{prefix}{key}.")
        elif not isinstance(value, list) or all(map(np.isscalar, value)):
            arrays[prefix + key] = np.asarray(value)
        else:
            arrays[prefix + key] = np.full(len(value), None)
    return arrays
