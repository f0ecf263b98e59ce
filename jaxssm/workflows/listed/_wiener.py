"""Wiener's filter for oscillators over an aperiodic background, on the host.

DFA whitens its data with it, and a result of format 2 finds its steady sources with it.
"""

import dataclasses
import functools
import itertools
from typing import Any, ClassVar, Self

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from jaxssm import separation
from jaxssm.workflows.listed._separator import Chosen, Separator

_ORDER = 32
_HORIZON_SECONDS = 30
_BEYOND_SECONDS, _LEARNT_SECONDS = 3, 4
_UNKNOWN = 1e8  # times the background: the variance of a channel that is absent
_BLUR = 0.1  # Hz. The fit cannot see a hum wander by this little, so the filter allows for it.
_AT_ONCE = 128  # frequencies
_KNOTS = 16  # in the distance to the nearest peak


@dataclasses.dataclass(frozen=True)
class WienerSeparator(Separator):
    """Oscillators of unit variance, over a background whose directions are `unmixing`'s rows."""

    unmixing: np.ndarray  # (rank, channels)
    weights: np.ndarray  # of `curves`, in each direction
    frequencies: np.ndarray
    widths: np.ndarray
    sfreq: float

    window: ClassVar[int] = 2**16

    @classmethod
    def of(cls, model: separation.Model) -> Self:
        """With the steady slots that are in use, and the directions that hold signal."""
        steady, (scale, _, empty) = model._steady, model._sensors
        used, rank = np.flatnonzero(steady.active), len(empty) - round(np.trace(empty))
        unmixing = steady.unmixing - steady.unmixing @ empty
        rows = unmixing.T / np.linalg.norm(steady.unmixing, axis=1)
        rows = np.sort(scipy.linalg.qr(rows, pivoting=True, mode="r")[1][:rank])
        spread = np.linalg.inv(steady.unmixing)
        cov = spread * (steady.weights @ separation.curves(np.zeros(1), np)[0]) @ spread.T
        common = scale, spread @ steady.patterns[:, used], cov, np.eye(len(used))
        slow = steady.groups[used] == 2, round(_HORIZON_SECONDS * steady.sfreq)
        peaks = steady.frequencies[used], steady.widths[used], steady.sfreq
        parts: tuple = *common, *slow, unmixing[rows], steady.weights[rows], *peaks
        return cls(*parts)

    def spectra(self, frequencies: np.ndarray) -> np.ndarray:
        """Of the background's directions, as (rank, frequencies)."""
        return self.weights @ separation.curves(frequencies, np).T

    @property
    def aperiodic(self) -> Self:
        return self

    def size_for(self, padded: int) -> int:
        return scipy.fft.next_fast_len(padded + 2 * round(_BEYOND_SECONDS * self.sfreq), True)

    def transform(self, y: np.ndarray, padded: int) -> np.ndarray:
        """Fourier's, of rows that are continued at both ends."""
        beyond, learnt = round(_BEYOND_SECONDS * self.sfreq), round(_LEARNT_SECONDS * self.sfreq)
        whole, steps = np.zeros((len(y), self.size_for(padded))), y.shape[1]
        whole[:, :steps] = y
        whole[:, steps : steps + beyond] = _continued(y[:, -learnt:], beyond)
        whole[:, -beyond:] = _continued(y[:, :learnt][:, ::-1], beyond)[:, ::-1]
        return scipy.fft.rfft(whole)

    def without(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: list[int]
    ) -> np.ndarray:
        """y less some oscillators, and with a best guess for the absent channels."""
        holes = len(self.frequencies) + np.arange(np.sum(~present))
        patterns = np.hstack([self.mixing[:, chosen], np.eye(len(present))[:, ~present]])
        if not patterns.size:
            return y
        return y - self._estimates(y, present, padded, [*chosen, *holes.tolist()]) @ patterns.T

    def _fast_sources(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        indices = np.arange(len(self.frequencies))[chosen].tolist()
        return self._estimates(y, present, padded, indices)

    def _estimates(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: list[int]
    ) -> np.ndarray:
        """After the oscillators come the errors of the absent channels."""
        size, steps, y = self.size_for(padded), len(y), self.unmixing @ y.T
        parts = np.ascontiguousarray(self.transform(y, padded).view(float).T)
        knots, gains = self._gains(size, tuple(present))
        way = np.interp(np.arange(len(parts)) // 2, knots, np.arange(len(knots))) % 1
        pairs = np.ascontiguousarray(gains[:, chosen])
        sources = np.empty((len(parts), 2, pairs.shape[1]))
        for n, (a, b) in enumerate(itertools.pairwise([*(2 * knots).tolist(), len(parts)])):
            ends = pairs[n : n + 2] if n + 1 < len(pairs) else pairs[[n, n]]
            np.matmul(parts[a:b], ends.reshape(-1, len(y)).T, sources[a:b].reshape(b - a, -1))
        blended = sources[:, 0].T + way * (sources[:, 1] - sources[:, 0]).T
        return scipy.fft.irfft(np.ascontiguousarray(blended).view(complex), size)[:, :steps].T

    def separate(self, *given: Any, **options: Any) -> np.ndarray:
        # The gains are large, so they are kept by a copy that lasts for one recording.
        busy = dataclasses.replace(self)
        vars(busy)["_gains"] = functools.lru_cache(2)(self._gains)
        with threadpool_limits(1, "blas"):  # The matrices are small.
            return Separator.separate(busy, *given, **options)

    def _knots(self, size: int) -> np.ndarray:
        """The indices of the frequencies between which the gains are as good as straight."""
        grid = np.fft.rfftfreq(size, 1 / self.sfreq)
        spans = np.minimum(grid + 1, 4)
        for pitch, width, drift in zip(self.frequencies, self.widths, self.drifts, strict=True):
            blurred = 8 * _BLUR * (width < _BLUR and not drift)
            spans = np.minimum(spans, np.maximum(np.abs(grid - pitch) - blurred, 0) + width / 2)
        counted = np.cumsum(np.minimum(_KNOTS * grid[1] / spans, 1)).astype(int)
        return np.union1d(np.flatnonzero(np.diff(counted)), [0, len(grid) - 1])

    def _gains(self, size: int, present: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
        holes, knots = self.unmixing[:, ~np.array(present)], self._knots(size)
        patterns = np.hstack([self.unmixing @ self.mixing, holes])
        gains = np.empty((len(knots), *patterns.T.shape))
        blurred = (self.widths < _BLUR) & ~self.drifts
        for first in range(0, len(knots), _AT_ONCE):
            part = knots[first : first + _AT_ONCE] * self.sfreq / size
            background = self.spectra(part).T
            bells = np.exp(-(((part[:, None] - self.frequencies) / _BLUR) ** 2) / 2)
            spectra = separation.density(part, self.frequencies, self.widths, self.sfreq, np)
            spectra += blurred * bells * self.sfreq / (2 * _BLUR * np.sqrt(2 * np.pi))
            sizes = np.hstack([spectra, _UNKNOWN / (1 / background @ holes**2)]) ** 0.5
            sizes = sizes[:, None, :] / np.sqrt(background[:, :, None])
            white = patterns * sizes
            grams = white.mT @ white
            np.einsum("fkk->fk", grams)[:] *= 1 + 4 * np.finfo(float).eps
            gain = np.linalg.solve(grams + np.eye(white.shape[2]), white.mT)
            gains[first : first + _AT_ONCE] = gain * sizes.mT
        return knots, gains


def _continued(y: np.ndarray, steps: int) -> np.ndarray:
    """Each row as Burg's autoregression would go on, fading out. An abrupt end would ring."""
    ahead, behind, taps = y, y, np.ones((len(y), 1))
    for _ in range(min(_ORDER, y.shape[1] // 3)):
        ahead, behind = ahead[:, 1:], behind[:, :-1]
        power = np.vecdot(ahead, ahead) + np.vecdot(behind, behind) + 1e-300
        turn = (-2 * np.vecdot(ahead, behind) / power)[:, None]
        ahead, behind = ahead + turn * behind, behind + turn * ahead
        taps = np.column_stack([taps, np.zeros(len(y))])
        taps = taps + turn * taps[:, ::-1]
    order, weights = taps.shape[1] - 1, -taps[:, :0:-1]
    rows = np.column_stack([y[:, y.shape[1] - order :], np.zeros((len(y), steps))])
    for t in range(steps):
        rows[:, order + t] = np.vecdot(weights, rows[:, t : order + t])
    return rows[:, order:] * scipy.signal.windows.tukey(2 * steps, 0.6)[steps:]
