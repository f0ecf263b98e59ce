"""Sliding power spectra, the features of the Markov classifiers."""

from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import periodogram
from sklearn.base import TransformerMixin

from jaxssm.classify._estimator import EpochsLike, Estimator

_FLOOR = 1e-12  # of a channel's mean power in training, so that silence has a logarithm


class SlidingSpectra(TransformerMixin, Estimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turns (epochs, channels, times) into (epochs, channels × frequencies, frames).

    Each frame is a Hann periodogram. The defaults are those of Chiappa (2006), and make seven
    frames of a two-second epoch.

    Args:
        sfreq: the sampling rate in Hz; MNE Epochs bring their own.
        band: the lowest and highest frequency to keep, in Hz.
        window: the length of a frame, in seconds.
        step: the seconds from one to the next.
        log: return the natural logarithm of the power density.

    Attributes:
        frequencies_: in Hz. Feature `c * len(frequencies_) + f` is channel c at frequency f.

    References:
        Chiappa (2006), "Analysis and classification of EEG signals using probabilistic models for
        brain computer interfaces", EPFL thesis 3547, chapter 3.
    """

    def __init__(
        self,
        sfreq: float | None = None,
        band: tuple[float, float] = (8.0, 30.0),
        window: float = 0.5,
        step: float = 0.25,
        *,
        log: bool = True,
    ) -> None:
        self.sfreq, self.band, self.window = sfreq, band, window
        self.step, self.log = step, log

    def fit(self, X: EpochsLike, y: object = None) -> Self:
        """Learn the channels and the frequencies.

        Args:
            X: MNE Epochs, or an array of (epochs, channels, times).
            y: ignored.

        Returns:
            The transformer itself.

        Raises:
            ValueError: if there is no rate, the window or the step is too short, or the band holds
                no frequency.
        """
        data = self._read(X, reset=True)
        self._check_options(window=0.0, step=0.0)
        self.sfreq_ = rate = self._rate(self.sfreq)
        if rate is None:
            raise ValueError("An array has no sampling rate. Pass sfreq=, or give MNE Epochs.")
        width, hop = round(self.window * rate), round(self.step * rate)
        if width < 2 or hop < 1:
            raise ValueError(
                f"window={self.window} and step={self.step} s are under two samples and one "
                f"at {rate:g} Hz. Raise them."
            )
        frequencies, (low, high) = np.arange(width // 2 + 1) * rate / width, self.band
        bins = np.flatnonzero((low - 1e-9 <= frequencies) & (frequencies <= high + 1e-9))
        if len(bins) == 0:
            raise ValueError(
                f"band={self.band} holds none of the frequencies, which run to {rate / 2:g} Hz in "
                f"steps of {rate / width:g}. Widen the band, or lengthen the window."
            )
        self._framing_, self.frequencies_ = (width, hop, bins), frequencies[bins]
        level = self._power(data).mean(axis=(0, 2, 3))
        self._floor_ = np.where(level > 0, _FLOOR * level, np.finfo(float).tiny)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_floor_")

    def transform(self, X: EpochsLike) -> Float[np.ndarray, "epochs features frames"]:
        """The spectra of each epoch's frames.

        Args:
            X: as for `fit`.

        Returns:
            The power density of each feature in each frame, or with `log` its logarithm.
        """
        power = self._power(self._read(X))
        if self.log:
            power = np.log(power + self._floor_[:, None, None])
        return power.reshape(len(power), -1, power.shape[-1])

    def _power(self, data: np.ndarray) -> Float[np.ndarray, "epochs channels frequencies frames"]:
        width, hop, bins = self._framing_
        if data.shape[2] < width:
            raise ValueError(
                f"Epochs of {data.shape[2]} samples are shorter than the window of {width}. "
                "Lengthen them, or shorten the window."
            )
        frames = sliding_window_view(data, width, axis=2)[:, :, ::hop]
        return periodogram(frames, self.sfreq_, "hann")[1][..., bins].mT
