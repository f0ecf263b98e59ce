"""Joining overlapping windows, so that each beat appears once and at one point of its cycle."""

import itertools
import statistics
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

_AGREEMENT = 0.02  # seconds
_EDGE = 1.0  # seconds at each end of a window, where its beats are least sure


@dataclass(frozen=True)
class Piece:
    """One window's beats, in seconds from the start of the recording."""

    start: float
    stop: float
    beats: Float[np.ndarray, " beats"]  # the starting estimate
    draws: Float[np.ndarray, "draws capacity"]  # filled up with +∞

    def moved(self, by: float) -> Self:
        return replace(self, beats=self.beats + by, draws=self.draws + by)


def nearest(times: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each target, the index of the closest of the ascending `times`."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, targets)


def stitch(pieces: list[Piece]) -> tuple[Float[np.ndarray, "draws capacity"], list[float]]:
    """The joined sequences, and the times of the joins at which the windows disagree.

    Neighbouring windows may mark different deflections. Each is moved to agree with the one before,
    and then the whole run to the deflection that most of its windows chose.
    """
    runs, breaks = [[0.0]], []
    for place, (before, after) in enumerate(itertools.pairwise(pieces)):
        offset = _offset(before, after)
        if offset is not None and abs(runs[-1][-1] + offset) < 0.7 * np.diff(after.beats).mean():
            runs[-1].append(runs[-1][-1] + offset)
        else:
            runs.append([0.0])
            breaks += [place] * (before.stop > after.start)
    shifts = np.concatenate([np.subtract(run, statistics.median_low(run)) for run in runs])
    pieces = [piece.moved(shift) for piece, shift in zip(pieces, shifts, strict=True)]
    cuts = list(itertools.starmap(_cut, itertools.pairwise(pieces)))
    owned = []
    for piece, low, high in zip(pieces, [0, *cuts], [*cuts, np.inf], strict=True):
        inside = (piece.draws >= max(low, piece.start)) & (piece.draws < min(high, piece.stop))
        owned.append(packed(np.where(inside, piece.draws, np.inf)))
    return packed(np.concatenate(owned, axis=1)), [cuts[place] for place in breaks]


def packed(draws: np.ndarray) -> np.ndarray:
    """Each row in order, with no more +∞ than the longest needs."""
    return np.sort(draws, axis=1)[:, : np.isfinite(draws).sum(axis=1).max()].copy()


def _shared(before: Piece, after: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The earlier window's beats in the overlap, and how far each is from the later one's."""
    shared = (before.beats > after.start + _EDGE) & (before.beats < before.stop - _EDGE)
    beats = before.beats[shared]
    return beats, beats - after.beats[nearest(after.beats, beats)]


def _offset(before: Piece, after: Piece) -> float | None:
    _, apart = _shared(before, after)
    if len(apart) < 3:
        return None
    agreeing = np.abs(apart[:, None] - apart) < _AGREEMENT
    most = agreeing[agreeing.sum(axis=1).argmax()]
    return float(apart[most].mean()) if most.sum() >= max(3, len(apart) / 3) else None


def _cut(before: Piece, after: Piece) -> float:
    """Midway between two beats on which both windows agree."""
    beats, apart = _shared(before, after)
    middle = (before.stop + after.start) / 2
    if len(beats) < 2:
        return middle
    cuts = (beats[1:] + beats[:-1]) / 2
    discord = np.maximum(np.abs(apart), _AGREEMENT)
    return float(cuts[np.lexsort([np.abs(cuts - middle), discord[1:] + discord[:-1]])[0]])
