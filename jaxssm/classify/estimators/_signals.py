"""What the classifiers of band-passed signals share, and what other subjects can teach them."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxssm.classify._estimator import EpochArray, EpochsLike, Estimator
from jaxssm.classify.estimators._classifier import Classifier, Evidence, Targets, encode, labels_of
from jaxssm.classify.features import Contrasts, Prior, Reference, fit_population
from jaxssm.io import Saveable, computing
from jaxssm.numerics import check_count


class Population(Saveable):
    """How the classes differ in other subjects, or on other days: a prior for a new one.

    Pass it as `GenerativeICA(population=...)`. Each subject is aligned by their own usual
    covariance. A hierarchical model weighs them, and its shrinkage is tuned by leaving each out.

    Args:
        X: each subject's epochs, as arrays or MNE Epochs, with the same channels, rate and filter.
        y: each subject's labels, with every class. For Epochs, by default their events' names.
        bands: as in the classifier.

    Raises:
        ValueError: if X and y are not lists with an entry for each subject, or the subjects differ
            in their classes.
    """

    def __init__(
        self, X: Sequence[EpochsLike], y: Sequence[ArrayLike] | None = None, bands: int = 2
    ) -> None:
        check_count("bands", bands, 1)
        one_subject = isinstance(X, np.ndarray) and X.ndim != 4
        if not len(X) or one_subject or (y is not None and len(y) != len(X)):
            raise ValueError("Give a list with each subject's epochs, and one with their labels.")
        reader, span, subjects = _Reader(), None, []
        for n, epochs in enumerate(X):
            data = reader._matched(epochs, False) if n else reader._read(epochs, reset=True)
            classes, labels = encode(labels_of(epochs, None if y is None else y[n]), len(data))
            if n and classes.tolist() != self._classes:
                raise ValueError(
                    f"Subject {n} has the classes {classes.tolist()}, not {self._classes}."
                )
            self._classes: list = classes.tolist()
            reference = Reference.fit(data, bands, span)
            logs, span = reference.logs(data), reference.span
            subjects.append((logs, labels))
        with computing():
            self._names, self._span, self._prior = reader.ch_names_, span, fit_population(subjects)

    def __repr__(self) -> str:
        return f"<Population, worth {self._prior.worth:.3g} epochs of each of {self._classes}>"

    def _check(
        self, classes: np.ndarray, names: list[str] | None, channels: int, bands: int
    ) -> None:
        _, own_bands, own_channels, _ = self._prior.shifts.shape
        for what, ours, theirs in (
            ("classes", self._classes, classes.tolist()),
            ("channels", own_channels, channels),
            ("channels", self._names or names, names or self._names),
            ("bands", own_bands, bands),
        ):
            if ours != theirs:
                raise ValueError(
                    f"The population's {what} are {ours}, and here {theirs}. Make them agree."
                )

    def _state(self) -> dict[str, Any]:
        return vars(self) | {"_prior": tuple(self._prior)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        population = cls.__new__(cls)
        vars(population).update(state, _prior=Prior(*state["_prior"]))
        return population


class _Reader(Estimator):
    """It holds later subjects to the first one's channels and rate."""


class SignalClassifier(Classifier):
    """Beside a subclass's model stand the contrasts of each band. Calibration weighs the two."""

    bands: int
    population: Population | None
    _prior_: Any
    _reference_: tuple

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
        prior = self.population._prior if self.population else None
        span = self.population._span if self.population else None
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
        logs = Reference(*self._reference_).logs(X)
        scores = Contrasts(*self._contrasts_).scores(logs, self._prior_ and Prior(*self._prior_))
        return Evidence(np.stack([scores, own.scores]), own.cues)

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
