"""The one reader of tables."""

import csv
import io
import re
import warnings
from pathlib import Path

import pandas as pd

from jaxssm.io._atomic import PathLike, check_readable
from jaxssm.io.tables._arrays import read_arrays
from jaxssm.io.tables._layout import SPACES, Layout, even_rows, find_layout, is_time_name
from jaxssm.io.tables._numbers import to_number
from jaxssm.io.tables._text import joined_cells, read_lines, workbook_lines
from jaxssm.io.tables._write import unescape

_MARKERS = re.compile("mark|event|trig|label|annot|comment|stim", re.IGNORECASE)
_ARRAYS = (".npy", ".npz", ".mat")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", *_ARRAYS)


def read_table(path: PathLike, part: str | None = None, ragged: bool = False) -> pd.DataFrame:
    """Read text, a workbook or a file of arrays, as people and devices save them.

    Columns of numbers are float64, with NaN in empty cells; the others are text. A column without
    a name is labelled by its position, an integer. `attrs["preamble"]` holds the lines above the
    body, and `attrs["units"]` any units that stand apart from the names, by position.

    Args:
        path: the file.
        part: a workbook's sheet, or the variable in a file of arrays.
        ragged: whether to allow what devices log: cells past the header's, and rows of events.
    """
    path = check_readable(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the path of a file in it.")
    if (suffix := path.suffix.lower()) in _ARRAYS:
        return read_arrays(path, part)
    lines = workbook_lines(path, part) if suffix == ".xlsx" else joined_cells(read_lines(path))
    try:
        return _from_lines(lines, path, ragged)
    except (csv.Error, pd.errors.ParserError) as error:
        raise ValueError(f"{path} is not a table ({error}). Export it again as CSV.") from error


def _from_lines(lines: list[str], path: Path, ragged: bool) -> pd.DataFrame:
    layout = find_layout(lines, str(path))
    header, above = layout.header or [], set(layout.preamble)
    body = [i for i in layout.body if not header or lines[i] not in above]
    rows, width = even_rows(lines, body, layout, path, ragged)
    cells = _parse(rows, width, layout)
    if len(header) == layout.width - 1 and _has_row_names(cells[0], cells[len(header)], header):
        header = ["", *header]
    names = [unescape(name.strip()) for name in header] + [""] * width
    columns = {
        n: _convert(cells[n], layout.point, body, path, ragged and _may_mix(names[n], cells[n]))
        for n in range(width)
        if names[n] or cells[n].notna().any()
    }
    table = pd.DataFrame(columns)
    table.columns = pd.Index([names[n] or place for place, n in enumerate(columns)], dtype=object)
    table.attrs["preamble"] = layout.preamble
    table.attrs["units"] = {place: layout.units.get(n, "") for place, n in enumerate(columns)}
    return table


def _has_row_names(first: pd.Series, last: pd.Series, header: list[str]) -> bool:
    """R leaves the first column out of the header, where a device leaves out its markers."""
    if first.dtype.kind not in "iu":
        return first.dtype.kind != "f" and not is_time_name(header[0]) and last.notna().all()
    return first.is_unique and last.notna().all() and (last != 0).mean() > 0.5


def _may_mix(name: str, cells: pd.Series) -> bool:
    """A column of markers may hold both words and numbers."""
    return bool(_MARKERS.search(name)) or (not name and cells.isna().mean() > 0.5)


def _parse(rows: list[str], width: int, layout: Layout) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        return pd.read_csv(
            io.BytesIO("\n".join(rows).encode() + b"\n"),
            sep={SPACES: r"\s+", "\0": "\x1f"}.get(layout.delimiter, layout.delimiter),
            names=range(width),
            decimal=layout.point,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
        )


def _convert(cells: pd.Series, point: str, body: list[int], path: Path, lenient: bool) -> pd.Series:
    if cells.dtype.kind in "iuf":
        return cells.astype(float)
    values = [cell if type(cell) is float else to_number(str(cell), point) for cell in cells]
    words = [n for n, value in enumerate(values) if value is None]
    numbers = pd.Series(values, dtype=float)
    if not words:
        return numbers
    if numbers.notna().sum() > 2 * len(words) and not lenient:
        raise ValueError(
            f"Line {body[words[0]] + 1} of {path} has {cells[words[0]]!r} in a column of numbers. "
            "Mend the value, or leave the cell empty."
        )
    return cells.fillna("").astype(str).str.strip().map(unescape)
