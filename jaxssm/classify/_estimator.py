"""What every estimator shares: reading epochs, checking options, and saving."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import mne
import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jaxssm.io import Saveable
from jaxssm.numerics import Status

EpochArray = Float[np.ndarray, "epochs channels times"]
EpochsLike = Any  # an array, MNE Epochs, or the list of Epochs that scikit-learn splits them into


def as_epochs_list(X: EpochsLike) -> list[mne.BaseEpochs]:
    """The MNE objects in X; none if it is an array."""
    parts = X if isinstance(X, list | tuple) else [X]
    return list(parts) if all(isinstance(part, mne.BaseEpochs) for part in parts) else []


def pick_channels(info: mne.Info, names: Sequence[str] | None, source: str) -> list[str]:
    """The good data channels, or `names` once they are known to be there and good."""
    if names is None:
        kinds = dict.fromkeys(("meg", "eeg", "seeg", "ecog", "dbs", "fnirs", "csd"), True)
        picks = mne.pick_types(info, ref_meg=False, **kinds)
        if len(picks) == 0:  # Features and unusual sensors are typed as misc, EMG and the like.
            picks = mne.pick_types(info, misc=True, emg=True, ecg=True, eog=True, bio=True)
        if len(picks) == 0:
            raise ValueError(f"{source} has no good data channel. Check its types and its bads.")
        return [info["ch_names"][pick] for pick in picks]
    if missing := [name for name in names if name not in info["ch_names"]]:
        raise ValueError(
            f"{source} lacks the model's channels {missing}. Rename its channels, or train without "
            "these."
        )
    if bad := [name for name in names if name in info["bads"]]:
        raise ValueError(
            f"{source} marks the model's channels {bad} as bad. Interpolate them, or train without."
        )
    return list(names)


class Estimator(Saveable, BaseEstimator):
    """Whatever `fit` learns is in attributes that end in an underscore, and those are saved."""

    _AXES = "epochs", "channels", "times"

    n_features_in_: int
    ch_names_: list[str] | None
    sfreq_: float | None

    def _read(self, X: EpochsLike, *, reset: bool = False) -> EpochArray:
        """X as a finite float64 array with the training channels, which `reset` takes from it."""
        if reset:
            for name in [name for name in vars(self) if name.endswith("_")]:
                delattr(self, name)
            self.ch_names_, self.sfreq_ = None, None
        else:
            check_is_fitted(self)
        return self._matched(X, reset)

    def _matched(self, X: EpochsLike, reset: bool) -> EpochArray:
        if parts := as_epochs_list(X):
            if reset:
                self.ch_names_ = pick_channels(parts[0].info, None, "X")
                self.sfreq_ = float(parts[0].info["sfreq"])
            X = np.concatenate([self._epochs_data(part) for part in parts])
        array = self._as_array(X)
        if reset:
            self.n_features_in_ = array.shape[1]
        elif array.shape[1] != self.n_features_in_:
            swapped = array.shape[2] == self.n_features_in_
            raise ValueError(
                f"X has {array.shape[1]} {self._AXES[1]}, but {type(self).__name__} was fitted on "
                f"{self.n_features_in_}. "
                + ("Swap its last two axes." if swapped else "Give the same ones, in their order.")
            )
        return array

    def _epochs_data(self, epochs: mne.BaseEpochs) -> np.ndarray:
        if self.sfreq_ is not None and not np.isclose(epochs.info["sfreq"], self.sfreq_):
            raise ValueError(
                f"X is sampled at {epochs.info['sfreq']:g} Hz, but the training data at "
                f"{self.sfreq_:g} Hz. Resample it."
            )
        return epochs.get_data(pick_channels(epochs.info, self.ch_names_, "X"), verbose="error")

    def _as_array(self, X: EpochsLike) -> EpochArray:
        expected = f"X must be MNE Epochs, or real numbers of shape ({', '.join(self._AXES)})"
        try:
            array = np.asarray(X).astype(np.float64, casting="same_kind", copy=False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{expected}, with all epochs of one length.") from error
        if array.ndim != 3 or array.size == 0:
            raise ValueError(f"{expected}; got the shape {array.shape}.")
        if len(bad := np.flatnonzero(~np.isfinite(array).all(axis=(1, 2)))):
            raise ValueError(
                f"X has NaN or infinity in {len(bad)} of its epochs, first in epoch {bad[0]}. "
                "Drop those epochs, or interpolate them."
            )
        return array

    def _check_options(self, **lowest: float) -> None:
        """Each named option is at least its bound, and whole if the bound is an int."""
        for name, bound in lowest.items():
            value, whole = getattr(self, name), isinstance(bound, int)
            kind = numbers.Integral if whole else numbers.Real
            if not (isinstance(value, kind) and bound <= value < np.inf):  # type: ignore[operator]
                what = "a whole number" if whole else "a number"
                raise ValueError(f"{name} must be {what}, {bound:g} or more; got {value!r}.")

    def _check_shares(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 <= float(value) < 1):
                raise ValueError(f"{name} must be from 0 to under 1, got {value!r}.")

    def _rate(self, given: float | None) -> float | None:
        """The sampling rate, from an option or from the training Epochs."""
        if given is None:
            return self.sfreq_
        if not 0 < given < np.inf:
            raise ValueError(f"sfreq must be a positive number of Hz, got {given}.")
        if self.sfreq_ is not None and not np.isclose(given, self.sfreq_):
            raise ValueError(f"sfreq is {given:g}, but X is at {self.sfreq_:g} Hz. Leave it out.")
        return float(given)

    def _state(self) -> dict[str, Any]:
        check_is_fitted(self)
        fitted = {name: value for name, value in vars(self).items() if name.endswith("_")}
        return {"options": self.get_params(deep=False), "fitted": fitted}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        estimator = cls(**state["options"])
        for name, value in state["fitted"].items():
            setattr(estimator, name, Status(value) if name == "status_" else value)
        return estimator

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags
