"""The clean pieces that a model is fitted on: well scaled, and with their background whitened.

EEG's background falls with frequency, while the model's noise is white. Left alone, sources would
widen to cover it. So the model is fitted to data that one filter has whitened. A filter that is the
same on every channel commutes with the mixing and with the smoother, so the fitted smoother then
serves the unfiltered data as it is.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
import scipy

from jaxssm.numerics import bridge, stretches, warn
from jaxssm.workflows.listed._task import Screened, Task
from jaxssm.workflows.sources import welch

_SHORTEST_PIECE = 32  # samples
_FEWEST_SAMPLES = 100
_PIECES_OF_A_LONG_RECORDING = 4
_NULL = 1e-9  # Single-precision files leave a null direction about this share of the variance.
_ORDER = 12
_KNEE = 1.5  # Hz. The background is taken as flat below it, so that what is slower counts as drift.
_BAND_RATIO = 1.3  # of a band's upper edge to its lower
_RANGE = 1e-8  # the least power, relative to the lowest band


class Pieces(NamedTuple):
    samples: np.ndarray  # (pieces, steps, channels), each centred
    used: np.ndarray  # (times,)


class Frame(NamedTuple):
    """The model's coordinates are basisᵀ·(channels / scale)."""

    scale: np.ndarray
    basis: np.ndarray  # (channels, rank), with orthonormal columns

    @property
    def log_volume(self) -> float:
        """What a log density loses for each sample, in the user's units."""
        return np.linalg.slogdet((self.basis.T * self.scale**2) @ self.basis)[1] / 2


class Series(NamedTuple):
    """The pieces after the filter that whitens their background, for a model with white noise."""

    pieces: Pieces
    frame: Frame
    taps: np.ndarray
    y: np.ndarray

    @classmethod
    def of(cls, task: Task, rotate: bool) -> Self:
        pieces = cut_pieces(task.data, task.max_samples)
        frame = find_frame(pieces.samples, rotate)
        y = (pieces.samples / frame.scale) @ frame.basis
        taps = whitening_filter(y, task.data.sfreq) if task.background == "colored" else np.ones(1)
        return cls(pieces, frame, taps, whiten(y, taps))

    @property
    def samples(self) -> int:
        return self.y[..., 0].size


def cut_pieces(data: Screened, max_samples: int) -> Pieces:
    """Pieces of one length, which share a factorisation, spread evenly over the clean samples."""
    marked = data.bad | data.jumps

    def plan(unusable: np.ndarray) -> tuple[np.ndarray, int]:
        spans = stretches(data.breaks, marked | unusable)
        return _plan(spans[~(marked | unusable)[spans[:, 0]]], max_samples)

    starts, steps = plan(np.asarray(data.missing.any(axis=0)))
    if data.missing.any():
        more, longer = plan(np.asarray(data.absent.any(axis=0)))
        if len(starts) * steps < len(more) * longer / 2 or steps < min(longer, data.sfreq):
            warn("Short gaps are so many that they were bridged by straight lines for the fit.")
            starts, steps = more, longer
    needed = max(_FEWEST_SAMPLES, 2 * len(data.samples))
    if len(starts) * steps < needed:
        cut = "Epochs, BAD marks, gaps, jumps or artefacts cut the recording up. Check those."
        raise ValueError(
            f"Too few samples: {len(starts) * steps} are usable, in unbroken pieces of "
            f"{_SHORTEST_PIECE} or more, and {needed} are needed. "
            + (cut if len(marked) >= 2 * needed else "Give a longer recording.")
        )
    index = starts[:, None] + np.arange(steps)
    rows = zip(data.samples, data.missing, strict=True)
    samples = np.stack([bridge(row, missing)[index] for row, missing in rows], axis=-1)
    used = np.zeros(len(marked), bool)
    used[index] = True
    return Pieces(samples - samples.mean(axis=1, keepdims=True), used)


def _plan(spans: np.ndarray, max_samples: int) -> tuple[np.ndarray, int]:
    lengths = spans[:, 1] - spans[:, 0]
    if not np.any(lengths >= _SHORTEST_PIECE):
        return np.zeros(0, int), 0
    longest = max_samples // (_PIECES_OF_A_LONG_RECORDING if lengths.sum() > max_samples else 1)
    options = np.unique(np.minimum(np.unique(lengths)[:, None] // np.arange(1, 13), longest))
    options = options[options >= _SHORTEST_PIECE]
    covered = np.array([min(np.sum(lengths // n), max_samples // n) * n for n in options])
    # Longer pieces tell more about slow sources, which is worth a few samples.
    steps = int(options[np.argmax(covered * options**0.1)])
    starts = np.concatenate([np.arange(a, b - steps + 1, steps) for a, b in spans])
    count = min(len(starts), max_samples // steps)
    return starts[((np.arange(count) + 0.5) * len(starts) / count).astype(int)], steps


def find_frame(samples: np.ndarray, rotate: bool) -> Frame:
    """Scale each channel by its sample-to-sample change, and drop directions with no signal."""
    changes = np.diff(samples, axis=1).reshape(-1, samples.shape[-1])
    scale = np.sqrt(np.mean(changes**2, axis=0))
    scale = np.where(scale > 0, scale, scale.max())
    cov = changes.T @ changes / np.outer(scale, scale)
    return Frame(scale, _signal_basis(cov) if rotate else np.eye(len(scale)))


def _signal_basis(cov: np.ndarray) -> np.ndarray:
    """The identity, or if some directions are empty, orthonormal columns that span the rest."""
    values, vectors = np.linalg.eigh(cov)
    signal = values > _NULL * values[-1]
    return np.eye(len(values)) if signal.all() else vectors[:, signal]


def whitening_filter(pieces: np.ndarray, sfreq: float) -> np.ndarray:
    """A monic filter that flattens the background. Its Jacobian is one, so bounds compare."""
    frequencies, transforms = welch(pieces, sfreq, 2)
    flat = pieces.reshape(-1, pieces.shape[-1])
    power = np.mean(np.abs(transforms @ np.linalg.eigh(flat.T @ flat)[1]) ** 2, axis=1)
    power = np.log(np.maximum(power, power.max() * 1e-30))

    edges = [max(min(_KNEE, sfreq / 40), 2 * frequencies[1])]
    while edges[-1] < frequencies[-2]:
        step = min(edges[-1] * (_BAND_RATIO - 1), sfreq / 50)
        edges.append(edges[-1] + max(step, 2 * frequencies[1]))
    bands = [(frequencies >= a) & (frequencies < b) for a, b in itertools.pairwise(edges)]
    centers = [frequencies[band].mean() for band in bands]
    levels = np.array([np.median(power[band], axis=0) for band in bands])
    levels -= np.median(levels[len(levels) // 2 :], axis=0)
    # Sources lift some components and some bands. The floor is under most of both, and never rises.
    floor = np.quantile(levels, 0.4, axis=1, method="lower")
    top = floor.argmax() if floor.max() - floor[0] > np.log(100) else 0
    floor[:top] = np.maximum(floor[:top], floor[top])
    floor = np.minimum.accumulate(floor) - floor[0]

    spectrum = np.exp(np.interp(np.linspace(0, sfreq / 2, 4097), centers, floor)) + _RANGE
    order = min(_ORDER, pieces.shape[1] // 16)
    lags = np.fft.irfft(spectrum)[: order + 1]
    return np.concatenate([[1], -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])])


def whiten(pieces: np.ndarray, taps: np.ndarray) -> np.ndarray:
    return scipy.signal.lfilter(taps, 1, pieces, axis=1)[:, len(taps) - 1 :]
