"""Scaling for the models of feature frames."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from sklearn.covariance import ledoit_wolf

from jaxssm.classify._estimator import EpochArray


class Scaler(NamedTuple):
    """Centres frames, drops constant features, and brings the rest to unit variance."""

    centre: Float[np.ndarray, " features"]
    weights: Float[np.ndarray, "features kept"]

    @classmethod
    def fit(cls, X: EpochArray) -> Self:
        varying = np.ptp(X, axis=(0, 2)) > 0
        return cls(
            X.mean(axis=(0, 2)), np.eye(len(varying))[:, varying] / X.std(axis=(0, 2))[varying]
        )

    def decorrelated(self, X: EpochArray, labels: Int[np.ndarray, " epochs"]) -> Self:
        """The scaler that also whitens the frames' covariance within classes."""
        frames = self.apply(X)
        for label in np.unique(labels):
            frames[labels == label] -= frames[labels == label].mean(axis=(0, 1))
        cov, _ = ledoit_wolf(frames.reshape(-1, frames.shape[2]), assume_centered=True)
        values, vectors = np.linalg.eigh(cov)
        whitening = vectors / np.sqrt(np.maximum(values, 1e-6)) @ vectors.T
        return type(self)(self.centre, self.weights @ whitening)

    def apply(self, X: EpochArray) -> Float[np.ndarray, "epochs frames kept"]:
        return (X.mT - self.centre) @ self.weights
