"""The factorial model as a separator."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxssm import lgssm
from jaxssm.factorial import FLGSSM
from jaxssm.numerics import compiled
from jaxssm.workflows.listed._pieces import Frame
from jaxssm.workflows.listed._separator import Chosen, Separator
from jaxssm.workflows.listed._shapes import padded_count

_DYNAMICS = "transition", "transition_cov", "transition_fluctuation", "emission_fluctuation"


@dataclasses.dataclass(frozen=True)
class LinearSeparator(Separator):
    """The factorial model, as an `LGSSM`."""

    transition: np.ndarray
    transition_cov: np.ndarray
    transition_fluctuation: np.ndarray
    emission_fluctuation: np.ndarray

    @classmethod
    def of(cls, model: FLGSSM, frame: Frame, drifts: np.ndarray, horizon: int) -> Self:
        chain, projection = jax.device_get(_chain(model))
        basis, none = frame.basis, np.zeros_like(chain.transition)
        # The directions without signal get noise, and so no weight.
        null = np.eye(len(basis)) - basis @ basis.T
        cov = basis @ chain.emission_cov @ basis.T + null * np.mean(np.diag(chain.emission_cov))
        common = frame.scale, basis @ np.asarray(model.mixing), cov, projection, drifts, horizon
        dynamics = (getattr(chain, name) for name in _DYNAMICS)
        return cls(*common, *(none if each is None else each for each in dynamics))

    def _fast_sources(
        self, y: np.ndarray, present: np.ndarray, padded: int, chosen: Chosen
    ) -> np.ndarray:
        mixing, noise_cov = self._seen(present)
        states = padded_count(len(self.transition))
        spare = 0, states - len(self.transition)
        projection = np.pad(self.projection, ((0, 0), spare))
        parameters: dict[str, Any] = {
            "initial_mean": np.zeros(states),
            "initial_cov": np.eye(states),
            "emission": mixing @ projection,
            "emission_cov": noise_cov,
        } | {name: np.pad(getattr(self, name), spare) for name in _DYNAMICS}
        parameters["transition_cov"] += np.diag(np.arange(states) >= len(self.transition))
        chain = lgssm.LGSSM(**parameters)
        rows = np.pad(y, ((0, padded - len(y)), (0, 0)))
        return np.asarray(_means(chain, rows, np.int32(len(y))))[: len(y)] @ projection[chosen].T


@compiled
def _chain(model: FLGSSM) -> tuple[lgssm.LGSSM, Array]:
    return model.to_lgssm(fluctuations=True), model.projection


@compiled
def _means(chain: lgssm.LGSSM, y: ArrayLike, length: ArrayLike) -> Array:
    return lgssm.expected_statistics(chain, y, method="cyclic", length=length).means
