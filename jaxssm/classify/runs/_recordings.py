"""From annotated recordings to epochs, and a classifier that remembers how."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import mne
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.signal import butter, sosfiltfilt
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from jaxssm.classify._estimator import EpochArray, pick_channels
from jaxssm.classify.estimators import (
    Classifier,
    GenerativeICA,
    HMMClassifier,
    IOHMMClassifier,
    StateSpaceClassifier,
)
from jaxssm.classify.features import SlidingSpectra
from jaxssm.io import Saveable, boundaries, loosely, some, spell_channels
from jaxssm.numerics import runs, warn

_CLASSIFIERS = GenerativeICA, HMMClassifier, IOHMMClassifier, StateSpaceClassifier
_KINDS = {kind.__name__: kind for kind in _CLASSIFIERS}


class Trials(NamedTuple):
    """Band-passed epochs, with each one's cue: its time in seconds, its text and its recording."""

    data: EpochArray
    onsets: Float[np.ndarray, " epochs"]
    labels: np.ndarray
    runs: np.ndarray

    def where(self, chosen: np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in self))


class RecordingClassifier(Saveable, BaseEstimator):
    """A classifier of the cues in MNE Raw recordings. It is what `jaxssm classify` saves.

    Args:
        labels: the annotations that mark the classes.
        band: the pass band in Hz, of an order-2 zero-phase Butterworth filter.
        window: the start and end of an epoch, in seconds from its cue.
        classifier: one of this package's; by default `GenerativeICA()`. The Markov ones are given
            `SlidingSpectra` of the band.
        channels: the names to use, whatever their case and trailing dots. By default, the data
            channels that are good in every recording.

    Attributes:
        classifier_: the fitted classifier.
        ch_names_, sfreq_: the channels and the sampling rate of the training data.
    """

    def __init__(
        self,
        labels: Sequence[str],
        band: tuple[float, float] = (8.0, 30.0),
        window: tuple[float, float] = (0.5, 3.5),
        classifier: Classifier | None = None,
        channels: Sequence[str] | None = None,
    ) -> None:
        self.labels, self.band, self.window = labels, band, window
        self.classifier, self.channels = classifier, channels

    def fit(self, recordings: mne.io.BaseRaw | Sequence[mne.io.BaseRaw]) -> Self:
        """Learn from every cue that is not under a "bad" annotation.

        Args:
            recordings: one or several, annotated with `labels`.

        Returns:
            The classifier itself.

        Raises:
            TypeError: if a recording is not an MNE Raw, or `classifier` is not one of jaxssm's.
        """
        return self._learn(self._training_trials(recordings))

    def predict(self, recording: mne.io.BaseRaw, cues: Sequence[str] | None = None) -> pd.DataFrame:
        """Classify the cues of a recording.

        Args:
            recording: with the channels of the fit.
            cues: the annotations to classify. By default they are the classes' own, and a recording
                with none of those is classified window by window.

        Returns:
            A row for each cue, with its `onset` and `annotation`, the `predicted` class, and each
                class's `p(…)`.

        Raises:
            ValueError: if `cues` names an annotation that the recording lacks.
        """
        check_is_fitted(self, "classifier_")
        name = _name(recording, 0)
        if cues is not None:
            _check_annotated(cues, [recording], name)
        elif set(self.labels) & set(recording.annotations.description):
            cues = self.labels
        return self._table(self._cut(recording, cues, 0))

    def _training_trials(self, recordings: mne.io.BaseRaw | Sequence[mne.io.BaseRaw]) -> Trials:
        raws = [recordings] if isinstance(recordings, mne.io.BaseRaw) else list(recordings)
        if not raws or not all(isinstance(raw, mne.io.BaseRaw) for raw in raws):
            raise TypeError("Give MNE Raw recordings. `jaxssm.io.read_recording` reads a file.")
        if isinstance(self.labels, str) or len(set(self.labels)) < 2:
            raise ValueError(
                f"Give at least two different labels (--labels A,B). {_list_annotations(raws)}"
            )
        _check_annotated(self.labels, raws, "the recordings")
        self.sfreq_ = float(raws[0].info["sfreq"])
        self.ch_names_ = self._choose_channels(raws)
        parts = [self._cut(raw, self.labels, run) for run, raw in enumerate(raws)]
        trials = Trials(*map(np.concatenate, zip(*parts, strict=True)))
        if lost := sorted(set(self.labels) - set(trials.labels)):
            raise ValueError(f"No usable epoch is left of {lost}. Check the window and bad marks.")
        return trials

    def _choose_channels(self, raws: list[mne.io.BaseRaw]) -> list[str]:
        first, source = raws[0], _name(raws[0], 0)
        if self.channels is not None:
            return list(dict.fromkeys(spell_channels(self.channels, first.ch_names, source)))
        bad = {loosely(name) for raw in raws for name in raw.info["bads"]}
        names = pick_channels(first.info, None, source)
        if not (good := [name for name in names if loosely(name) not in bad]):
            raise ValueError("No channel is good in every recording. Interpolate the bad ones.")
        return good

    def _cut(self, raw: mne.io.BaseRaw, cues: Sequence[str] | None, run: int) -> Trials:
        name, rate = _name(raw, run), self.sfreq_
        if not np.isclose(raw.info["sfreq"], rate):
            raise ValueError(
                f"{name} is sampled at {raw.info['sfreq']:g} Hz, but the model at {rate:g} Hz. "
                "Resample it."
            )
        start, length = self._samples()
        picks = pick_channels(raw.info, spell_channels(self.ch_names_, raw.ch_names, name), name)
        signal = raw.get_data(picks, reject_by_annotation="NaN", verbose="error")
        if cues is None:
            cue_samples = np.arange(0, raw.n_times - length + 1, length) - start
            labels = np.full(len(cue_samples), "")
        else:
            marks = raw.annotations[np.isin(raw.annotations.description, cues)]
            cue_samples = np.round((marks.onset - raw.first_time) * rate).astype(int)
            labels = np.array(marks.description.tolist(), str)
        margin, breaks = abs(start) + length, boundaries(raw)
        filtered = self._filter(signal, breaks, length)
        filtered = np.pad(filtered, ((0, 0), (margin, margin)), constant_values=np.nan)
        data = filtered[:, margin + start + cue_samples[:, None] + np.arange(length)].swapaxes(0, 1)
        usable = np.isfinite(data).all(axis=(1, 2))
        first = cue_samples + start
        usable &= breaks.searchsorted(first, "right") == breaks.searchsorted(first + length)
        if not usable.any():
            raise ValueError(
                f"{name} has no usable epoch. Check that it has the cues, that the window of "
                f"{self.window[0]:g} to {self.window[1]:g} s fits, and that it is not marked bad."
            )
        if not usable.all():
            warn(
                f"{name}: left out {np.sum(~usable)} of {len(usable)} epochs, which are marked "
                "bad, hold NaN, or reach past a boundary or an end."
            )
        onsets = (cue_samples + (start if cues is None else 0)) / rate
        return Trials(data, onsets, labels, np.full(len(data), run)).where(usable)

    def _samples(self) -> tuple[int, int]:
        start, end = self.window
        if not (np.isfinite(self.window).all() and 2 / self.sfreq_ <= end - start <= 3600):
            raise ValueError(
                f"The window must end from two samples to an hour after it starts, got {start:g} "
                f"to {end:g} s."
            )
        if abs(start) > 3600:
            raise ValueError(f"The window starts {start:g} s from its cue. Give it in seconds.")
        return round(start * self.sfreq_), round((end - start) * self.sfreq_)

    def _filter(self, signal: np.ndarray, breaks: np.ndarray, shortest: int) -> np.ndarray:
        """Each clean stretch is filtered alone, so that an artefact or a NaN does not spread."""
        (low, high), nyquist = self.band, self.sfreq_ / 2
        if not 0 < low < high < nyquist:
            raise ValueError(
                f"The band must rise, from above 0 to under {nyquist:g} Hz (half the sampling "
                f"rate); got {low:g} to {high:g} Hz."
            )
        sections = butter(2, self.band, "bandpass", fs=self.sfreq_, output="sos")
        filtered = np.full_like(signal, np.nan)
        clean = np.isfinite(signal).all(axis=0)
        for first, last in itertools.pairwise(np.union1d(runs(clean), breaks)):
            if clean[first] and last - first >= shortest:
                stretch = signal[:, first:last] - signal[:, first, None]  # Flat becomes zero.
                padding = min(15, last - first - 1)
                filtered[:, first:last] = sosfiltfilt(sections, stretch, padlen=padding)
        return filtered

    def _learn(self, trials: Trials) -> Self:
        classifier = GenerativeICA() if self.classifier is None else clone(self.classifier)
        if not isinstance(classifier, Classifier):
            raise TypeError(f"classifier must be one of {list(_KINDS)}, got {self.classifier!r}.")
        self.spectra_ = None
        if isinstance(classifier, HMMClassifier | IOHMMClassifier):
            self.spectra_ = SlidingSpectra(self.sfreq_, self.band).fit(trials.data)
        if isinstance(classifier, StateSpaceClassifier) and classifier.sfreq is None:
            classifier.set_params(sfreq=self.sfreq_)
        self.classifier_ = classifier.fit(self._features(trials), trials.labels, trials.runs)
        return self

    def _features(self, trials: Trials) -> EpochArray:
        return trials.data if self.spectra_ is None else self.spectra_.transform(trials.data)

    def _table(self, trials: Trials) -> pd.DataFrame:
        probabilities = self.classifier_.predict_proba(self._features(trials))
        classes = self.classifier_.classes_
        columns = {f"p({label})": p for label, p in zip(classes, probabilities.T, strict=True)}
        predicted = classes[probabilities.argmax(axis=1)]
        first = {"onset": trials.onsets, "annotation": trials.labels, "predicted": predicted}
        return pd.DataFrame(first | columns)

    def _state(self) -> dict[str, Any]:
        check_is_fitted(self, "classifier_")
        return {
            "options": self.get_params(deep=False) | {"classifier": None},
            "kind": next(n for n, kind in _KINDS.items() if isinstance(self.classifier_, kind)),
            "classifier": self.classifier_._state(),
            "spectra": self.spectra_ and self.spectra_._state(),
            "ch_names": self.ch_names_,
            "sfreq": self.sfreq_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        classifier = _KINDS[state["kind"]]._from_state(state["classifier"])
        model = cls(**state["options"] | {"classifier": clone(classifier)})
        model.classifier_ = classifier
        model.ch_names_, model.sfreq_ = state["ch_names"], state["sfreq"]
        model.spectra_ = state["spectra"] and SlidingSpectra._from_state(state["spectra"])
        return model


def _name(raw: mne.io.BaseRaw, run: int) -> str:
    return Path(raw.filenames[0]).name if raw.filenames[0] else f"Recording {run + 1}"


def annotations_in(raws: Sequence[mne.io.BaseRaw]) -> list[str]:
    return sorted({str(text) for raw in raws for text in raw.annotations.description})


def _list_annotations(raws: Sequence[mne.io.BaseRaw]) -> str:
    if not (found := annotations_in(raws)):
        return "There are no annotations: add them, with `mne.Annotations`."
    return f"Choose among the annotations {some(found)}."


def _check_annotated(labels: Sequence[str], raws: Sequence[mne.io.BaseRaw], source: str) -> None:
    if missing := [label for label in labels if label not in annotations_in(raws)]:
        known = _list_annotations(raws)
        raise ValueError(f"Nothing in {source} is marked {some(missing)}. {known}")
