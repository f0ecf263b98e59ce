"""A sheet of an Excel workbook, as the lines of a text table."""

import warnings
from pathlib import Path

from jaxssm.io._names import choose_part
from jaxssm.io._optional import require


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
    sizes = {
        name: sum(cell is not None for row in rows for cell in row) for name, rows in sheets.items()
    }
    rows = sheets[choose_part(sizes, sheet, "sheet", path)]
    width = max(map(len, rows), default=0)
    return [*("\t".join(map(_as_text, [*row, *[None] * (width - len(row))])) for row in rows), ""]


def _as_text(cell: object) -> str:
    text = "" if cell is None else " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
