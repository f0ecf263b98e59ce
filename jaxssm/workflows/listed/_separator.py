"""A fitted model in the user's channels, which finds its sources in any recording."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np

from jaxssm.io import computing
from jaxssm.numerics import bridge, levels_of, stretches, trend
from jaxssm.workflows.listed._shapes import padded_steps
from jaxssm.workflows.listed._task import Screened

WINDOW = 2**17  # A longer stretch is smoothed in windows that overlap by a quarter.
_SHORTEST_STRETCH = 8  # samples
_SLOW_PRIOR = 1e4  # How much further than in the fit a drift may have wandered, in variance.

Chosen = list[int] | slice


@dataclasses.dataclass(frozen=True)
class Separator(abc.ABC):
    """A model of channels / scale, whose states give the sources through `projection`."""

    scale: np.ndarray
    mixing: np.ndarray
    noise_cov: np.ndarray
    projection: np.ndarray
    drifts: np.ndarray  # which sources take what is slower than `horizon`
    horizon: int  # the length of the pieces that were fitted

    window: ClassVar[int] = WINDOW

    def state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    @property
    def caution(self) -> str | None:
        """A warning for whoever removes its sources."""
        return None

    def reordered(self, order: np.ndarray, factors: np.ndarray) -> Self:
        """The same model, with new sources that are `factors` times the sources `order`."""
        mixing, drifts = self.mixing[:, order] / factors, self.drifts[order]
        projection = self.projection[order] * factors[:, None]
        return dataclasses.replace(self, mixing=mixing, projection=projection, drifts=drifts)

    def separate(
        self, data: Screened, chosen: Chosen = slice(None), level: np.ndarray | None = None
    ) -> np.ndarray:
        """The chosen sources, as (sources, times). They are zero where no channel has data.

        Drifts are measured from `level`, which is by default each channel's mean.
        """
        absent, jumps = data.absent, data.jumps
        sources = np.zeros((len(self.projection[chosen]), len(jumps)))
        if not len(sources):
            return sources
        spans = stretches(data.breaks, absent, jumps, data.bad)
        void = absent[:, spans[:, 0]].all(axis=0)
        passed = jumps[spans[:, 0]] | (spans[:, 1] - spans[:, 0] < _SHORTEST_STRETCH)
        smoothed = spans[~void & ~passed]
        if not len(smoothed) and not void.all():
            raise ValueError(
                f"No unbroken stretch has the {_SHORTEST_STRETCH} samples that separation needs. "
                "Give longer epochs or fewer BAD marks, or clean the recording before cutting it."
            )
        longest = padded_steps(min(np.max(smoothed[:, 1] - smoothed[:, 0], initial=0), self.window))
        level = levels_of(data.samples, data.missing, data.bad) if level is None else level
        with computing():
            for start, stop in smoothed:
                for window, kept in _windows(start, stop, self.window):
                    rows = zip(data.samples[:, window], data.missing[:, window], strict=True)
                    y = (np.array([bridge(*row) for row in rows]).T - level) / self.scale
                    # Two padded lengths, so that two compiled programs serve all stretches.
                    padded = longest // 16 if len(y) <= longest // 16 else longest
                    found = self._smooth(y, ~absent[:, start], int(padded), chosen)
                    sources[:, window][:, kept] = found[kept].T
        between = np.zeros(len(jumps), bool)
        for start, stop in spans[passed & ~void]:
            between[start:stop] = True
        for row in sources if between.any() else []:
            row[:] = bridge(row, between)
        return sources

    def _smooth(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        mixing, noise_cov = self._seen(present)
        y = y * present
        slow = trend(y, self.horizon)
        sources = self._fast_sources(y - slow, present, padded, chosen)
        # The fit saw nothing this slow, so the smoother would spread it over every source.
        patterns = mixing[:, self.drifts]
        view = np.linalg.solve(noise_cov, patterns)
        prior = 1 / (_SLOW_PRIOR * np.sum(self.projection[self.drifts] ** 2, axis=1))
        weights = np.zeros(mixing.T.shape)
        weights[self.drifts] = np.linalg.solve(view.T @ patterns + np.diag(prior), view.T)
        return sources + slow @ weights[chosen].T

    def _seen(self, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixing and the noise covariance, with no weight on absent channels."""
        noise_cov = np.where(np.outer(present, present), self.noise_cov, np.eye(len(present)))
        return self.mixing * present[:, None], noise_cov

    @abc.abstractmethod
    def _fast_sources(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        """The sources of y less its trend, as (steps, sources), by a program of `padded` steps."""


def _windows(start: int, stop: int, size: int) -> Iterator[tuple[slice, slice]]:
    """Each window of a stretch, and the part of it that is kept."""
    if stop - start <= size:
        yield slice(start, stop), slice(None)
        return
    margin = size // 8
    for first in range(start, stop, size - 2 * margin):
        begin = min(max(first - margin, start), stop - size)
        yield (slice(begin, begin + size), slice(first - begin, first - begin + size - 2 * margin))
