"""Small operations on recordings, in NumPy."""

import itertools

import numpy as np
from jaxtyping import Bool, Float, Int


def runs(flags: Bool[np.ndarray, " steps"]) -> Int[np.ndarray, "runs 2"]:
    """The first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def bridge(
    row: Float[np.ndarray, " steps"], missing: Bool[np.ndarray, " steps"]
) -> Float[np.ndarray, " steps"]:
    """The row with straight lines across its missing samples, so that filters do not ring."""
    if not missing.any():
        return row.copy()
    if missing.all():
        return np.zeros_like(row)
    row = row.copy()
    row[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), row[~missing])
    return row


def round_up(size: int, least: int = 1, per_octave: int = 4) -> int:
    """The next of a few standard sizes, which are `least` or more apart."""
    step = max(least, (1 << int(size).bit_length()) // (2 * per_octave))
    return max(-(-int(size) // step), 1) * step


def stretches(breaks: np.ndarray, *flags: np.ndarray) -> Int[np.ndarray, "stretches 2"]:
    """The start and stop of each stretch that has no break, and in which no flag changes."""
    times = flags[0].shape[-1]
    changes = [np.flatnonzero(np.diff(np.atleast_2d(flag)).any(axis=0)) + 1 for flag in flags]
    edges = np.unique(np.concatenate([[0, times], np.minimum(breaks, times), *changes]))
    return np.column_stack([edges[:-1], edges[1:]])


def trend(y: np.ndarray, horizon: int, robust: bool = False) -> np.ndarray:
    """Straight lines through the means, or medians, of blocks of about `horizon` samples."""
    edges = np.linspace(0, len(y), max(1, round(len(y) / horizon)) + 1).astype(int)
    blocks = np.split(y, edges[1:-1])
    means = np.array([np.median(x[::5], axis=0) if robust else x.mean(axis=0) for x in blocks])
    if len(means) == 1:
        return means
    centers, lines = (edges[:-1] + edges[1:] - 1) / 2, np.empty_like(y)
    starts = np.ceil(centers).astype(int)
    lines[: starts[0]], lines[starts[-1] :] = means[0], means[-1]
    for n, (a, b) in enumerate(itertools.pairwise(starts)):
        way = (np.arange(a, b) - centers[n]) / (centers[n + 1] - centers[n])
        lines[a:b] = np.column_stack([1 - way, way]) @ means[n : n + 2]
    return lines


def levels_of(samples: np.ndarray, missing: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Each row's mean over its good samples, or failing those, over any."""

    def level(row: np.ndarray, missing: np.ndarray) -> float:
        return next((row[~gone].mean() for gone in (missing | bad, missing) if not gone.all()), 0)

    return np.array(list(map(level, samples, missing)))
