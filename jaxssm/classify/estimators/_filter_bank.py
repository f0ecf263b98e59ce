"""Generative ICA in each frequency band."""

from typing import Any, Self

import numpy as np

from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.estimators._classifier import Classifier, Evidence, Targets
from jaxssm.classify.estimators._ica import GenerativeICA
from jaxssm.classify.features import span_of, split


class FilterBankICA(Classifier):
    """One generative ICA model for each class in each frequency band, and nothing beside them.

    X is (epochs, channels, times). The bands are independent given the class, so their
    log-likelihoods add. Unlike in `GenerativeICA`, what `patterns_` shows is all that classifies.

    Args:
        bands: how many there are. They divide the signal's own band in equal ratios.
        shrinkage: as in `GenerativeICA`.

    Attributes:
        models_: the fitted `GenerativeICA(bands=0)` of each band, from the lowest.
        patterns_: (bands, classes, sources, channels), as in each of those.
        edges_: of the bands, in cycles a sample.
        classes_, status_, n_iter_: the labels, why the fit stopped, and after how many iterations.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapter 4.
    """

    def __init__(self, bands: int = 2, *, shrinkage: float = 1.0) -> None:
        self.bands, self.shrinkage = bands, shrinkage

    def _fit(self, X: EpochArray, targets: Targets) -> Evidence:
        self._check_options(bands=1)
        if X.shape[2] < 4 * self.bands:
            raise ValueError(
                f"Epochs of {X.shape[2]} samples are too short for {self.bands} bands. Lengthen "
                "them, or use fewer."
            )
        low, high = span_of(X)
        self.edges_ = np.geomspace(low, high, self.bands + 1)
        self.models_ = [GenerativeICA(bands=0, shrinkage=self.shrinkage) for _ in range(self.bands)]
        labels, found = self.classes_[targets.labels], []
        for model, band in zip(self.models_, self._split(X), strict=True):
            found.append(model._learn(band, labels, targets.folds))
        self.status_, self.n_iter_ = max((one.status_, one.n_iter_) for one in self.models_)
        rank = min(one.patterns_.shape[2] for one in self.models_)
        self.patterns_ = np.stack([one.patterns_[:, 0, :rank] for one in self.models_])
        return _joined(found)

    def _evidence(self, X: EpochArray) -> Evidence:
        pairs = zip(self.models_, self._split(X), strict=True)
        return _joined([model._evidence(band) for model, band in pairs])

    def _split(self, X: EpochArray) -> list[EpochArray]:
        return split(X, self.edges_[[0, -1]], len(self.models_))

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        state["fitted"]["models_"] = [model._state() for model in self.models_]
        return state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        models = [GenerativeICA._from_state(one) for one in state["fitted"]["models_"]]
        return super()._from_state(state | {"fitted": state["fitted"] | {"models_": models}})


def _joined(bands: list[Any]) -> Evidence:
    scores, cues = zip(*bands, strict=True)
    return Evidence(np.sum(scores, axis=0), np.hstack(cues))
