"""The parts of a page that one can explore, and their arrays, packed for `templates/common.js`."""

import base64
import functools
import importlib.resources
import re
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxssm.report._page import Page
from jaxssm.report._spectra import spectra

_SIDE = 41  # pixels of a scalp map
_BINS = 250  # across a plot
_SHOWN = 3  # cards of a kind, above its fold


class Card(NamedTuple):
    index: int  # type: ignore[assignment]
    label: str
    detail: str
    color: str


def cards_content(
    courses: np.ndarray,
    sfreq: float,
    start: float,
    patterns: np.ndarray,
    names: Sequence[str],
    positions: np.ndarray | None,
) -> dict[str, Any]:
    """Each source's pattern (a column), spectrum and course (a row)."""
    frequencies, decibels = spectra(courses, sfreq)
    edges = np.unique(np.geomspace(1, len(frequencies), _BINS).astype(int)) - 1
    decibels = np.maximum.reduceat(decibels, edges, axis=1)
    size = max(-(-2 * courses.shape[1] // _BINS), 3)
    drawn = patterns.T if positions is None else _maps(patterns, positions)
    return {
        "patterns": pack(_normalized(drawn), 0.02),
        "side": 0 if positions is None else _SIDE,
        "names": [re.sub(r"^(EXG Channel|EEG|MEG) ", "", name)[:5] for name in names],
        "spectra": pack(decibels - decibels.max(axis=1, keepdims=True), 0.25),
        "frequencies": frequencies[edges].round(3).tolist(),
        "courses": pack(_normalized(extremes(courses, size)), 0.01),
        "start": start,
        "step": size / sfreq,
    }


def _normalized(rows: np.ndarray) -> np.ndarray:
    return rows / np.fmax.reduce(np.abs(rows), axis=1, keepdims=True, initial=1e-300)


def _maps(patterns: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each pattern on a square grid, with NaN outside the head."""
    known, axis = np.isfinite(positions).all(axis=1), np.linspace(-1, 1, _SIDE)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    if not patterns.size:
        return np.zeros((0, len(grid)))
    # Unlike a spline, this kernel does not grow beyond the outermost electrodes.
    places, level = positions[known], patterns[known].mean(axis=0)
    among, toward = (np.linalg.norm(x[:, None] - places, axis=2) for x in (places, grid))
    maps = toward @ np.linalg.lstsq(among, patterns[known] - level)[0] + level
    return np.where(np.hypot(*grid.T) <= 1, maps.T, np.nan)


def add_cards(
    page: Page, groups: Sequence[tuple[str, str, str, list[Card]]], kinds: Sequence[str]
) -> None:
    """Each group has its kind, a heading, a line of text and its cards. `kinds` are on offer."""
    page.template("cards.html", groups=groups, shown=_SHOWN, kinds=kinds)


def add_scripts(page: Page, content: dict[str, Any]) -> None:
    """They draw the `content` in the cards, and in the other templates that have plots."""
    page.template("scripts.html", content=content, plotly=_plotly_script())


def pack(rows: np.ndarray, steps: np.ndarray | float) -> dict[str, Any]:
    """Each row in whole `steps`, as differences, which compress well. The code 0 is NaN."""
    known, steps = np.isfinite(rows), np.broadcast_to(steps, len(rows))
    codes = np.zeros(rows.shape, "<u4")
    for code, row, ok, step in zip(codes, rows, known, steps, strict=True):
        changes = np.diff(np.rint(row[ok] / step).clip(-(2**29), 2**29), prepend=0)
        code[ok] = 2 * np.abs(changes) + (changes >= 0)
    planes = (
        codes.view(np.uint8).reshape(-1, 4).T[: (int(codes.max(initial=1)).bit_length() + 7) // 8]
    )
    packed = _deflated(planes.tobytes(), zlib.Z_RLE)
    return {"shape": rows.shape, "steps": steps.tolist(), "bytes": packed}


def extremes(rows: np.ndarray, size: int) -> np.ndarray:
    """The least and then the greatest of each `size` samples, which draw as all of them would."""
    if size <= 2:
        return rows
    starts = np.arange(0, rows.shape[1], size)
    both = [pick.reduceat(rows, starts, axis=1) for pick in (np.fmin, np.fmax)]
    return np.stack(both, axis=-1).reshape(len(rows), 2 * len(starts))


@functools.cache
def _plotly_script() -> str:
    script = importlib.resources.files("plotly") / "package_data" / "plotly.min.js"
    return _deflated(script.read_bytes(), zlib.Z_DEFAULT_STRATEGY)


def _deflated(content: bytes, strategy: int) -> str:
    packer = zlib.compressobj(4, strategy=strategy)
    return base64.b64encode(packer.compress(content) + packer.flush()).decode()
