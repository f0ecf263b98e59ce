"""What the classifiers of band-passed signals share."""

from typing import Any, Self

import numpy as np

from jaxssm.classify._estimator import EpochArray
from jaxssm.classify.estimators._classifier import Classifier, Evidence, Targets
from jaxssm.classify.estimators._population import Population
from jaxssm.classify.features import Contrasts, Prior, Reference


class SignalClassifier(Classifier):
    """Beside a subclass's model stand the contrasts of each band. Calibration weighs the two."""

    bands: int
    population: Population | None
    _prior_: Any

    def _fit_model(self, X: EpochArray, targets: Targets) -> Evidence | None:
        raise NotImplementedError

    def _model_evidence(self, X: EpochArray) -> Evidence:
        raise NotImplementedError

    def _fit(self, X: EpochArray, targets: Targets) -> Evidence | None:
        self._check_options(bands=0)
        if self.population is not None:
            if not isinstance(self.population, Population):
                raise TypeError(f"population must be a Population, got {self.population!r}.")
            self.population._check(self.classes_, self.ch_names_, X.shape[1], self.bands)
        held_out = self._fit_model(X, targets)
        if held_out is None and self.population is not None:
            raise ValueError("A population needs calibrate=True and plain=False.")
        if held_out is None or not self.bands:
            return held_out
        prior, span = (
            (self.population._prior, self.population._span) if self.population else (None, None)
        )
        reference, labels = Reference.fit(X, self.bands, span), targets.labels
        logs, scores = reference.logs(X), np.empty_like(held_out.scores)
        for fold in targets.held_out():
            contrasts = Contrasts.fit(logs[~fold], labels[~fold], len(self.classes_))
            scores[fold] = contrasts.scores(logs[fold], prior)
        self._reference_, self._prior_ = tuple(reference), prior and tuple(prior)
        self._contrasts_ = tuple(Contrasts.fit(logs, labels, len(self.classes_)))
        return Evidence(np.stack([scores, held_out.scores]), held_out.cues)

    def _evidence(self, X: EpochArray) -> Evidence:
        own = self._model_evidence(X)
        if not hasattr(self, "_contrasts_"):
            return own
        logs, prior = (
            Reference(*self._reference_).logs(X),
            self._prior_ and Prior(*self._prior_),
        )
        return Evidence(
            np.stack([Contrasts(*self._contrasts_).scores(logs, prior), own.scores]), own.cues
        )

    def _update_contrasts(
        self, X: EpochArray, members: np.ndarray, share: float, held: float
    ) -> None:
        """`held` is the epochs that each class's present mean counts for."""
        if not hasattr(self, "_contrasts_"):
            return
        old, reference = Contrasts(*self._contrasts_), Reference(*self._reference_)
        counts = (held + members.sum(axis=0))[:, None, None, None]
        moved = reference.recentered(X, share)
        means = (held * old.means + np.tensordot(members.T, moved.logs(X), 1)) / counts
        self._reference_, self._contrasts_ = tuple(moved), tuple(old._replace(means=means))

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        state["options"]["population"] = self.population and self.population._state()
        return state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        estimator = super()._from_state(state)
        estimator.population = estimator.population and Population._from_state(estimator.population)  # type: ignore[arg-type]
        return estimator
