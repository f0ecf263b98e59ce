"""Scaling for the models of feature frames."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxssm.classify._estimator import EpochArray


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
