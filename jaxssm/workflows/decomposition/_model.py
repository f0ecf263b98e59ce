"""Running `separation` on a recording: its stretches laid end to end, in a few standard lengths."""

import os
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxssm import separation
from jaxssm.io import computing, in_stages
from jaxssm.numerics import Fit, bridge, runs, stretches
from jaxssm.separation import Model, Timeline
from jaxssm.workflows.decomposition.prepare import Recording, Screening

# In place of a source's index, in a table of spans. Each further electrode has the next one down.
UNREPAIRED, PASSING, FIRST_ELECTRODE = -1, -2, -3

_GAP_SECONDS = 0.3  # between stretches, so that no source reaches from one into the next
_MARGIN_SECONDS = 8  # on each side of a part of a long recording
_SHORTEST, _FEWEST = 8, 100  # samples in a stretch, and in all
_BLOCKS = 6, 12, 24, 48, 96, 192  # of about six seconds: the lengths that are compiled
_QUICK_BLOCKS, _MOST_VALUES = 48, 2e7
_EXCERPTS, _LOUDEST = 12, 3
_MOST_THREADS = 4
_MANY = 32  # With more channels than this, as with a long recording, artefacts are done in float32.
_NOTABLE = 2  # times a usual channel's power: passing noise that is reported


class Problem(NamedTuple):
    """The arrays that a fit takes. Those of several recordings can be stacked."""

    y: np.ndarray
    mask: np.ndarray
    places: np.ndarray
    types: np.ndarray
    references: dict[str, np.ndarray]


def fit_model(problem: Problem, sfreq: float, starting: dict, fitting: dict) -> tuple[Model, Fit]:
    y, mask, places, types, references = problem
    starting = starting | {"types": types, "references": references}
    start = separation.initialize(y, sfreq, places, mask, **starting)
    return start, separation.fit(start, y, mask, references=references, **fitting)


def _rate(recording: Recording) -> float:
    return separation.internal_rate(recording.sfreq)


def _laid_out(recording: Recording, screening: Screening, with_bad: bool) -> np.ndarray:
    """Each step's sample in the recording, or −1 in a gap."""
    void = screening.absent.all(axis=0) | (recording.bad & (not with_bad))
    spans = stretches(recording.breaks, void)
    spans = spans[~void[spans[:, 0]] & (spans[:, 1] - spans[:, 0] >= _SHORTEST)]
    if not len(spans) and not void.all():
        raise ValueError(
            f"No unbroken stretch has the {_SHORTEST} samples that separation needs. "
            "Give longer epochs or fewer BAD marks, or clean the recording before cutting it."
        )
    gap = np.full(round(_GAP_SECONDS * _rate(recording)), -1)
    parts = [part for span in spans for part in (gap, np.arange(*span))]
    return np.concatenate([gap[:0], *parts[1:]])


def _length(recording: Recording, steps: int, quick: bool) -> int:
    """The first standard length that holds so many steps, or else the longest that is allowed."""
    blocks = [n for n in _BLOCKS if n <= _QUICK_BLOCKS or not quick]
    lengths = [Timeline.room(_rate(recording), n) for n in blocks]
    lengths = lengths[:2] + [n for n in lengths[2:] if n * len(recording.samples) <= _MOST_VALUES]
    return next((n for n in lengths if n >= steps), lengths[-1])


