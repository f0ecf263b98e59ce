"""The fusion classifier for any labelled segments, such as those of cognitive tasks."""

from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import jax
import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from jaxssm import lattice
from jaxssm.io import Saveable, computing
from jaxssm.workflows.spindles import training
from jaxssm.workflows.spindles.features import lattice_features

Segments: TypeAlias = ArrayLike | mne.BaseEpochs


class LatticeClassifier(ClassifierMixin, BaseEstimator, Saveable):
    """Classify segments by their reflection coefficients, trusting each channel as it deserves.

    `X` is MNE Epochs, or an array shaped (segments, channels, times). A channel's segment is
    skipped if it is flat or holds NaN. The features describe the shape of the spectrum, and not its
    level.

    Args:
        order: how many reflection coefficients describe a segment.
        states: how many hidden states there are; by default, two for each class.
        sequential: whether the segments follow each other in time, so that neighbours inform each
            other. Use False for separate or shuffled trials.
        chains: how many chains are sampled.
        warmup: the sweeps that each chain discards.
        draws: the draws that each chain keeps, one from every five sweeps.
        seed: of the sampler.

    Attributes:
        classes_: the labels, in the order of the columns of `predict_proba`.
        ch_names_: the names of the channels that it was fitted to, if they had any.
        posterior_: the `jaxssm.lattice.Posterior`, with `diagnostics()` and `to_arviz()`.

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
    """

    def __init__(
        self,
        order: int = 3,
        states: int | None = None,
        *,
        sequential: bool = True,
        chains: int = 4,
        warmup: int = 500,
        draws: int = 100,
        seed: int = 0,
    ) -> None:
        self.order, self.states, self.sequential = order, states, sequential
        self.chains, self.warmup, self.draws = chains, warmup, draws
        self.seed = seed

    def fit(self, X: Segments, y: ArrayLike, lengths: Sequence[int] | None = None) -> Self:
        """Sample the posterior, given labelled segments.

        Args:
            X: MNE Epochs, or an array of (segments, channels, times).
            y: each segment's label. None or NaN is unknown.
            lengths: the number of segments in each separate run. By default there is one run.

        Returns:
            The classifier itself.

        Raises:
            ValueError: if y lacks an entry for each segment or has fewer than two classes, or no
                segment is usable.
        """
        names = _channel_names(X)
        features = self._features(X, names)
        count = len(features.observed)
        given = np.asarray(y, dtype=object)
        if given.shape != (count,):
            raise ValueError(
                f"y must have one label for each of {count} segments, got {given.shape}."
            )
        known, labels = ~pd.isna(given), np.full(count, -1)
        classes, labels[known] = np.unique(np.array(given[known].tolist()), return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must hold at least two classes, got {classes.tolist()}.")
        if not features.observed.any():
            raise ValueError("Every segment of X is flat or holds NaN. Check the data.")
        runs = [_take((features, labels), span) for span in self._runs(count, lengths)]
        posterior = training.sample_pieces(
            training.to_pieces(runs),
            self.seed,
            tied=True,
            classes=len(classes),
            states=2 * len(classes) if self.states is None else self.states,
            chains=self.chains,
            warmup=self.warmup,
            draws=self.draws,
        )
        self.posterior_ = training.trusted(posterior)
        self.classes_, self.ch_names_ = classes, names
        return self

    def predict_proba(self, X: Segments, lengths: Sequence[int] | None = None) -> np.ndarray:
        """Class probabilities, averaged over the posterior. The arguments are those of `fit`.

        Returns:
            An array of (segments, classes), in the order of `classes_`.
        """
        return np.asarray(self._predict(X, lengths).probabilities)

    def predict(self, X: Segments, lengths: Sequence[int] | None = None) -> np.ndarray:
        """Classify segments. The arguments are those of `fit`.

        Returns:
            The most probable label of each.
        """
        best = self.predict_proba(X, lengths).argmax(axis=1)
        return self.classes_[best]

    def expected_features(self, X: Segments, lengths: Sequence[int] | None = None) -> np.ndarray:
        """The expected arctanh of each reflection coefficient.

        Those of a noisy or missing segment come from the other channels and its neighbours.

        The arguments are those of `fit`.

        Returns:
            An array of (segments, channels, order).
        """
        return np.asarray(self._predict(X, lengths).features)

    def _predict(self, X: Segments, lengths: Sequence[int] | None) -> lattice.Prediction:
        check_is_fitted(self)
        features = self._features(X, self.ch_names_)
        count, given = features.observed.shape
        if given != (fitted := self.posterior_.draws.means.shape[-2]):
            raise ValueError(f"X has {given} channels, but the classifier was fitted to {fitted}.")
        runs = self._runs(count, lengths)
        parts = [training.predict_windows(self.posterior_, _take(features, span)) for span in runs]
        return jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def _features(self, X: Segments, names: list[str] | None) -> lattice.Features:
        if isinstance(X, mne.BaseEpochs):
            names = names or _channel_names(X) or []
            if absent := [name for name in names if name not in X.ch_names]:
                raise ValueError(f"X lacks the channels {absent}, which the fit had.")
            bad = np.isin(names, X.info["bads"])[:, None]
            X = np.where(bad, np.nan, X.get_data([X.ch_names.index(name) for name in names]))
        data = np.asarray(X, float)
        if data.ndim != 3 or not data.size:
            raise ValueError(f"X must have shape (segments, channels, times), got {data.shape}.")
        with computing():
            features, _ = lattice_features(data.reshape(-1, data.shape[2]), self.order)
        return jax.tree.map(lambda x: x.reshape(*data.shape[:2], *x.shape[1:]), features)

    def _runs(self, count: int, lengths: Sequence[int] | None) -> list[slice]:
        if lengths is None:
            lengths = [count] if self.sequential else [1] * count
        if sum(lengths) != count or min(lengths) < 1:
            raise ValueError(f"lengths must be positive and sum to {count}, got {list(lengths)}.")
        return [slice(end - n, end) for n, end in zip(lengths, np.cumsum(lengths), strict=True)]

    def _state(self) -> dict[str, Any]:
        check_is_fitted(self)
        return {
            "options": self.get_params(),
            "posterior": training.posterior_state(self.posterior_),
            "classes": self.classes_,
            "channels": self.ch_names_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        classifier = cls(**state["options"])
        classifier.posterior_ = training.posterior_from_state(state["posterior"])
        classifier.classes_, classifier.ch_names_ = state["classes"], state["channels"]
        return classifier


def _channel_names(X: Segments) -> list[str] | None:
    if not isinstance(X, mne.BaseEpochs):
        return None
    places = mne.pick_types(X.info, meg=True, eeg=True, seeg=True, ecog=True, dbs=True)
    return [X.ch_names[n] for n in places] or list(X.ch_names)


def _take(tree: Any, span: slice) -> Any:
    return jax.tree.map(lambda x: x[span], tree)
