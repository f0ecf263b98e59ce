"""Rows with more or fewer cells than the rest: a device's habit, or damage."""

from pathlib import Path

import numpy as np

from jaxssm.io.tables._layout import SPACES, Layout, split
from jaxssm.io.tables._numbers import is_missing, is_number, to_number

_REGULAR_SHARE = 0.01  # Extra values in so many rows are a slow sensor's.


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
