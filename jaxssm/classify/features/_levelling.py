"""Whitening and levelling for the models of raw signals, and scaling for those of features."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxssm.classify._estimator import EpochArray

_NULL = 1e-9  # A direction with less than this share of the largest variance is rounding error.
_QUIETEST = 1e-4  # of an epoch's mean variance; a dead direction is not turned up without bound
_SILENCE = 1e-12
_ROUNDS = 4
_FEWEST_SAMPLES, _STEPS_PER_SOURCE, _FEWEST_STEPS = 2400, 4, 32


def of_eigenvalues(covs: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values, vectors = np.linalg.eigh(covs)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def _power(covs: np.ndarray, exponent: float, floor: float) -> np.ndarray:
    return of_eigenvalues(covs, lambda values: np.maximum(values, floor) ** exponent)


def _mean_variance(covs: np.ndarray) -> np.ndarray:
    return np.maximum(np.einsum("eii->e", covs) / covs.shape[-1], _SILENCE)[:, None, None]


def center(X: EpochArray) -> EpochArray:
    X = X - X[..., :1]  # This makes a constant channel exactly zero.
    return X - X.mean(axis=2, keepdims=True)


class Leveller(NamedTuple):
    """Maps channels to as many white components as their rank.

    Attributes:
        whitening: the map.
        coloring: its inverse, back to the channels' units.
        compression: None keeps each epoch's loudness. Otherwise each epoch gets unit mean variance,
            after its covariance has been raised to the power 1 − compression. For independent
            sources that only rescales each one, whatever their mixing.
    """

    whitening: Float[np.ndarray, "components channels"]
    coloring: Float[np.ndarray, "channels components"]
    compression: float | None

    @classmethod
    def fit(cls, X: EpochArray, compression: float | None) -> Self:
        X = center(X)
        covs = X @ X.mT / X.shape[2]
        unit = np.sqrt(np.einsum("eii->i", covs) / len(X))
        if not unit.any():
            raise ValueError("Every epoch of X is flat over time. Give signals, with time last.")
        inverse = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
        values, vectors = np.linalg.eigh(covs.mean(axis=0) * np.outer(inverse, inverse))
        kept = values > _NULL * values[-1]
        basis = vectors[:, kept] * np.sqrt(values[kept])
        whitening, coloring = (basis / values[kept]).T * inverse, unit[:, None] * basis
        # Give every epoch the same say, so that one artefact does not decide what white is.
        for _ in range(0 if compression is None else _ROUNDS):
            white = whitening @ covs @ whitening.T
            mean = np.mean(white / _mean_variance(white), axis=0)
            whitening = _power(mean, -0.5, _NULL) @ whitening
            coloring = coloring @ _power(mean, 0.5, _NULL)
        return cls(whitening, coloring, compression)

    def recentered(self, X: EpochArray, share: float) -> Self:
        """The same map, moved this share of the way to making X white."""
        white = self.whitening @ center(X)
        covs = white @ white.mT / X.shape[2]
        mean = np.mean(covs if self.compression is None else covs / _mean_variance(covs), axis=0)
        mean = (1 - share) * np.eye(len(mean)) + share * mean
        whitening = _power(mean, -0.5, _NULL) @ self.whitening
        return self._replace(whitening=whitening, coloring=self.coloring @ _power(mean, 0.5, _NULL))

    def apply(
        self, X: EpochArray
    ) -> tuple[Float[np.ndarray, "epochs times components"], Float[np.ndarray, "epochs cues"]]:
        """The components, with time first for the core, and the log loudness taken from them."""
        white = self.whitening @ center(X)
        if self.compression is None:
            return white.mT, np.empty((len(X), 0))
        covs = white @ white.mT / X.shape[2]
        loudness = _mean_variance(covs)
        gains = _power(covs / loudness, -self.compression / 2, _QUIETEST) / np.sqrt(loudness)
        gains /= np.sqrt(_mean_variance(gains @ covs @ gains))
        return white.mT @ gains, np.log(loudness[:, 0])


def thin(white: Float[np.ndarray, "epochs times components"]) -> np.ndarray:
    """Fewer samples of long epochs, adjusted so that each epoch keeps its covariance exactly.

    Classes differ mostly in their covariances, and a few thousand samples tell the rest.
    """
    epochs, times, sources = white.shape
    enough = max(_FEWEST_SAMPLES / epochs, _STEPS_PER_SOURCE * sources, _FEWEST_STEPS)
    if (stride := int(times / enough)) < 2:
        return white
    kept = white[:, ::stride]
    whole, part = (y.mT @ y / y.shape[1] for y in (white, kept))
    return kept @ (_power(part, -0.5, _SILENCE) @ _power(whole, 0.5, 0.0))


class Scaler(NamedTuple):
    """Drops constant features, and brings the rest to zero mean and unit variance."""

    varying: Bool[np.ndarray, " features"]
    center: Float[np.ndarray, " kept"]
    unit: Float[np.ndarray, " kept"]

    @classmethod
    def fit(cls, X: EpochArray) -> Self:
        varying = np.ptp(X, axis=(0, 2)) > 0
        return cls(varying, X.mean(axis=(0, 2))[varying], X.std(axis=(0, 2))[varying])

    def apply(self, X: EpochArray) -> Float[np.ndarray, "epochs frames kept"]:
        return (X[:, self.varying].mT - self.center) / self.unit
