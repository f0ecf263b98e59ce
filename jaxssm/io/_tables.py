"""The one reader and writer of tables."""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from jaxssm.io._atomic import PathLike, check_readable
from jaxssm.io._layout import SPACES, Layout, find_layout, split
from jaxssm.io._numbers import to_number
from jaxssm.io._text import read_lines

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
ARRAY_SUFFIXES = (".npy", ".npz")

_FORMULA = re.compile(r"\s*[=+\-@\t\r]")
_SIGNAL_KEYS = ("data", "signal", "signals", "eeg", "meg", "x")
_NAME_KEYS = ("ch_names", "channels", "names", "columns")


def read_table(path: PathLike) -> pd.DataFrame:
    """Read CSV, TSV, TXT, .npy or .npz, as people save them.

    Columns of numbers are float64, with NaN in empty cells; the others are text. A column without
    a name is labelled by its position, an integer. `attrs["preamble"]` holds the lines above the
    body; for .npz, `attrs["arrays"]` holds every array by name.
    """
    path = check_readable(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file in it.")
    try:
        return _read_arrays(path) if path.suffix.lower() in ARRAY_SUFFIXES else _read_text(path)
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{path} is not a table ({error}). Export it again as CSV.") from error


def write_table(table: pd.DataFrame, path: Path, float_format: str = "%.9g") -> None:
    """Write CSV or TSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def as_text(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    table = table.apply(lambda cells: cells if cells.dtype.kind in "biuf" else cells.map(as_text))
    sep = "\t" if path.suffix.lower() == ".tsv" else ","
    plain = all(kind == np.float64 for kind in table.dtypes) and table.notna().all(axis=None)
    table.rename(columns=as_text)[: 0 if plain else None].to_csv(
        path, sep=sep, index=False, float_format=float_format, lineterminator="\n"
    )
    if plain:  # NumPy writes numbers four times as fast.
        with path.open("a", newline="\n") as file:
            np.savetxt(file, table.to_numpy(), float_format, sep)


def _read_text(path: Path) -> pd.DataFrame:
    lines = read_lines(path)
    layout = find_layout(lines, str(path))
    header = layout.header or []
    body = [i for i in layout.body if not header or lines[i] not in layout.preamble]
    cells = _parse(lines, body, layout, path)
    if len(header) == layout.width - 1 and cells.iloc[:, -1].notna().any():
        header = ["", *header]  # R leaves the column of row names out of the header.
    names = [_unescape(name.strip()) for name in header] + [""] * layout.width
    columns = {
        n: _convert(cells[n], layout.point, body, path)
        for n in range(layout.width)
        if names[n] or cells[n].notna().any()
    }
    table = pd.DataFrame(columns)
    table.columns = pd.Index([names[n] or place for place, n in enumerate(columns)], dtype=object)
    table.attrs["preamble"] = layout.preamble
    return table


def _unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text


def _parse(lines: list[str], body: list[int], layout: Layout, path: Path) -> pd.DataFrame:
    delimiter, width = layout.delimiter, layout.width
    rows = [lines[i] for i in body]
    if len(rows) > 1 and body[-1] == len(lines) - 1:
        found, usual = (len(split(row, delimiter)) for row in (rows[-1], rows[-2]))
        if found < usual:
            raise ValueError(
                f"{path} is cut short: its last line has {found} of {usual} values. "
                "Copy the file again, or delete that line."
            )
    for n, row in enumerate(rows):
        count = len(row.split()) if delimiter == SPACES else row.count(delimiter) + 1
        if count == width or (count < width and delimiter != SPACES):
            continue
        cells = split(row, delimiter)
        if any(cell.strip() for cell in cells[width:]) or (delimiter == SPACES and count < width):
            raise ValueError(
                f"Line {body[n] + 1} of {path} has {len(cells)} values where {width} are expected. "
                "Mend or delete that line."
            )
        if len(cells) > width:
            rows[n] = row.rstrip(f"{delimiter} ")
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        return pd.read_csv(
            io.BytesIO("\n".join(rows).encode() + b"\n"),
            sep={SPACES: r"\s+", "\0": "\x1f"}.get(delimiter, delimiter),
            names=range(width),
            decimal=layout.point,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
        )


def _convert(cells: pd.Series, point: str, body: list[int], path: Path) -> pd.Series:
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    values = [cell if type(cell) is float else to_number(str(cell), point) for cell in cells]
    words = [n for n, value in enumerate(values) if value is None]
    numbers = pd.Series(values, dtype=float)
    if not words:
        return numbers
    if numbers.notna().sum() > 2 * len(words):
        raise ValueError(
            f"Line {body[words[0]] + 1} of {path} has {cells[words[0]]!r} in a column of numbers. "
            "Mend the value, or leave the cell empty."
        )
    return cells.fillna("").astype(str).str.strip().map(_unescape)


def _read_arrays(path: Path) -> pd.DataFrame:
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            arrays = {"data": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is cut short, or holds more than plain arrays. Save it again with NumPy."
        ) from error
    by_key = {key.lower(): array for key, array in arrays.items()}
    long = [key for key, a in by_key.items() if a.dtype.kind in "iuf" and a.ndim and a.size > 1]
    chosen = [key for key in _SIGNAL_KEYS if key in long][:1]
    longest = max((by_key[key].size for key in long), default=0)
    chosen = chosen or [key for key in long if by_key[key].size == longest]
    if not chosen or any(by_key[key].ndim > (2 if len(chosen) == 1 else 1) for key in chosen):
        shapes = {key: array.shape for key, array in arrays.items()}
        raise ValueError(f"{path} holds {shapes}. Save one real 1-D or 2-D array, as 'data'.")
    array = by_key[chosen[0]]
    if array.ndim == 1 and chosen[0] not in _SIGNAL_KEYS:
        table = pd.DataFrame({key: arrays[key] for key in arrays if key.lower() in chosen})
    else:
        array = array.reshape(len(array), -1)
        table = pd.DataFrame(array.T if array.shape[1] > max(len(array), 3) else array)
        for names in (by_key[key] for key in _NAME_KEYS if key in by_key):
            if names.shape == (table.shape[1],):
                table.columns = pd.Index(names.astype(str).tolist(), dtype=object)
    table = table.astype(float)
    table.attrs = {"preamble": [], "arrays": _Shared(arrays)}
    return table


class _Shared(dict):
    """pandas copies and compares `attrs` at each operation, which arrays would not survive."""

    def __deepcopy__(self, memo: dict) -> "_Shared":
        return self

    def __eq__(self, other: object) -> bool:
        return self is other
