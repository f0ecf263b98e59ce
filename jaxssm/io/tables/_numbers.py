"""Numbers as people spell them."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "?", "."])

_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "’": "'"})
_SPACED = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+([.,]\d*)?")
_GROUPED = r"[1-9]\d{{0,2}}(?:\{group}\d{{3}})+"
_SPELLINGS = {
    point: re.compile(
        rf"[+-]?(?:(?:\d+|{_GROUPED.format(group=group)})(?:\{point}\d*)?|\{point}\d+)"
        r"(?:[eE][+-]?\d+)?|[+-]?[iI]nf(?:inity)?"
    )
    for point, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """The cell without padding, a spreadsheet's text marks, or spaces between thousands."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    cell = cell.translate(_PLAIN).strip().lstrip("'")
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return re.sub("[ ']", "", cell) if _SPACED.fullmatch(cell) else cell


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(tidy(cell)) for spelling in _SPELLINGS.values())


def to_number(cell: str, point: str) -> float | None:
    """The value, NaN if it is missing, or None if it is no number with this decimal mark."""
    cell = tidy(cell)
    if _SPELLINGS[point].fullmatch(cell):
        return float(cell.replace("," if point == "." else ".", "").replace(",", "."))
    return float("nan") if cell.lower() in MISSING else None


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that the cells prove, if any; otherwise a cell with two readings, such as 1,234."""
    doubtful = None
    votes = {".": 0, ",": 0}
    for cell in map(tidy, cells):
        fits = [point for point, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]
        if len(fits) == 1:
            votes[fits[0]] += 1
        elif fits and "," in cell:
            doubtful = cell
    return (max(votes, key=votes.__getitem__), None) if any(votes.values()) else (None, doubtful)
