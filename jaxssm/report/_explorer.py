"""The parts of a page that one can explore, and their arrays, packed for `templates/common.js`."""

import base64
import functools
import importlib.resources
import re
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.interpolate

from jaxssm.report._figures import spectra
from jaxssm.report._page import Page

_SIDE = 41  # pixels of a scalp map
_BINS = 250  # across a plot
_SHOWN = 3  # cards of a kind, above its fold


class Card(NamedTuple):
    index: int  # type: ignore[assignment]
    label: str
    detail: str
    color: str
    removed: bool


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
    size = -(-courses.shape[1] // _BINS)
    drawn = patterns.T if positions is None else _maps(patterns, positions)
    return {
        "patterns": pack(_normalized(drawn), 0.02),
        "side": 0 if positions is None else _SIDE,
        "names": [re.sub(r"^(EXG Channel|EEG|MEG) ", "", name)[:5] for name in names],
        "spectra": pack(decibels - decibels.max(axis=1, keepdims=True), 0.25),
        "frequencies": frequencies[edges].round(3).tolist(),
        "courses": pack(_normalized(extremes(courses, size)), 0.01),
        "start": start,
        "step": max(size / 2, 1) / sfreq,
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
    maps = scipy.interpolate.RBFInterpolator(positions[known], patterns[known], kernel="linear")
    return np.where(np.hypot(*grid.T) <= 1, maps(grid).T, np.nan)


def add_cards(page: Page, groups: Sequence[tuple[str, str, str, list[Card]]]) -> None:
    """Each group has its kind, a heading, a line of text and its cards."""
    page.template("cards.html", groups=groups, shown=_SHOWN)


def add_scripts(
    page: Page, recording: dict[str, Any] | None, sources: dict[str, Any], bound: list[float]
) -> None:
    """They draw in the cards, and in the templates viewer.html and bound.html."""
    content = {"recording": recording, "sources": sources, "bound": bound}
    page.template("scripts.html", content=content, plotly=_plotly_script())


def pack(rows: np.ndarray, steps: np.ndarray | float) -> dict[str, Any]:
    """Each row in whole `steps`, as differences, which compress well. The code 0 is NaN."""
    known, steps = np.isfinite(rows), np.broadcast_to(steps, len(rows))
    levels = np.rint(np.where(known, rows, 0) / steps[:, None]).clip(-(2**29), 2**29).astype(int)
    last_known = np.maximum.accumulate(known * np.arange(rows.shape[1]), axis=1)
    changes = np.diff(np.take_along_axis(levels, last_known, axis=1), axis=1, prepend=0)
    codes = (known * np.where(changes < 0, -2 * changes, 2 * changes + 1)).astype("<u4", order="C")
    planes = codes.view(np.uint8).reshape(-1, 4).T.tobytes()
    return {"shape": rows.shape, "steps": steps.tolist(), "bytes": _deflated(planes, 1)}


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
    return _deflated(script.read_bytes(), 6)


def _deflated(content: bytes, level: int) -> str:
    return base64.b64encode(zlib.compress(content, level)).decode()
