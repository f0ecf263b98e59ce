"""From what the user has to a checked array of channels for each recording."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import mne
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxssm.io import agreed_rate, good_samples, read_recording, seconds_in, spell_channels

Signal: TypeAlias = ArrayLike | mne.io.BaseRaw | str | os.PathLike[str]

_SHORTEST = 10  # seconds; a median over less says little about the background
_MOST_UNNAMED = 8
_SITE = re.compile(r"\W*(?:eeg[ _:-]*)?([fcp])[34z](?:[am][12])?(?![a-z0-9])", re.I)


@dataclass(frozen=True)
class Recording:
    data: Float[np.ndarray, "channels samples"]  # NaN in gaps
    sfreq: float
    names: list[str] | None  # None for an array
    raw: mne.io.BaseRaw | None

    @property
    def duration(self) -> float:
        return self.data.shape[1] / self.sfreq

    def ordered_as(self, names: Sequence[str] | None) -> Self:
        """With its channels in the order of `names`, if those are its channels."""
        if not names or not self.names or sorted(names) != sorted(self.names):
            return self
        data = self.data[[self.names.index(name) for name in names]]
        return replace(self, data=data, names=list(names))

    def spans(self, marks: mne.Annotations) -> Float[np.ndarray, "marks 2"]:
        """Their starts and stops, in seconds from the first sample."""
        if self.raw is None:
            return np.column_stack([marks.onset, marks.onset + marks.duration])
        return seconds_in(self.raw, marks)


def as_recording(
    signal: Signal,
    sfreq: float | None,
    channels: Sequence[str] | str | None,
    band: tuple[float, float],
    fitted: Sequence[str] | None = None,
) -> Recording:
    """Without `channels`, the channels are those `fitted`; another may stand in for a lone one."""
    if channels is not None:
        channels = [channels] if isinstance(channels, str) else list(channels)
    if isinstance(signal, str | os.PathLike):
        signal = read_recording(signal, sfreq)
    if isinstance(signal, mne.io.BaseRaw):
        if not channels and fitted and (len(fitted) > 1 or fitted[0] in signal.ch_names):
            channels = fitted
        recording = _from_raw(signal, sfreq, channels)
    elif channels:
        raise ValueError("An array has no channel names for channels=. Index its rows instead.")
    else:
        recording = _from_array(signal, sfreq)
    if recording.sfreq < (least := 2.5 * band[1]):
        raise ValueError(
            f"A rate of {recording.sfreq:g} Hz is too low for the band {band[0]:g}–{band[1]:g} Hz. "
            f"Use a recording sampled at {least:g} Hz or more."
        )
    if recording.duration < _SHORTEST:
        raise ValueError(
            f"The recording lasts {recording.duration:.3g} s, too short to tell spindles from the "
            f"background. Give at least {_SHORTEST} s."
        )
    return recording


def _from_array(signal: ArrayLike, sfreq: float | None) -> Recording:
    if isinstance(signal, mne.BaseEpochs):
        raise ValueError("Spindles are found in a continuous recording. Pass a Raw, not Epochs.")
    if sfreq is None or not 0 < sfreq < np.inf:
        raise ValueError(f"An array needs sfreq=, its sampling rate in Hz; got {sfreq}.")
    data: np.ndarray = np.ma.atleast_2d(np.ma.asarray(signal))
    if data.dtype.kind not in "iuf":
        raise ValueError(f"The signal must hold real numbers, but its type is {data.dtype}.")
    if data.ndim > 2 or len(data) > data.shape[1] or not data.size:
        raise ValueError(
            f"The signal must have shape (times,) or (channels, times), got {np.shape(signal)}. "
            "If time comes first, transpose it."
        )
    return Recording(np.ma.filled(data.astype(float), np.nan), float(sfreq), None, None)


def _from_raw(
    raw: mne.io.BaseRaw, sfreq: float | None, channels: Sequence[str] | None
) -> Recording:
    rate = float(raw.info["sfreq"])
    agreed_rate(sfreq, rate, "The recording")
    given = spell_channels(channels, raw.ch_names, "The recording") if channels else None
    names = list(dict.fromkeys(given or _default_channels(raw)))
    places = [raw.ch_names.index(name) for name in names]
    data = good_samples(raw, places)
    data[np.isin(names, raw.info["bads"])] = np.nan
    return Recording(data, rate, names, raw)


def _default_channels(raw: mne.io.BaseRaw) -> list[str]:
    """The frontal, central and parietal sites; of more than three, only the central ones."""
    eeg = [raw.ch_names[n] for n in mne.pick_types(raw.info, eeg=True)]
    rows = {name: site[1].lower() for name in eeg if (site := _SITE.match(name))}
    central = [name for name, row in rows.items() if row == "c"]
    if rows:
        return central if central and len(rows) > 3 else list(rows)
    if not 0 < len(eeg) <= _MOST_UNNAMED:
        raise ValueError(
            f"The recording has {len(eeg)} good EEG channels, and none is named like C3 or Cz. "
            f"Choose among {raw.ch_names} with --channels (channels= in Python)."
        )
    return eeg


def by_recording(
    signals: Any, events: Any, sfreq: Any, scored: Any, hypnograms: Any
) -> list[tuple[Any, ...]]:
    """The arguments of `fit`, in a row for each recording. A lone one need not be in a list."""
    if not isinstance(signals, list | tuple):
        signals, events = [signals], events if _lists_recordings(events) else [events]
    if not signals:
        raise ValueError("signals is empty. Give a list of at least one recording.")
    rates = [sfreq] * len(signals) if np.ndim(sfreq) == 0 else list(sfreq)
    columns = {"events": events, "sfreq": rates, "scored": scored, "hypnograms": hypnograms}
    lists = [_one_each(name, values, len(signals)) for name, values in columns.items()]
    return list(zip(signals, *lists, strict=True))


def _lists_recordings(events: Any) -> bool:
    """Whether this is a list of one recording's events, and not itself those events."""
    if not isinstance(events, list | tuple) or len(events) != 1:
        return False
    return isinstance(events[0], mne.Annotations) or np.shape(events[0]) != (2,)


def _one_each(name: str, values: Any, count: int) -> Sequence[Any]:
    if values is None:
        return [None] * count
    listed = isinstance(values, list | tuple)
    if not listed or len(values) != count:
        found = f"{len(values)} entries" if listed else f"a {type(values).__name__}"
        raise ValueError(
            f"{name} must be a list with an entry for each of {count} recording(s), got {found}."
        )
    return values
