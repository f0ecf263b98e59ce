"""From what the user has to one checked channel."""

import os
import re
from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.signal import butter, sosfiltfilt

from jaxssm.io import agreed_rate, good_samples, origin_of, read_recording, some, spell_channels
from jaxssm.numerics import bridge

SignalLike: TypeAlias = ArrayLike | mne.io.BaseRaw | str | os.PathLike[str]
Samples: TypeAlias = Float[np.ndarray, " samples"]

_SHORTEST = 10  # seconds
_LEAST_RATE = 25  # Hz
_NAMED = re.compile(r"[bs]cg|ballisto|seismo", re.IGNORECASE)


@dataclass(frozen=True)
class Signal:
    values: Samples  # NaN in gaps
    sfreq: float
    name: str | None = None

    @property
    def duration(self) -> float:
        return len(self.values) / self.sfreq

    def bridged(self) -> Samples:
        """With straight lines across its gaps."""
        return bridge(self.values, np.isnan(self.values))


def as_signal(source: SignalLike, sfreq: float | None, channel: str | None) -> Signal:
    if isinstance(source, str | os.PathLike):
        source = read_recording(source, sfreq)
    if isinstance(source, mne.io.BaseRaw):
        signal = _from_raw(source, sfreq, channel)
    elif channel is not None:
        raise ValueError("An array has no channel names for channel=. Index its rows instead.")
    else:
        signal = _from_array(source, sfreq)
    if signal.sfreq < _LEAST_RATE:
        raise ValueError(
            f"A rate of {signal.sfreq:g} Hz is too low to show a heartbeat's waveform. Use a "
            f"recording sampled at {_LEAST_RATE} Hz or more."
        )
    if (seconds := np.isfinite(signal.values).sum() / signal.sfreq) < _SHORTEST:
        raise ValueError(
            f"The signal has {seconds:.3g} s of samples, too short to learn a heartbeat from. "
            f"Give at least {_SHORTEST} s."
        )
    return signal


def _from_array(source: ArrayLike, sfreq: float | None) -> Signal:
    if (rate := agreed_rate(sfreq, None, "The array")) is None:
        raise ValueError("An array needs sfreq=, its sampling rate in Hz.")
    values: np.ndarray = np.ma.atleast_1d(np.ma.asarray(source).squeeze())
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        raise ValueError(
            f"The signal must be one channel of real numbers, got {values.dtype} of shape "
            f"{values.shape}. Pass a single row."
        )
    return Signal(np.ma.masked_invalid(values.astype(float)).filled(np.nan), float(rate))


def _from_raw(raw: mne.io.BaseRaw, sfreq: float | None, channel: str | None) -> Signal:
    agreed_rate(sfreq, raw.info["sfreq"], "The recording")
    kinds = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    usable = [name for name, kind in kinds if kind != "stim" and name not in raw.info["bads"]]
    unknown = [raw.ch_names[n] for n in mne.pick_types(raw.info, eeg=True)]
    likely = [name for name in usable if _NAMED.search(name)] or unknown or usable
    if channel is None and len(likely) == 1:
        channel = likely[0]
    if channel is None:
        raise ValueError(
            f"The recording has no single BCG channel. Choose one of {some(raw.ch_names)} with "
            "--channel (channel= in Python)."
        )
    (channel,) = spell_channels([channel], raw.ch_names, "The recording")
    place = raw.ch_names.index(channel)
    values = good_samples(raw, [place])[0]
    if (origin := origin_of(raw)).layout:  # A table keeps its own unit.
        values /= origin.factor(channel)
    return Signal(np.where(np.isfinite(values), values, np.nan), float(raw.info["sfreq"]), channel)


def filtered(values: Samples, sfreq: float, low: float | None, high: float | None) -> Samples:
    """Without delay. An upper edge near the Nyquist frequency or beyond it is left open."""
    pad = min(round(3 * sfreq), len(values) - 1)
    if low:
        values = sosfiltfilt(butter(3, low, "high", fs=sfreq, output="sos"), values, padlen=pad)
    if high and high < 0.48 * sfreq:
        values = sosfiltfilt(butter(6, high, fs=sfreq, output="sos"), values, padlen=pad)
    return values


def resampled(
    values: Samples, sfreq: float, rate: float, samples: int | None = None
) -> Float[np.ndarray, " new_samples"]:
    """By a spline, which keeps time exactly at any pair of rates. Filter first, to lower a rate."""
    samples = samples or int(np.ceil(len(values) * rate / sfreq))
    return ndimage.affine_transform(values, [[sfreq / rate]], 0, (samples,), mode="nearest")
