"""The sources that come and go in a result of format 2, found by `switching` at the full rate."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
import scipy

from jaxssm import switching
from jaxssm.io import computing
from jaxssm.numerics import bridge, runs
from jaxssm.switching import SwitchingModel, band_pass
from jaxssm.workflows.legacy._heartbeat import Heartbeat
from jaxssm.workflows.legacy._timeline import lay_out
from jaxssm.workflows.listed import Screened

_WINDOW, _AT_ONCE, _MARGIN_SECONDS = 4096, 8, 1.5
# A band, a length in seconds, and the most power there, in units of the usual.
_LEFT_OVER = ((1.0, 40.0), 0.5, 100), ((6.0, 40.0), 0.1, 20)
_SWAMPED = 4  # a level
_SECONDS, _FADE_SECONDS = 0.5, 0.1


@dataclasses.dataclass(frozen=True)
class Artefacts:
    """A model of channels / scale. Its sources are the bursts and then the heart's, in `order`."""

    rate: float
    scale: np.ndarray
    basis: np.ndarray  # (channels, rank): the coordinates of `bursts`
    cov: np.ndarray  # of the channels, to stand in for absent ones
    usual: np.ndarray  # the size of each channel's EEG
    bursts: SwitchingModel | None
    slow: np.ndarray  # which of the bursts are
    heart: Heartbeat | None
    order: np.ndarray
    factors: np.ndarray  # by which each source is multiplied, after ordering

    @property
    def _patterns(self) -> np.ndarray:
        bursts = self.basis @ self.bursts.mixing if self.bursts else self.basis[:, :0]
        return np.hstack([bursts, self.heart.patterns if self.heart else self.basis[:, :0]])

    @property
    def mixing(self) -> np.ndarray:
        return self.scale[:, None] * self._patterns[:, self.order] / self.factors

    def separate(
        self, data: Screened, supplies: tuple[float, ...], ecg: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sources, and the starts and stops of what is not repaired. All is at `self.rate`."""
        timeline = lay_out(data, supplies)
        y, mask = np.divide(timeline.y, self.scale, out=timeline.y), timeline.mask
        for place, absent in timeline.absences:
            seen = np.linalg.pinv(self.cov[np.ix_(~absent, ~absent)], 1e-9, hermitian=True)
            y[place, absent] = y[place, ~absent] @ seen @ self.cov[np.ix_(~absent, absent)]
        bursts = levels = beats = np.zeros((len(y), 0))
        if self.heart:
            ecg = ecg if ecg is None else timeline.along(ecg)
            beats = self.heart.separate(y, mask, self.rate, ecg)
            y -= beats @ self.heart.patterns.T
        if self.bursts:
            bursts, levels = _smoothed(self.bursts, y @ self.basis, mask, self.rate)
            y -= bursts @ (self.basis @ self.bursts.mixing).T
        y[~mask] = 0
        bad = _unrepaired(y, self.usual, levels[:, self.slow], self.rate)
        sources = np.hstack([bursts, beats])[:, self.order] * self.factors
        sources = timeline.back(sources * _fading(bad, self.rate)[:, None])
        skipped = ~timeline.back(mask[:, None])[0] & ~data.absent.all(axis=0)
        for row in sources if skipped.any() else []:
            row[:] = bridge(row, skipped)
        return sources, runs(timeline.back(bad[:, None])[0] | data.jumps)

    def state(self) -> dict[str, Any]:
        parts = {"bursts": self.bursts, "heart": self.heart}
        return vars(self) | {name: part and _fields(part) for name, part in parts.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        kinds = {"bursts": SwitchingModel, "heart": Heartbeat}
        return cls(**state | {n: state[n] and kind(**state[n]) for n, kind in kinds.items()})


def _fields(part: Any) -> dict[str, Any]:
    return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}


def _smoothed(model: SwitchingModel, y: np.ndarray, mask: np.ndarray, sfreq: float) -> tuple:
    """The sources and their likeliest levels, each as (steps, sources)."""
    margin, means, levels = round(_MARGIN_SECONDS * sfreq), [], []
    hop = _WINDOW - 2 * margin
    for first in range(0, len(y), _AT_ONCE * hop):
        index = first + hop * np.arange(_AT_ONCE)[:, None] + np.arange(_WINDOW) - margin
        inside, index = (index >= 0) & (index < len(y)), np.clip(index, 0, len(y) - 1)
        with computing():
            found = jax.device_get(switching.smooth(model, y[index], mask[index] & inside))
        means += list(found.means[:, margin : margin + hop])
        chosen = np.repeat(found.probabilities.argmax(axis=-1), model.frame, axis=1)
        levels += list(chosen[:, margin : margin + hop])
    return np.concatenate(means)[: len(y)], np.concatenate(levels)[: len(y)]


def _unrepaired(
    rest: np.ndarray, usual: np.ndarray, slow_levels: np.ndarray, sfreq: float
) -> np.ndarray:
    """True where `rest` is still far from EEG, or slow sources swamp most of the directions."""
    width, wild = round(_SECONDS * sfreq) + 1, np.zeros(len(rest), bool)
    for band, seconds, most in _LEFT_OVER:
        rows = (band_pass(row[None], band, sfreq)[0] for row in map(np.ascontiguousarray, rest.T))
        power = sum((row / size) ** 2 for row, size in zip(rows, usual, strict=True)) / len(usual)
        wild |= scipy.ndimage.uniform_filter1d(power, round(seconds * sfreq) + 1) > most
    swamped = np.sum(slow_levels >= _SWAMPED, axis=1) > max(len(usual) / 2, 1)
    grown = scipy.ndimage.maximum_filter1d(wild | swamped, 2 * width)
    return scipy.ndimage.minimum_filter1d(grown, width)


def _fading(bad: np.ndarray, sfreq: float) -> np.ndarray:
    """1 outside the bad stretches, and falling to 0 just inside them."""
    width = round(_FADE_SECONDS * sfreq) | 1
    inside = scipy.ndimage.minimum_filter1d(bad, width).astype(float)
    return 1 - np.convolve(np.pad(inside, width // 2, "edge"), np.ones(width), "valid") / width
