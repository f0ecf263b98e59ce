"""The smoother of the aperiodic family: Wiener's filter, which is Kalman's far from the ends."""

import dataclasses
import functools
from typing import ClassVar

import numpy as np
import scipy.fft
import scipy.signal
import scipy.stats

from jaxssm.workflows.decomposition.families._peak_grid import density
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.families._threads import one_thread
from jaxssm.workflows.decomposition.families._whittle import curves
from jaxssm.workflows.decomposition.prepare import Recording, Screening

_ORDER = 32
_BEYOND_SECONDS, _LEARNT_SECONDS = 3, 4
_UNKNOWN = 1e8  # times the background: the variance of a channel that is absent
_BLUR = 0.1  # Hz. The fit cannot see a hum wander by this little, so the filter allows for it.
_AT_ONCE = 512  # frequencies


@dataclasses.dataclass(frozen=True)
class SpectralSeparator(Separator):
    """Oscillators of unit variance, over a background whose directions are `unmixing`'s rows."""

    unmixing: np.ndarray  # (rank, channels)
    weights: np.ndarray  # of `curves`, in each direction
    frequencies: np.ndarray
    widths: np.ndarray
    sfreq: float

    window: ClassVar[int] = 2**15

    def background(self, frequencies: np.ndarray) -> np.ndarray:
        """Each channel's one-sided density, in the data's units squared per hertz."""
        sizes = (self.scale[:, None] * np.linalg.pinv(self.unmixing)) ** 2
        return sizes @ self.weights @ curves(frequencies) * 2 / self.sfreq

    def _fast_sources(self, y: np.ndarray, present: np.ndarray, padded: int) -> np.ndarray:
        beyond, learnt = round(_BEYOND_SECONDS * self.sfreq), round(_LEARNT_SECONDS * self.sfreq)
        size, y = scipy.fft.next_fast_len(padded + 2 * beyond, True), y @ self.unmixing.T
        whole = np.zeros((size, y.shape[1]))
        whole[: len(y)] = y
        whole[len(y) : len(y) + beyond] = _continued(y[-learnt:], beyond)
        whole[-beyond:] = _continued(y[:learnt][::-1], beyond)[::-1]
        parts = scipy.fft.rfft(whole, axis=0).view(float).reshape(-1, y.shape[1], 2)
        sources = (self._gains(size, tuple(present)) @ parts).view(complex)[..., 0]
        return scipy.fft.irfft(sources, size, axis=0)[: len(y)]

    @one_thread
    def separate(
        self, recording: Recording, screening: Screening, chosen: list[int] | slice = slice(None)
    ) -> np.ndarray:
        # The gains are large, so they are kept by a copy that lasts for one recording.
        busy = dataclasses.replace(self)
        vars(busy)["_gains"] = functools.lru_cache(2)(self._gains)
        return Separator.separate(busy, recording, screening, chosen)

    def _gains(self, size: int, present: tuple[bool, ...]) -> np.ndarray:
        holes = self.unmixing[:, ~np.array(present)]
        patterns = np.hstack([self.unmixing @ self.mixing, holes])
        grid, count = np.fft.rfftfreq(size, 1 / self.sfreq), len(self.frequencies)
        gains = np.empty((len(grid), count, len(patterns)))
        for first in range(0, len(grid), _AT_ONCE):
            part = grid[first : first + _AT_ONCE]
            background = (self.weights @ curves(part)).T
            spectra = density(part, self.frequencies, self.widths, self.sfreq)
            spectra += (
                (self.widths < _BLUR)
                * ~self.drifts
                * self.sfreq
                / 2
                * scipy.stats.norm.pdf(part[:, None], self.frequencies, _BLUR)
            )
            priors = np.hstack([1 / spectra, 1 / background @ holes**2 / _UNKNOWN])
            seen = patterns.T / background[:, None, :]
            precision = seen @ patterns + priors[:, :, None] * np.eye(patterns.shape[1])
            gains[first : first + _AT_ONCE] = np.linalg.inv(precision)[:, :count] @ seen
        return gains


def _continued(y: np.ndarray, steps: int) -> np.ndarray:
    """Each column as Burg's autoregression would go on, fading out. An abrupt end would ring."""
    ahead, behind, taps = y.T, y.T, np.ones((y.shape[1], 1))
    for _ in range(min(_ORDER, len(y) // 3)):
        ahead, behind = ahead[:, 1:], behind[:, :-1]
        power = np.sum(ahead**2 + behind**2, axis=1, keepdims=True) + 1e-300
        turn = -2 * np.sum(ahead * behind, axis=1, keepdims=True) / power
        ahead, behind = ahead + turn * behind, behind + turn * ahead
        taps = np.pad(taps, ((0, 0), (0, 1)))
        taps = taps + turn * taps[:, ::-1]
    rest = np.zeros(steps)
    columns = [
        scipy.signal.lfilter([1], a, rest, zi=scipy.signal.lfiltic([1], a, past[: -len(a) : -1]))[0]
        for a, past in zip(taps, y.T, strict=True)
    ]
    return np.transpose(columns) * scipy.signal.windows.tukey(2 * steps, 0.6)[steps:, None]
