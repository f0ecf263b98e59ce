"""From a text file, or a sheet of an Excel workbook, to its lines."""

import codecs
import itertools
import re
import warnings
from pathlib import Path

from jaxssm.io._checks import require
from jaxssm.io._names import choose_part
from jaxssm.numerics import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OPENS = re.compile(r'(^|[,;\t| ])"([^"]|"")*$')
_CLOSES = re.compile(r'([^"]|"")*"($|[,;\t| ])')
_TALLEST_CELL = 12  # lines


def read_lines(path: Path) -> list[str]:
    """The lines, whatever their ends. The last is empty if the file ends with a line end."""
    text = _decode(path).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as CSV, or correct its extension.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def joined_cells(lines: list[str]) -> list[str]:
    """A quoted cell of several lines goes on its first. Blanks keep the later lines' numbers."""
    lines = lines.copy()
    odd = [n for n, line in enumerate(lines) if line.count('"') % 2]
    for first, last in itertools.pairwise(odd):
        opens = last - first < _TALLEST_CELL and _OPENS.search(lines[first])
        if opens and _CLOSES.match(lines[last]):
            whole = " ".join(filter(None, lines[first : last + 1]))
            lines[first : last + 1] = [whole, *[""] * (last - first)]
    return lines


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if encoding is None and zeros.count(0) > len(head) / 4:
            encoding = name
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"{path} is not valid {encoding} at byte {error.start}, so it is cut short or "
                "damaged. Copy or export it again."
            ) from error
    # No file says which code page it has. All of them agree on digits, so only names are at stake.
    if b"\0" not in data:
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If a name looks wrong, save the "
            "file as UTF-8."
        )
    return data.decode("cp1252", errors="replace")


def workbook_lines(path: Path, sheet: str | None) -> list[str]:
    """Of the named sheet, or of the one with most cells."""
    openpyxl = require("openpyxl", f"Reading {path.name}")
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book, sheets = openpyxl.load_workbook(file, read_only=True, data_only=True), {}
            for each in book.worksheets:
                each.reset_dimensions()  # Some programs state them wrongly.
                sheets[each.title] = {n: _filled(row) for n, row in enumerate(each.values) if row}
    except MemoryError:
        raise
    except Exception as error:  # The archive, its XML and openpyxl each fail in their own way.
        raise ValueError(
            f"{path} is not a whole Excel workbook, or has a password. Save it again as .xlsx."
        ) from error
    sizes = {name: sum(map(len, rows.values())) for name, rows in sheets.items()}
    rows = {n: row for n, row in sheets[choose_part(sizes, sheet, "sheet", path)].items() if row}
    columns, lines = sorted(set().union(*rows.values())), [""] * (max(rows, default=0) + 2)
    for n, row in rows.items():
        lines[n] = "\t".join([row.get(column, "") for column in columns])
    return lines


def _filled(row: tuple) -> dict[int, str]:
    """A sheet reaches as far as its last formatted cell, which may be a million rows away."""
    cells = ((n, _as_text(cell)) for n, cell in enumerate(row) if cell is not None)
    return {n: text for n, text in itertools.islice(cells, len(row) - row.count(None)) if text}


def _as_text(cell: object) -> str:
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
