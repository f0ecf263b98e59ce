"""NumPy and MATLAB files: finding the signals among their variables."""

import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxssm.io._checks import require
from jaxssm.io._names import choose_part

RATE_NAME = re.compile("sfreq|fs|sr(ate)?|fsample|sampl(e|ing)rate|sampfreq|samplingfreq(uency)?")

_SIGNALS = ("data", "signal", "signals", "eeg", "meg", "trial", "x")
_LABELS = re.compile(
    "(ch|channel)?names|(chan|channel)?labels|label|clab|channels|columns|electrodes"
)
_BESIDE = ("t", "time", "times", "timestamps", "marker", "markers", "trigger", "triggers", "trig")


def read_arrays(path: Path, variable: str | None) -> pd.DataFrame:
    arrays = _from_matlab(path) if path.suffix.lower() == ".mat" else _from_numpy(path)
    numbers = {key: a for key, a in arrays.items() if a.dtype.kind in "iuf"}
    sizes = {key: array.size for key, array in numbers.items() if array.size > 1}
    known = [key for name in _SIGNALS for key in sizes if _plain(key) == name]
    if variable is not None or not known:
        chosen = [key for key, size in sizes.items() if size == max(sizes.values())]
        if variable is not None or any(numbers[key].ndim > 1 for key in chosen):
            chosen = [choose_part(sizes, variable, "variable", path)]
    else:
        rivals = {key: sizes[key] for key in known if _plain(key) == _plain(known[0])}
        chosen = [choose_part(rivals, None, "variable", path)]
    if not chosen or numbers[chosen[0]].ndim > 2:
        shapes = {key: array.shape for key, array in list(arrays.items())[:12]}
        raise ValueError(f"{path} holds {shapes}. Save one real 1-D or 2-D array, as 'data'.")
    array = numbers[chosen[0]]
    if array.ndim == 1 and _plain(chosen[0]) not in _SIGNALS:
        table = pd.DataFrame({key: numbers[key] for key in chosen})
    else:
        array = array.reshape(len(array), -1)
        table = pd.DataFrame(array.T if array.shape[1] > max(len(array), 3) else array)
        for key, names in arrays.items():
            if _LABELS.fullmatch(_plain(key)) and names.shape == (table.shape[1],):
                table.columns = pd.Index(np.char.strip(names.astype(str)).tolist(), dtype=object)
        for key, column in numbers.items():
            if _plain(key) in _BESIDE and column.shape == (len(table),):
                table[key.rpartition(".")[2]] = column
    table = table.astype(float)
    rates = [x for key, x in numbers.items() if RATE_NAME.fullmatch(_plain(key)) and x.size == 1]
    table.attrs["preamble"] = [f"sfreq = {float(rate.item()):.15f}" for rate in rates]
    return table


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
    return arrays
