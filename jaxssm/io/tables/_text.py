"""From a text file, or a sheet of an Excel workbook, to its lines."""

import codecs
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


def read_lines(path: Path) -> list[str]:
    """The lines, whatever their ends. The last is empty if the file ends with a line end."""
    text = _decode(path).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as CSV, or correct its extension.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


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
                sheets[each.title] = list(each.values)
    except Exception as error:  # The archive, its XML and openpyxl each fail in their own way.
        raise ValueError(
            f"{path} is not a whole Excel workbook, or has a password. Save it again as .xlsx."
        ) from error
    sizes = {name: sum(x is not None for row in rows for x in row) for name, rows in sheets.items()}
    rows = sheets[choose_part(sizes, sheet, "sheet", path)]
    width = max(map(len, rows), default=0)
    return [*("\t".join(map(_as_text, [*row, *[None] * (width - len(row))])) for row in rows), ""]


def _as_text(cell: object) -> str:
    text = "" if cell is None else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