def _taken(
    recording: Recording, screening: Screening, references: dict, index: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    index = np.pad(index, (0, length - len(index)), constant_values=-1)
    y, missing = (rows.take(index, axis=1) for rows in (recording.samples, screening.missing))
    # Scattered dropouts would leave no stretch to work on, so they are bridged.
    brief = missing.all(axis=0) & ~screening.absent.take(index, axis=1).all(axis=0) & (index >= 0)
    if len(runs(brief)) > np.sum(index >= 0) / _rate(recording):
        y = np.array([bridge(row, gone) for row, gone in zip(y, missing, strict=True)])
        missing &= ~brief
    mask = ~missing & (index >= 0) & ~screening.jumping.take(index, axis=1)
    helpers = {name: np.where(index >= 0, x[:, index], np.nan).T for name, x in references.items()}
    return np.where(mask, y, 0).T, mask.T, helpers


def _single(y: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Artefacts need no offsets and no more digits, and a long recording is done much sooner."""
    return (y - y[mask.argmax(axis=0), np.arange(y.shape[1])]).astype(np.float32)


def problem_of(
    recording: Recording,
    screening: Screening,
    references: dict[str, np.ndarray],
    places: np.ndarray,
    max_samples: int | None,
    quick: bool,
) -> tuple[Problem, np.ndarray]:
    """And True for each sample that it holds. A long recording gives excerpts."""
    index = _laid_out(recording, screening, with_bad=False)
    length = _length(recording, min(len(index), max_samples or len(index)), quick)
    if max_samples and max_samples > length < len(index):
        length = min(max_samples, len(index))
    large = quick and (len(index) > length or len(recording.samples) > _MANY)
    if (most := min(length, max_samples or length)) < len(index):
        index = _excerpts(recording, index, most)
    y, mask, helpers = _taken(recording, screening, references, index, length)
    y = _single(y, mask) if large else y
    used, needed = np.zeros(len(recording.bad), bool), max(_FEWEST, 2 * y.shape[1])
    used[index[mask[: len(index)].any(axis=1)]] = True
    if used.sum() < needed:
        raise ValueError(
            f"Too few samples: {used.sum()} are usable, and {needed} are needed. Give a longer "
            "recording."
        )
    types = np.unique(recording.types, return_inverse=True)[1]
    return Problem(y, mask, places, types, helpers), used


def _excerpts(recording: Recording, index: np.ndarray, most: int) -> np.ndarray:
    """Most are spread evenly. The rest hold the largest steps, so that a rare knock is seen."""
    gap = round(_GAP_SECONDS * _rate(recording))
    count = int(np.clip(most // (40 * gap), 1, _EXCERPTS))
    size = most // count - gap * (count > 1)
    pieces = index[: len(index) // size * size].reshape(-1, size)
    changes = (np.diff(recording.samples[:, piece[piece >= 0][::8]]) for piece in pieces)
    steps = np.array([np.abs(np.nan_to_num(each)).max(axis=1, initial=0) for each in changes])
    sizes = np.max(steps / (np.median(steps, axis=0) + np.finfo(float).tiny), axis=1)
    even = count - count * _LOUDEST // _EXCERPTS
    sizes[((np.arange(even) + 0.5) * len(pieces) / even).astype(int)] = np.inf
    pieces = pieces[np.sort(np.argsort(-sizes)[:count])]
    return np.pad(pieces, ((0, 0), (0, gap)), constant_values=-1).ravel()[:-gap]


class Smoothed(NamedTuple):
    means: np.ndarray  # (slots that were asked for, times)
    spans: np.ndarray  # rows of a slot, and the start and stop of a time that it is on
    variances: np.ndarray | None  # of every slot, if rhythms or drifts were asked for
    noise: np.ndarray | None  # (channels, times), of the kinds that were asked for


def smooth(
    model: Model,
    recording: Recording,
    screening: Screening,
    references: dict[str, np.ndarray],
    slots: Sequence[int],
    level: np.ndarray | None,
    kinds: Collection[str] = (),
    quick: bool = False,
) -> Smoothed:
    """Rhythms and drifts need the `level` from which each channel is measured. `kinds` of noise.

    `quick` says that those two are only to be shown.
    """
    screening = screening.without_pops() if model._head else screening
    index, times = _laid_out(recording, screening, with_bad=True), len(recording.bad)
    length, steady = _length(recording, len(index), quick=True), sum(model._steady.counts)
    margin = round(_MARGIN_SECONDS * _rate(recording)) * (len(index) > length)
    large = margin or len(recording.samples) > _MANY
    frame, hums = Timeline(_rate(recording), 0).frame, model._steady.counts[0]
    wanted = np.array(slots, int)
    groups = wanted < hums, (wanted >= hums) & (wanted < steady), wanted >= steady
    names = UNREPAIRED, *wanted[groups[2]]
    means, on = np.zeros((len(wanted), times)), np.zeros((len(names), times), bool)
    noise = np.zeros(recording.samples.shape, np.float32) if kinds else None
    noisy = np.zeros((len(recording.samples) + 1, times), bool)

    def part(first: int) -> Any:
        begin = min(max(first - margin, 0), max(len(index) - length, 0))
        window = index[begin : begin + length]
        y, mask, helpers = _taken(recording, screening, references, window, length)
        if level is None:
            y = _single(y, mask) if large else y
        else:
            y = (y - level).astype(np.float32 if large and quick else float)
        found = in_stages(lambda: separation.estimate(model, y, mask, helpers, level is not None))
        own = index[first : first + length - 2 * margin]
        steps, own = first - begin + np.flatnonzero(own >= 0), own[own >= 0]
        rows: tuple = found.hums, found.waves, found.switching and found.switching.means
        for group, offset, each in zip(groups, (0, hums, steady), rows, strict=True):
            for row in np.flatnonzero(group):
                means[row, own] = each[wanted[row] - offset, steps]
        if found.switching:
            flags = found.switching.activity[wanted[groups[2]] - steady] > 0.5
            on[:, own] = np.vstack([found.switching.unrepaired, flags])[:, steps // frame]
        if passing := found.switching and found.switching.passing:
            loud = passing.levels > _NOTABLE
            where = np.vstack([loud.any(axis=0) & ~passing.local, loud & passing.local])
            hops = (steps - separation.HOP * frame // 2) // (separation.HOP * frame)
            for row in np.flatnonzero(where.any(axis=1)):
                noisy[row, own] = where[row, hops]
            if noise is not None:
                noise[:, own] = passing.of_kinds(kinds)[:, steps] * model._sensors.scale[:, None]
        return found.variances

    firsts = range(0, len(index), length - 2 * margin)
    with computing(), ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        variances = list(pool.map(part, firsts))
    if not (np.isfinite(means).all() and (noise is None or np.isfinite(noise.sum()))):
        raise FloatingPointError(
            "The sources of these data are not finite. Check that they have the units of the "
            "fitted data, and no extreme values."
        )
    void = screening.absent.all(axis=0)
    skipped = screening.jumping.all(axis=0) | screening.missing.all(axis=0)
    skipped |= ~np.isin(np.arange(times), index, kind="table")
    for row in means if (skipped & ~void).any() else []:
        row[:] = np.where(void, 0, bridge(row, skipped))
    on[0] |= screening.jumps & bool(model._switching)
    if model._head and screening.missing.any():
        noisy[0] |= np.any(
            screening.missing & ~screening.absent & np.isfinite(recording.samples), 0
        )
        noisy[1:] |= screening.absent & ~void
    flagged = zip((*names, *range(PASSING, PASSING - len(noisy), -1)), (*on, *noisy), strict=True)
    spans = np.concatenate([np.insert(runs(row), 0, name, axis=1) for name, row in flagged])
    return Smoothed(means, spans, variances[0] if variances else None, noise)
