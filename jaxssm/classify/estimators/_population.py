"""What other subjects can teach a classifier."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxssm.classify._estimator import EpochsLike, Estimator
from jaxssm.classify.estimators._classifier import encode, event_names
from jaxssm.classify.features import Contrasts, Prior, Reference
from jaxssm.io import Saveable
from jaxssm.numerics import check_count

_WORTHS = (1, 2, 4, 8, 16, 32, 64)  # epochs of each class
_REHEARSED, _FEW = 12, 5  # subjects, and the epochs of each class that they learn from


class Population(Saveable):
    """How the classes differ in other subjects, or on other days: a prior for a new one.

    Pass it as `GenerativeICA(population=...)`. Each subject is aligned by their own usual
    covariance. How much they count is chosen by leaving each of them out in turn.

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
        if (
            not len(X)
            or (y is not None and len(y) != len(X))
            or (isinstance(X, np.ndarray) and X.ndim != 4)
        ):
            raise ValueError("Give a list with each subject's epochs, and one with their labels.")
        reader, span, subjects = _Reader(), None, []
        for n, epochs in enumerate(X):
            data = reader._matched(epochs, False) if n else reader._read(epochs, reset=True)
            classes, labels = encode(event_names(epochs) if y is None else y[n], len(data))
            if n and classes.tolist() != self._classes:
                raise ValueError(
                    f"Subject {n} has the classes {classes.tolist()}, not {self._classes}."
                )
            self._classes: list = classes.tolist()
            reference = Reference.fit(data, bands, span)
            logs, span = reference.logs(data), reference.span
            subjects.append((logs, labels))
        self._names, self._span, self._prior = reader.ch_names_, span, _prior_of(subjects)

    def __repr__(self) -> str:
        return f"<Population, worth {self._prior.worth:g} epochs of each of {self._classes}>"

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


def _prior_of(subjects: list[tuple[np.ndarray, np.ndarray]]) -> Prior:
    """Each has `Reference.logs` and labels. A lone one is worth half its own epochs."""
    classes = subjects[0][1].max() + 1
    means = np.array([[logs[y == n].mean(axis=0) for n in range(classes)] for logs, y in subjects])
    shifts = means - means.mean(axis=1, keepdims=True)
    if len(subjects) == 1:
        return Prior(shifts[0], len(subjects[0][1]) / classes / 2)
    margins = np.zeros(len(_WORTHS))
    for n, (logs, labels) in enumerate(subjects[:_REHEARSED]):
        members, others = np.eye(classes)[labels], np.delete(shifts, n, axis=0).mean(axis=0)
        places, fewest = (
            np.sum((members.cumsum(axis=0) - 1) * members, axis=1),
            members.sum(axis=0).min(),
        )
        few = min(_FEW, fewest // 2)
        for turn in range(int(min(fewest // few, 4))):
            own = places // few == turn
            fitted = Contrasts.fit(logs[own], labels[own], classes)
            for k, worth in enumerate(_WORTHS):
                scores = fitted.scores(logs[~own], Prior(others, worth))
                scores -= scores.mean(axis=1, keepdims=True)
                margins[k] += np.mean(scores * members[~own]) / (scores.std() or 1)
    return Prior(shifts.mean(axis=0), _WORTHS[margins.argmax()])
