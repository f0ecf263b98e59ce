"""What a model sees in one recording: its blinks and heartbeats, and where it needs repair."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._model import FIRST_ELECTRODE, PASSING, UNREPAIRED
from jaxssm.workflows.decomposition._subtraction import separated
from jaxssm.workflows.decomposition.prepare import Data, extract, read_references

_BLINK, _BEAT = (0.25, 0.3), (0.06, 0.35)  # seconds: half of one's width, and between two
_REACHED = 0.3  # of a pattern's largest value
_LEAST_BLINK = 2  # times the EEG's size, where it is strongest

Courses = tuple[int, np.ndarray, np.ndarray]  # the first sample, some sources, and their spans


class Events(NamedTuple):
    """In seconds from the first sample."""

    spans: np.ndarray  # rows of a source, or an index as `smooth` gives it; a start and a stop
    blinks: np.ndarray
    beats: np.ndarray
    duration: float

    def flags(self, indices: list[int], bins: int) -> np.ndarray:
        """True in each of so many equal bins where any of some spans is on."""
        own = self.spans[np.isin(self.spans[:, 0], indices), 1:]
        return covered(own * bins / self.duration, bins)


def covered(spans: np.ndarray, bins: int) -> np.ndarray:
    """True between each start and stop, which may overlap others."""
    edges = np.rint(spans).astype(int).clip(0, bins)
    starts, stops = (np.bincount(each, minlength=bins + 1) for each in edges.T)
    return np.cumsum(starts - stops)[:-1] > 0


def trouble(found: FittedSources, events: Events, bins: int) -> tuple[np.ndarray, ...]:
    """When each usable channel has noise of its own, and a transient; and when all are lost."""
    noisy = [events.flags([FIRST_ELECTRODE - n], bins) for n in range(found._usable.sum())]
    moving, sizes = (
        np.tile(events.flags([PASSING], bins), (len(noisy), 1)),
        abs(found._comparable()),
    )
    for n in np.flatnonzero(np.isin(found.kinds, "transient")).tolist():
        moving[sizes[:, n] > _REACHED * sizes[:, n].max()] |= events.flags([n], bins)
    return np.array(noisy), moving, events.flags([UNREPAIRED], bins)


def fingerprint(data: Data, rate: float, rows: list[int]) -> int:
    """It tells the fitted recording from another, whose sources have yet to be found."""
    ends = extract(data, rate, [rows[0], rows[-1]])
    return zlib.crc32(np.ascontiguousarray(ends.samples).data, zlib.crc32(ends.bad.data))


def fitted_courses(found: FittedSources, wanted: list[int]) -> Iterator[Courses]:
    spans = found._spans / [1, found.sfreq, found.sfreq]
    spans[:, 0] += found._steady * (spans[:, 0] >= 0)
    courses = np.moveaxis(found.sources, -2, 0)[wanted]
    yield 0, courses.reshape(len(wanted), found.used.size), spans


def courses_in(
    found: FittedSources, data: Data, rate: float, rows: list[int], wanted: list[int]
) -> Iterator[Courses]:
    """Section by section, at the data's rate. Those of the fitted recording are at hand."""
    if rate == found.sfreq and found._fingerprint == fingerprint(data, rate, rows):
        yield from fitted_courses(found, wanted)
        return
    weights = found._combination[wanted]
    parts, own = np.flatnonzero(weights.any(axis=0)), found._separator
    first = len(own.projection) if own else 0
    waves = any(n < found._steady for n in wanted)
    for section in separated(found, data, rate, rows, parts, waves, []):
        spans, courses = section.spans.copy(), np.moveaxis(section.parts[0], -2, 0)
        for span in (span for span in spans if span[0] >= 0):
            span[0] = np.abs(found._combination[:, first + int(span[0])]).argmax()
        courses = courses.reshape(len(parts), section.absent[..., 0, :].size)
        yield section.span.start, weights[:, parts] @ courses, spans


def events_of(found: FittedSources, wanted: list[int], part: Courses, rate: float) -> Events:
    """Of one section. The `wanted` sources include those of the eyes and the heart."""
    first, courses, spans = part
    usual = found._main._usual if found._main else None
    sizes = np.abs(found.mixing[found._usable][:, wanted]).T
    sizes = sizes / found._scale / (1 if usual is None else np.median(usual))
    times = []
    for kind, shape, least in (("eye", _BLINK, _LEAST_BLINK), ("heart", _BEAT, 0)):
        own = [n for n, source in enumerate(wanted) if found.kinds[source] == kind]
        rows = [courses[n] * sizes[n].max() for n in own]
        times.append((first + _peaks(rows, rate, *shape, least)) / rate)
    return Events(spans, times[0], times[1], (first + courses.shape[1]) / rate)


def beats_in(data: Data, rate: float) -> np.ndarray:
    """Those of the ECG, if there is one."""
    leads = read_references(data, rate, rate, slice(0, None), ["ecg"])
    return _peaks(list(leads.get("ecg", ())), rate, *_BEAT, 0) / rate


def joined(parts: list[Events]) -> Events:
    spans, blinks, beats, ends = zip(*parts, strict=True)
    return Events(np.vstack(spans), np.hstack(blinks), np.hstack(beats), ends[-1])


def _peaks(
    rows: list[np.ndarray], rate: float, half: float, apart: float, least: float
) -> np.ndarray:
    """Bumps that fall on both sides, as a glance does not. The row with the most of them counts."""
    lag, best = max(round(half * rate), 1), np.zeros(1)
    for row in rows:
        row = scipy.ndimage.uniform_filter1d(row, lag // 5 + 1)
        wide = np.pad(row, lag, "edge")
        sides = row - wide[: -2 * lag], row - wide[2 * lag :]
        for bumps in (np.minimum(*sides).clip(0), (-np.maximum(*sides)).clip(0)):
            best = max(best, bumps, key=lambda x: np.sum(x**2))
    highest = scipy.ndimage.maximum_filter1d(best, 2 * round(apart * rate) + 1)
    peaks = np.flatnonzero((best == highest) & (best > least))
    return peaks[best[peaks] > np.quantile(best[peaks], 0.75) / 3] if len(peaks) else peaks
