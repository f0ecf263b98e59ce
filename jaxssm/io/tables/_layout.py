"""Working out how a text table is laid out: its delimiter, header, body and decimal mark.

A row with more or fewer cells than the rest is a device's habit, or damage.
"""

import csv
import re
import statistics
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxssm.io.tables._numbers import decimal_mark, is_missing, is_number, to_number

SPACES = " "

_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)')
_BLANK = re.compile(r'[\s,;|"]*')
_UNITS = re.compile(r"[(\[]?([munµμf]?[VTs]|sec|seconds|(micro|milli)?volts?|a\.?u\.?)[)\]]?")
_TIME = re.compile(r"(date ?)?time[ _]?(stamps?)?|t", re.IGNORECASE)
_LABELS = re.compile(r"\blabels:([^,]+)")
_SAMPLE = 400
_REGULAR_SHARE = 0.01  # Extra values in so many rows are a slow sensor's.


class Layout(NamedTuple):
    delimiter: str
    point: str
    header: list[str] | None
    width: int
    body: list[int]  # indices of lines
    preamble: list[str]
    units: dict[int, str]  # by column, from a row under the header


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = " ".join(line.split())
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def is_time_name(name: str) -> bool:
    return bool(_TIME.fullmatch(name.strip()))


def find_layout(lines: list[str], name: str) -> Layout:
    filled = [i for i, line in enumerate(lines) if not _BLANK.fullmatch(line)]
    kept = [i for i in filled if not _COMMENT.match(lines[i])]
    kept = [i for n, i in enumerate(kept) if n or not lines[i].lower().startswith("sep=")]
    if not kept:
        raise ValueError(f"{name} holds no rows. Export it again.")
    late = kept[len(kept) // 2 :]
    sample = [lines[i] for i in late[:: -(-len(late) // _SAMPLE)]]
    delimiter = max("\t;|, \0", key=lambda delimiter: _fitness(sample, delimiter))
    if delimiter == "," and all(re.fullmatch(r"\s*[+-]?\d+(,\d+)?\s*", line) for line in sample):
        delimiter = _comma_or_none([lines[i] for i in kept[:_SAMPLE]], sample, name)
    rows = [split(line, delimiter) for line in sample]
    width = max(statistics.multimode(map(len, rows)))
    point, doubtful = decimal_mark(cell for row in rows for cell in row)
    if doubtful and delimiter != ";":
        raise ValueError(
            f"In {name}, the comma in {doubtful!r} could mark decimals or thousands. Save the "
            "numbers with a decimal point and no grouping."
        )
    numbers = [sum(is_number(row[n]) for row in rows if len(row) > n) for n in range(width)]
    numeric = [column for column, count in enumerate(numbers) if 2 * count > len(rows)]
    head = [split(lines[i], delimiter) for i in kept[:_SAMPLE]]
    start = _body_start(head, numeric, width)
    first = kept[start] if start < len(kept) else len(lines)
    header = _header(head[:start], width)
    if header is None and first > 0 and (mark := _COMMENT.match(lines[first - 1])):
        # NumPy's savetxt writes the header as a comment.
        names = split(lines[first - 1][mark.end() :], delimiter)
        header = names if len(names) == width > 1 and delimiter != SPACES else None
    if labels := _LABELS.search(lines[0]):  # Emotiv's older files name the columns among metadata.
        header = labels[1].split() if len(labels[1].split()) == width else header
    width = max(width, len(header or []))
    point = point or ("," if doubtful else ".")
    last = head[start - 1] if 1 < start <= len(head) and len(head[start - 1]) == width else []
    found = {} if last is header else dict(enumerate(_UNITS.fullmatch(x.strip()) for x in last))
    units = {n: unit[1] for n, unit in found.items() if unit}
    return Layout(delimiter, point, header, width, kept[start:], lines[:first], units)


def _fitness(sample: list[str], delimiter: str) -> tuple[bool, bool, bool]:
    """Whether it splits the rows, into cells of which none or some hold further numbers."""
    rows = [split(line, delimiter) for line in sample]
    splits = delimiter == "\0" or 2 * sum(len(row) > 1 for row in rows) > len(rows)
    cells = [cell for row in rows for cell in row if not is_missing(cell)]
    numbers = sum(map(is_number, cells))
    certain = delimiter in "\t;|" and numbers > 0
    return splits, certain or numbers > 0.99 * len(cells), numbers > 0 or delimiter in "\t;|,"


def _comma_or_none(head: list[str], sample: list[str], name: str) -> str:
    """Rows such as 12,75 are two whole numbers, or one with a decimal comma."""
    titles = [line for line in head if re.search(r"[^\d\s,+-]", line)]
    if titles:
        return "," if len(split(titles[-1], ",")) == 2 else "\0"
    if any(re.search(r",0\d|^\s*-0,", line) for line in sample):
        return "\0"
    if any(re.search(r",\s*-", line) for line in head):
        return ","
    raise ValueError(
        f"In {name}, {sample[0].strip()!r} could be two numbers, or one with a decimal comma. "
        "Add a first row that names each column."
    )


def _body_start(rows: list[list[str]], numeric: list[int], width: int) -> int:
    if not numeric:
        return 1

    def is_names(row: list[str]) -> bool:
        return len(row) == width and not any(is_number(cell) or is_missing(cell) for cell in row)

    def is_data(n: int, row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        numbers = sum(map(is_number, cells))
        text = len(cells) - numbers - sum(map(is_missing, cells))
        titled = numeric[0] == 0 and not is_number(row[0]) and not is_missing(row[0])
        # Under a row of names, one word among numbers is a damaged sample, and no second header.
        titled = titled and not any(map(is_names, rows[:n]))
        titled = titled and not any(re.search(r"\d[.,]\d", cell) for cell in cells[2:])
        return numbers > text and 2 * len(row) > width and not titled

    start = next((n for n, row in enumerate(rows) if is_data(n, row)), len(rows))
    if start + 1 < len(rows) and len(numeric) > 1:
        # pandas names columns 0, 1, 2, ... when they have no names.
        cells = [cell.strip() for cell in rows[start] if cell.strip()]
        counted = any(cells == [str(n + base) for n in range(len(cells))] for base in (0, 1))
        decimals = any(re.search("[.,]", cell) for cell in rows[start + 1])
        start += counted and decimals and start == 0 and len(cells) > 2
    return start


def _header(rows: list[list[str]], width: int) -> list[str] | None:
    """The row above the body that names most columns. A title or a row of units names fewer."""

    def named(row: list[str]) -> int:
        return len({cell.strip() for cell in row if not _UNITS.fullmatch(cell.strip())} - {""})

    least = min(width, max(width - 1, 2))
    rows = [row for row in rows if len(row) >= least or (row[1:] and is_time_name(row[0]))]
    rows = [row for row in rows if 2 * len([*filter(None, row)]) >= width]
    return max(reversed(rows), key=named, default=None)


def even_rows(
    lines: list[str], body: list[int], layout: Layout, path: Path, ragged: bool
) -> tuple[list[str], int]:
    """The rows of the body, and a width that holds them all. An event's text gets a last column."""
    delimiter, width = layout.delimiter, layout.width
    rows = [lines[i] for i in body]
    counts = [len(row.split()) if delimiter == SPACES else row.count(delimiter) + 1 for row in rows]
    odd = {n: split(rows[n], delimiter) for n, count in enumerate(counts) if count != width}
    events = {n: cells for n, cells in odd.items() if ragged and _is_event(cells, layout)}
    last, usual = len(rows) - 1, min(counts[-4:-1], default=0)
    unended = last in odd and last not in events and body[-1] == len(lines) - 1
    if unended and len(odd[last]) < min(usual, width):
        raise ValueError(
            f"{path} is cut short: its last line has {len(odd[last])} of {min(usual, width)} "
            "values. Copy the file again, or delete that line."
        )
    long = {n: cells for n, cells in odd.items() if any(map(str.strip, cells[width:]))}
    short = [n for n, cells in odd.items() if delimiter == SPACES and len(cells) < width]
    wrong = [n for n in short if n not in events]
    if long and not (ragged and _are_additions(list(long.values()), rows, layout)):
        wrong += long
    if wrong:
        raise ValueError(
            f"Line {body[min(wrong)] + 1} of {path} has {len(odd[min(wrong)])} values where "
            f"{width} are expected. Mend or delete that line."
        )
    for n, cells in odd.items():
        if len(cells) > width:
            rows[n] = rows[n].rstrip(f"{delimiter} ")
    width = max([width, *(len(split(rows[n], delimiter)) for n in long)])
    for n, cells in events.items():
        time = cells[:1] if cells[0].strip()[:1].isdigit() else []
        text = " ".join(" ".join(cells[len(time) :]).split()).replace('"', "'")
        filled = [*time, *[""] * (width - len(time)), text]
        rows[n] = delimiter.join(f'"{cell}"' for cell in filled)
    return rows, width + bool(events)


def _is_event(cells: list[str], layout: Layout) -> bool:
    """A short row with a word where its first sample would be, after its time."""
    if not 1 < len(cells) < layout.width or not cells[0].strip()[:1].isdigit():
        return False
    word = not (is_number(cells[1]) or is_missing(cells[1])) and not cells[1].strip()[0].isdigit()
    return word and not any(map(is_number, cells[3:]))


def _are_additions(long: list[list[str]], rows: list[str], layout: Layout) -> bool:
    """Whether the extra cells were added at the end, and not pushed there by a split number."""
    values = [to_number(cell, layout.point) for cells in long for cell in cells[layout.width :]]
    fractions = [value for value in values if value is not None and value % 1 > 0]
    if fractions and len(long) < max(3, _REGULAR_SHARE * len(rows)):
        return False

    def has_point(rows: list[list[str]]) -> np.ndarray:
        full = [cells[: layout.width] for cells in rows if len(cells) >= layout.width]
        return np.array([[layout.point in cell for cell in cells] for cells in full])

    sample = [split(row, layout.delimiter) for row in rows[:: len(rows) // 400 + 1]]
    usual = has_point([cells for cells in sample if len(cells) == layout.width])
    if not len(usual):
        return True
    whole = ~has_point(long)[:, usual.mean(axis=0) > 0.95]
    return not (whole.any(axis=1).mean() > 0.5 and (fractions or usual.all()))
