"""The clean pieces that a model is fitted on, in well-scaled coordinates."""

from typing import NamedTuple, Self

import numpy as np

from jaxssm.numerics import bridge, stretches, warn
from jaxssm.workflows.listed._background import whiten, whitening_filter
from jaxssm.workflows.listed._task import Screened, Task

_SHORTEST_PIECE = 32  # samples
_FEWEST_SAMPLES = 100
_PIECES_OF_A_LONG_RECORDING = 4
_NULL = 1e-9  # Single-precision files leave a null direction about this share of the variance.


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
        raise ValueError(
            f"Too few samples: {len(starts) * steps} are usable, in unbroken pieces of "
            f"{_SHORTEST_PIECE} or more, and {needed} are needed. Give a longer recording."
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
