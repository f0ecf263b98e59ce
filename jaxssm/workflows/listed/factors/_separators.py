"""Dynamical factor analysis as a separator, over white noise or the aperiodic background.

The main model finds the latter. DFA then sees the data with that background made white, so
its factors have nothing to explain but the peaks. The filters have no delay, so a rhythm keeps one
pattern. A source gets its colour back on the way out.
"""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from jaxssm import dfa
from jaxssm.numerics import Status
from jaxssm.workflows.listed._pieces import whiten
from jaxssm.workflows.listed._separator import Chosen, Separator
from jaxssm.workflows.listed._wiener import WienerSeparator


@dataclasses.dataclass(frozen=True)
class FactorSeparator(Separator):
    """A `DFA` over some `rows` of the channels / scale, after the whitening filter `taps`."""

    networks: dict[str, np.ndarray]
    rows: np.ndarray
    taps: np.ndarray

    window: ClassVar[int] = 2**14  # Each step holds every tanh unit.

    @property
    def caution(self) -> str:
        return (
            "The sources of 'dfa' and 'ndfa' are not held to their bands, so removing some can "
            "change the power in other bands. Use the default background."
        )

    def _fast_sources(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        y, present, lags = y[:, self.rows], present[self.rows], len(self.taps) - 1
        # Unlike a linear smoother, the networks do not commute with the filter. So they see the
        # whitened data, and the filter is undone from the first few sources of the plain data.
        plain = self._infer(y, present, padded)
        if not lags or len(y) < lags + 2:
            return plain[:, chosen]
        white = self._infer(whiten(y[None], self.taps)[0], present, padded)
        past = [scipy.signal.lfiltic([1], self.taps, column[::-1]) for column in plain[:lags].T]
        rest, _ = scipy.signal.lfilter([1], self.taps, white, axis=0, zi=np.transpose(past))
        return np.concatenate([plain[:lags], rest])[:, chosen]

    def _infer(self, y: np.ndarray, present: np.ndarray, padded: int) -> np.ndarray:
        return infer_factors(self.networks, y, present, padded) @ self.projection.T


def infer_factors(
    networks: dict[str, np.ndarray], y: np.ndarray, present: np.ndarray, padded: int
) -> np.ndarray:
    rows = np.pad(y, ((0, padded - len(y)), (0, 0)))
    found = dfa.infer(dfa.from_arrays(networks), rows, present=present, length=len(y))
    if found.status == Status.NON_FINITE:
        raise FloatingPointError(
            "The sources of these data are not finite. Check that they have the units of the "
            "fitted data, and no extreme values."
        )
    return np.asarray(found.params.factors)[: len(y)]


@dataclasses.dataclass(frozen=True)
class Whitener:
    """What makes the background of a spectral fit white, with unit variance in each direction."""

    linear: WienerSeparator
    others: np.ndarray  # its oscillators that count as background, and are subtracted
    lifts: np.ndarray  # frequencies, and the log of the gain in power that undoes a low-pass filter

    def gains(self, size: int) -> np.ndarray:
        """For a transform of this size, as (directions, frequencies)."""
        frequencies = scipy.fft.rfftfreq(size, 1 / self.linear.sfreq)
        lifts = np.exp(np.interp(frequencies, *self.lifts))
        return np.sqrt(lifts / self.linear.spectra(frequencies))

    def __call__(self, y: np.ndarray, present: np.ndarray, padded: int) -> np.ndarray:
        """From (steps, channels) to (steps, directions)."""
        rest = self.linear.without(y, present, padded, self.others.tolist())
        rest = rest @ self.linear.unmixing.T
        return self.filtered(rest, self.gains(self.linear.size_for(padded)), padded)

    def filtered(self, y: np.ndarray, gains: np.ndarray, padded: int) -> np.ndarray:
        spectrum = gains * self.linear.transform(y.T, padded)
        return scipy.fft.irfft(spectrum, self.linear.size_for(padded))[:, : len(y)].T

    def patterns(self, white: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """In channels / scale, of (pieces, steps, factors) that have the patterns `white`."""
        power = np.mean(np.abs(scipy.fft.rfft(factors, axis=1)) ** 2, axis=0)
        sizes = np.exp(-np.log(self.gains(factors.shape[1])) @ (power / power.sum(axis=0)))
        return np.linalg.pinv(self.linear.unmixing) @ (white * sizes)

    def recolored(
        self, factors: np.ndarray, white: np.ndarray, patterns: np.ndarray, padded: int
    ) -> np.ndarray:
        """The sources that come closest with `patterns` to what `factors` make with `white`."""
        gains, seen = self.gains(self.linear.size_for(padded)), self.linear.unmixing @ patterns
        return self.filtered(factors, (seen * white).T @ gains / (seen.T**2 @ gains**2), padded)


@dataclasses.dataclass(frozen=True)
class WhitenedFactorSeparator(Separator):
    """A `DFA` of what `whitener` gives, in which the sources have the patterns `white`."""

    networks: dict[str, np.ndarray]
    whitener: Whitener
    white: np.ndarray

    window: ClassVar[int] = 2**14  # Each step holds every tanh unit.

    @property
    def aperiodic(self) -> WienerSeparator:
        return self.whitener.linear

    @property
    def caution(self) -> str | None:
        if self.networks["mixing_hidden_mean"].size and len(self.white) < self.white.shape[1]:
            return (
                "With more sources than channels, those of 'ndfa' can cancel each other, so "
                "removing some can add power. Check the result, or list fewer sources."
            )
        return None

    def reordered(self, order: np.ndarray, factors: np.ndarray) -> Self:
        moved = super().reordered(order, factors)
        return dataclasses.replace(moved, white=self.white[:, order] / factors)

    def _fast_sources(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        white = self.whitener(y, present, padded)
        factors = infer_factors(self.networks, white, np.ones(white.shape[1], bool), padded)
        factors = factors @ self.projection[chosen].T
        patterns = self.white[:, chosen], self.mixing[:, chosen]
        return self.whitener.recolored(factors, *patterns, padded)

    def state(self) -> dict[str, Any]:
        whitener = vars(self.whitener) | {"linear": self.aperiodic.state()}
        return super().state() | {"whitener": whitener}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        linear = WienerSeparator.from_state(state["whitener"]["linear"])
        state = state | {"whitener": Whitener(**state["whitener"] | {"linear": linear})}
        return cls(**state)
