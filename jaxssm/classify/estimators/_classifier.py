"""The scikit-learn interface of the classifiers."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from jaxssm.classify._estimator import EpochArray, EpochsLike, Estimator, as_epochs_list
from jaxssm.classify.probabilities import (
    Calibration,
    LiveClassifier,
    Persistence,
    Scores,
    assign_folds,
    calibrate,
)
from jaxssm.io import computing
from jaxssm.numerics import Fit, JaxssmWarning, Status, check_count, warn


class Targets(NamedTuple):
    """Each training epoch's class, from 0, and the inner fold that holds it out."""

    labels: Int[np.ndarray, " epochs"]
    folds: Int[np.ndarray, " epochs"]

    def held_out(self) -> list[Bool[np.ndarray, " epochs"]]:
        return [self.folds == fold for fold in np.unique(self.folds)]


class Evidence(NamedTuple):
    """What a model says of epochs: a score for each class, and cues that the scores leave out."""

    scores: Float[np.ndarray, "*models epochs classes"]
    cues: Float[np.ndarray, "epochs cues"]

    @classmethod
    def of(cls, scores: ArrayLike) -> Self:
        scores = np.asarray(scores)
        return cls(scores, np.empty((len(scores), 0)))


class _ConvergenceWarning(JaxssmWarning, ConvergenceWarning):
    """Filters for either class catch it."""


