"""Dynamical factor analysis as a separator."""

import dataclasses
from typing import ClassVar

import numpy as np
import scipy

from jaxssm import dfa
from jaxssm.numerics import Status
from jaxssm.workflows.listed._background import whiten
from jaxssm.workflows.listed._separator import Chosen, Separator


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
