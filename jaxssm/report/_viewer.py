"""A recording before and after cleaning, as much of it as a page can hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxssm.report._explorer import extremes, pack
from jaxssm.report._spectra import median_spectra

_MOST_BYTES = 5_500_000  # of the page, which leaves room for Plotly and the cards within 10 MB
_BYTES_A_VALUE = 1.3
_CLOSE_UP = 10  # seconds
_MOST_CLOSE_UPS = 24
_CLOSE_UP_RATE = 300  # Hz. A screen shows no more in a close-up.
_LEVELS = 12  # in a channel's typical size
_ROWS = 8


def viewer_content(
    before: np.ndarray,
    after: np.ndarray,
    sfreq: float,
    names: Sequence[str],
    types: Sequence[str],
    units: Sequence[tuple[str, float]],
    bad: np.ndarray,
) -> dict[str, Any]:
    """`units` are each channel's name and factor, and `bad` has starts and stops in seconds."""
    count, times = before.shape
    lag = max(round(sfreq / 20), 1)
    starts = np.linspace(0, max(times - lag - 1, 0), 1024).astype(int)
    sizes = _typical(after[:, np.minimum(starts + lag, times - 1)] - after[:, starts], types)
    levels, factors = _median(before[:, starts]), np.array([factor for _, factor in units])
    removed, by_channel = _removed(before, after, sizes, round(sfreq / 2))
    middles = _close_ups(removed, times / sfreq, bad)

    def track(span: slice, size: int) -> dict[str, Any]:
        rows = [extremes(each[:, span], size) - levels[:, None] for each in (before, after)]
        scaled = np.vstack(rows) * np.tile(factors, 2)[:, None]
        return {
            "rows": pack(scaled, np.tile(sizes * factors, 2) / _LEVELS),
            "start": span.start / sfreq,
            "step": max(size / 2, 1) / sfreq,
            "binned": size > 2,
        }

    room, reach = _MOST_BYTES / _BYTES_A_VALUE / (2 * count), round((_CLOSE_UP + 1) * sfreq / 2)
    while True:
        tracks, fine = [], round(2 * sfreq / _CLOSE_UP_RATE)
        size = int(np.ceil(2 * times / room))
        if size > max(fine, 2):
            middles = middles[: max(int(room / 2 / (4 * reach / max(fine, 2))), 2)]
            centers = np.rint(np.array(middles) * sfreq).astype(int).tolist()
            tracks = [track(slice(max(at - reach, 0), at + reach), fine) for at in centers]
            size *= 2
        tracks.insert(0, track(slice(0, times), size))
        total = sum(len(each["rows"]["bytes"]) for each in tracks)
        if total <= _MOST_BYTES or room < 1e3:
            break
        room *= 0.9 * _MOST_BYTES / total

    pages = [list(range(first, min(first + _ROWS, count))) for first in range(0, count, _ROWS)]
    labels = [f"{names[page[0]]} to {names[page[-1]]}" for page in pages]
    if len(pages) > 1:
        order = np.argsort(-by_channel)
        spread = order[np.linspace(2, count - 1, _ROWS - 2).astype(int)]
        pages.insert(0, sorted({*order[:2].tolist(), *spread.tolist()}))
        labels.insert(0, "From most to least changed")
    profile = np.maximum.reduceat(removed, np.arange(0, len(removed), len(removed) // 500 + 1))
    profile = np.sqrt(profile / (profile.max() or 1))  # so that one knock does not flatten the rest
    hertz, old, new = (x.round(2).tolist() for x in median_spectra(before, after, sfreq, bad))
    return {
        "names": list(names),
        "units": [name for name, _ in units],
        "sizes": (sizes * factors).tolist(),
        "duration": times / sfreq,
        "tracks": tracks,
        "closeUps": middles,
        "pages": pages,
        "labels": labels,
        "bad": bad.tolist(),
        "removed": profile.round(3).tolist(),
        "spectra": {"frequencies": hertz, "before": old, "after": new},
    }


def _median(rows: np.ndarray) -> np.ndarray:
    known = (row[np.isfinite(row)] for row in rows)
    return np.array([np.median(row) if len(row) else 0 for row in known])


def _typical(changes: np.ndarray, types: Sequence[str]) -> np.ndarray:
    """One size for all channels of a type, so that they can be compared by eye."""
    sizes = _median(np.abs(changes))
    return np.array([np.median(sizes[np.equal(types, kind)]) or sizes.max() or 1 for kind in types])


def _removed(
    before: np.ndarray, after: np.ndarray, sizes: np.ndarray, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """The size of what was taken out, in each block of samples and in each channel."""
    block = int(np.clip(block, 2, before.shape[1]))
    whole = before.shape[1] // block * block
    powers = [
        np.nan_to_num((old - new)[:whole].reshape(-1, block).var(axis=1)) / size**2
        for old, new, size in zip(before, after, sizes, strict=True)
    ]
    return np.sqrt(np.mean(powers, axis=0)), np.sqrt(powers).mean(axis=1)


def _typical_middle(removed: np.ndarray, duration: float, half: float, bad: np.ndarray) -> float:
    """Of the stretches that are least marked as bad, that with the median amount removed."""
    middles = np.linspace(half, duration - half, min(len(removed), 1000))
    starts, stops = middles[:, None] - half, middles[:, None] + half
    overlaps = np.minimum(stops, bad[:, 1]) - np.maximum(starts, bad[:, 0])
    marked = np.sum(overlaps + 0.01, axis=1, where=overlaps >= 0).round(2)
    middles, total = middles[marked == marked.min()], np.append(0, np.cumsum(removed))
    ends = np.interp([middles - half, middles + half], np.linspace(0, duration, len(total)), total)
    return float(middles[np.argsort(ends[1] - ends[0])[len(middles) // 2]])


def _close_ups(removed: np.ndarray, duration: float, bad: np.ndarray) -> list[float]:
    """The middles of a typical one, and then of those in which most was removed."""
    half = min(_CLOSE_UP, duration) / 2
    middles = [_typical_middle(removed, duration, half, bad)]
    for n in np.argsort(-removed):
        at = float(np.clip((n + 0.5) * duration / len(removed), half, duration - half))
        if all(abs(at - other) >= 2 * half for other in middles[1:]):
            middles.append(at)
        if len(middles) == _MOST_CLOSE_UPS:
            break
    return middles