class Classifier(ClassifierMixin, Estimator):
    """A subclass learns to score each class; this turns the scores into probabilities."""

    calibrate: bool
    classes_: np.ndarray
    status_: Status
    n_iter_: int
    _calibration_: tuple
    _persistence_: tuple

    def _fit(self, X: EpochArray, targets: Targets) -> Evidence | None:
        """Learn, and if calibrating return the evidence on each epoch when it was held out."""
        raise NotImplementedError

    def _evidence(self, X: EpochArray) -> Evidence:
        raise NotImplementedError

    def _fold_count(self) -> int:
        return 3

    def fit(
        self, X: EpochsLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Learn from labelled epochs, given in the order of their recording.

        Args:
            X: an array, or MNE Epochs, of which the good data channels are used.
            y: each epoch's label. For Epochs it defaults to the names of their events.
            groups: each epoch's run or session, so that inner validation holds out whole ones.
                Without them it holds out stretches of neighbouring epochs.

        Returns:
            The classifier itself.

        Raises:
            ValueError: if X is constant or has the wrong shape, or the labels do not match it.
            FloatingPointError: if the fit's objective is not finite.
        """
        self._learn(X, y, groups)
        return self

    def _learn(
        self, X: EpochsLike, y: ArrayLike | None, groups: ArrayLike | None
    ) -> Evidence | None:
        data = self._read(X, reset=True)
        if not np.ptp(data, axis=(0, 2)).any():
            raise ValueError("X is constant, so there is nothing to learn. Check the channels.")
        self.classes_, labels = encode(labels_of(X, y), len(data))
        targets = Targets(labels, assign_folds(labels, groups, self._fold_count()))
        with computing():
            found = Calibration()
            if (held_out := self._fit(data, targets)) is not None:
                found = calibrate(*held_out, labels)
                logs = log_softmax(found.logits(*held_out), axis=1)
                self._persistence_ = tuple(Persistence.fit(logs, labels))
        self._calibration_, self._length_ = tuple(found), data.shape[2]
        return held_out

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_calibration_")

    def predict_log_proba(self, X: EpochsLike) -> Scores:
        """The log probability of each class.

        Args:
            X: an array or MNE Epochs, with the channels of the fit.

        Returns:
            An array of (epochs, classes), in the order of `classes_`.

        Raises:
            ValueError: if X does not match the training data, or is too far from them to be scored.
        """
        data = self._read(X)
        with computing():
            logits = Calibration(*self._calibration_).logits(*self._evidence(data))
        if len(bad := np.flatnonzero(~np.isfinite(logits).all(axis=1))):
            raise ValueError(
                f"Epoch {bad[0]} is too far from the training data to be scored. Check its units."
            )
        return log_softmax(logits, axis=1)

    def predict_proba(self, X: EpochsLike) -> Scores:
        """The probability of each class. The argument and errors are those of `predict_log_proba`.

        Returns:
            An array of (epochs, classes), in the order of `classes_`.
        """
        return np.exp(self.predict_log_proba(X))

    def filter_proba(self, X: EpochsLike) -> Scores:
        """As `predict_proba`, but given each epoch and all before it in X, and none after.

        It is for a stream in which a task lasts for many epochs. How long, it learns from the
        order of the training labels.

        Args:
            X: the epochs, in the order of their recording.

        Returns:
            An array of (epochs, classes), in the order of `classes_`.

        Raises:
            ValueError: if the fit was not calibrated.
        """
        logs = self.predict_log_proba(X)
        if not hasattr(self, "_persistence_"):
            raise ValueError("filter_proba needs a calibrated fit. Fit again with the defaults.")
        with computing():
            return Persistence(*self._persistence_).filter(logs)

    def decision_function(self, X: EpochsLike) -> np.ndarray:
        """Scores for ranking epochs. The argument and errors are those of `predict_log_proba`.

        Returns:
            With two classes, the log odds of the second; otherwise `predict_log_proba`.
        """
        logs = self.predict_log_proba(X)
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs

    def predict(self, X: EpochsLike) -> np.ndarray:
        """Classify epochs. The argument and errors are those of `predict_log_proba`.

        Returns:
            The most probable label of each.
        """
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def score(
        self, X: EpochsLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """The accuracy.

        Args:
            X: as for `predict_log_proba`.
            y: the true labels. For Epochs it defaults to the names of their events.
            sample_weight: how much each epoch counts.

        Returns:
            The share of epochs that are classified correctly.
        """
        return super().score(X, labels_of(X, y), sample_weight)

    def stream(
        self,
        length: int | None = None,
        hop: int | None = None,
        prepare: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> LiveClassifier:
        """Classify the latest samples as they come. It follows any later refit.

        Args:
            length: the samples in a window; by default, those in a training epoch.
            hop: the samples from one window to the next; by default, an eighth of `length`.
            prepare: what was done to the training epochs, such as a filter or the `transform` of
                `SlidingSpectra`. It gets (1, channels, length), and needs `length` to be given.

        Returns:
            A running classifier that has seen no sample yet.

        Raises:
            ValueError: if `length` is needed and not given, or it or `hop` is under 1.
        """
        check_is_fitted(self)
        if length is None and (prepare or not (length := getattr(self, "_length_", None))):
            raise ValueError("Give length=, the number of samples in a window.")
        check_count("length", length, 1)
        check_count("hop", hop := max(length // 8, 1) if hop is None else hop, 1)

        def predict(window: np.ndarray) -> np.ndarray:
            return self.predict_proba(prepare(window) if prepare else window)

        channels = None if prepare else self.n_features_in_
        return LiveClassifier(predict, len(self.classes_), channels, length, hop)

    def _record(self, fits: Iterable[Fit]) -> None:
        """Keep the worst status of these fits, and speak up unless all converged."""
        outcomes = [(Status(int(fit.status)), int(fit.iterations)) for fit in fits]
        self.status_, self.n_iter_ = map(max, zip(*outcomes, strict=True))
        if self.status_ == Status.NON_FINITE:
            raise FloatingPointError(f"{type(self).__name__} failed. {self.status_.message}")
        if self.status_ != Status.CONVERGED:
            hint = " Raise max_iter." if self.status_ == Status.ITERATION_LIMIT else ""
            warn(f"{type(self).__name__}: {self.status_.message}{hint}", _ConvergenceWarning)


def labels_of(X: EpochsLike, y: ArrayLike | None) -> ArrayLike:
    """y, or by default the names of the events of Epochs."""
    if y is not None:
        return y
    if not (parts := as_epochs_list(X)):
        raise ValueError("y is missing. Give a label for each epoch, or give X as MNE Epochs.")
    labels = []
    for part in parts:
        names = {code: name for name, code in part.event_id.items()}
        labels += [names[code] for code in part.events[:, 2]]
    return np.array(labels)


def encode(y: ArrayLike, epochs: int) -> tuple[np.ndarray, np.ndarray]:
    y = np.asarray(y)
    if y.shape not in ((epochs,), (epochs, 1)):
        raise ValueError(f"y must have one label for each of {epochs} epochs, got shape {y.shape}.")
    if any(label is None or label != label for label in y.ravel().tolist()):
        raise ValueError("y has missing labels. Drop those epochs.")
    check_classification_targets(y.ravel())
    classes, labels, counts = np.unique(y.ravel(), return_inverse=True, return_counts=True)
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}. Give two or more.")
    if counts.min() < 2:
        rare = classes.tolist()[counts.argmin()]
        raise ValueError(f"The class {rare!r} has one epoch. Give two or more of it, or drop it.")
    return classes, labels
