"""Arrays, Raw, Epochs and files in one form, and the way back."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TypeAlias

import mne
import numpy as np

from jaxssm.io import agreed_rate, boundaries, read_recording, seconds_in, some
from jaxssm.numerics import stretches, warn

Data: TypeAlias = np.ndarray | mne.io.BaseRaw | mne.BaseEpochs
DataOrPath: TypeAlias = Data | str | os.PathLike[str]

_AT_ONCE = 4096  # samples
# No measurement lies so many times its channel's usual range from the rest, nor is so large.
_WILD, _HUGE = 1e3, 1e12
_SHORTEST, _FEWEST = 20, 100  # samples in a stretch that shows a spectrum, and in all of them


@dataclasses.dataclass(frozen=True)
class Recording:
    """Chosen channels, with any epochs laid end to end."""

    samples: np.ndarray  # (channels, times)
    sfreq: float
    names: list[str]
    types: list[str]
    bad: np.ndarray  # (times,), inside a span marked BAD
    breaks: np.ndarray  # the samples that do not continue the one before
    epochs: int | None

    def only(self, kept: np.ndarray) -> "Recording":
        names, types = (np.array(each)[kept].tolist() for each in (self.names, self.types))
        return dataclasses.replace(self, samples=self.samples[kept], names=names, types=types)

    def fold(self, rows: np.ndarray) -> np.ndarray:
        """(rows, times) as (epochs, rows, times), if there are epochs."""
        if self.epochs is None:
            return rows
        shape = *rows.shape[:-1], self.epochs, rows.shape[-1] // self.epochs
        return np.moveaxis(rows.reshape(shape), -2, 0)


def as_data(
    data: DataOrPath, sfreq: float | None, usual: float | None = None
) -> tuple[Data, float]:
    """An MNE object or a real array, and its rate, which for an array may be the `usual` one."""
    if isinstance(data, str | os.PathLike):
        data = read_recording(data, sfreq)
    if isinstance(data, mne.io.BaseRaw | mne.BaseEpochs):
        agreed_rate(sfreq, data.info["sfreq"], "The recording")
        return data, float(data.info["sfreq"])
    array = np.asarray(data)
    if array.dtype.kind not in "iuf" or not 1 <= array.ndim <= 3 or not array.size:
        raise ValueError(
            "data must be a path, Raw, Epochs, or real numbers shaped (channels, times) or "
            f"(epochs, channels, times); got {type(data).__name__} of {array.dtype}, {array.shape}."
        )
    # Epochs can be shorter than their channel count, but not by much.
    if array.ndim > 1 and array.shape[-2] > array.shape[-1] * (4 if array.ndim == 3 else 1):
        raise ValueError(
            f"data has {array.shape[-2]} channels of {array.shape[-1]} samples, so it looks "
            "transposed. Time comes last: pass data.swapaxes(-1, -2)."
        )
    if (rate := agreed_rate(sfreq, None, "The array") or usual) is None:
        raise ValueError("An array has no sampling rate. Give it in Hz, with sfreq=.")
    return array, float(rate)


def count_epochs(data: Data) -> int:
    """One for a continuous recording. Epochs that are not yet loaded may turn out fewer."""
    if isinstance(data, np.ndarray):
        return len(data) if data.ndim == 3 else 1
    return len(data.events) if isinstance(data, mne.BaseEpochs) else 1


def channels_of(data: Data) -> tuple[list[str], list[str], list[str]]:
    """Names, types and the names marked bad. An array's channels are named by their index."""
    if isinstance(data, np.ndarray):
        count = 1 if data.ndim == 1 else data.shape[-2]
        return [str(n) for n in range(count)], ["eeg"] * count, []
    return list(data.ch_names), data.get_channel_types(), list(data.info["bads"])


def span_of(data: Data, sfreq: float, start: float | None, stop: float | None) -> slice:
    """The samples from `start` to `stop` seconds after the first."""
    total = data.shape[-1] if isinstance(data, np.ndarray) else len(data.times)
    seconds = total / sfreq
    first, last = start or 0, seconds if stop is None else stop
    if not 0 <= first < min(last, seconds):
        raise ValueError(
            f"The span from {first:g} to {last:g} s is empty or outside the recording, "
            f"which lasts {seconds:g} s."
        )
    return slice(round(first * sfreq), round(min(last, seconds) * sfreq))


def extract(
    data: Data, sfreq: float, rows: Sequence[int], span: slice = slice(0, None)
) -> Recording:
    """The chosen rows. A channel that is marked bad comes back as missing, as do wild values."""
    names, types, bads = channels_of(data)
    if isinstance(data, mne.io.BaseRaw):
        samples = data.get_data(list(rows), span.start, span.stop, verbose="error")
        bad, breaks = _marks(data, span.start, samples.shape[1])
    else:
        whole = data if isinstance(data, np.ndarray) else data.get_data(copy=False, verbose="error")
        samples = np.atleast_2d(whole)[..., span][..., rows, :].astype(float, copy=False)
        bad = np.zeros(samples.size // len(rows), bool)
        breaks = np.arange(samples.shape[-1], len(bad), samples.shape[-1])
    epochs = len(samples) if samples.ndim == 3 else None
    if epochs == 0:
        raise ValueError("Every epoch was dropped. Loosen the rejection, or pass other epochs.")
    samples = np.concatenate(samples, axis=1) if epochs else samples
    samples[[names[n] in bads for n in rows]] = np.nan
    picked = [names[n] for n in rows], [types[n] for n in rows]
    _drop_wild(samples, picked[0], sfreq, span.start)
    return Recording(samples, sfreq, *picked, bad, breaks, epochs)


def _drop_wild(samples: np.ndarray, names: list[str], sfreq: float, first: int) -> None:
    """A corrupt number, or a code for a missing one, would spread to every channel."""
    found = []
    for name, row in zip(names, samples, strict=True):
        few = row[:: len(row) // _AT_ONCE + 1]
        if len(few := few[np.isfinite(few)]) < _FEWEST:
            continue
        least, low, middle, high, most = np.percentile(few, [1, 25, 50, 75, 99], method="nearest")
        reach = min(_WILD * float(most - least), max(_HUGE, _WILD**2 * float(high - low)))
        if reach and (wild := np.flatnonzero((row > middle + reach) | (row < middle - reach))).size:
            found += [(name, at, row[at]) for at in wild[np.isfinite(row[wild])][:1]]
            row[wild] = np.nan
    if found:
        name, at, value = found[0]
        warn(
            f"Values too extreme to be measurements, in {some([each[0] for each in found])}, were "
            f"taken as missing. {name!r} has {value:.3g} at "
            f"{(first + at) / sfreq:.3f} s. Unless they are repaired they stay, so set them to NaN."
        )


def check_stretches(recording: Recording, absent: np.ndarray) -> None:
    """Name what has cut up a recording that is long enough in itself."""
    times, void = len(recording.bad), absent.all(axis=0)
    spans = stretches(recording.breaks, recording.bad | void)
    lengths = np.diff(spans[~(recording.bad | void)[spans[:, 0]]])
    needed = max(_FEWEST, 2 * len(recording.samples))
    if times < needed or lengths[lengths >= _SHORTEST].sum() >= needed:
        return
    marks = 0 if recording.epochs else len(np.setdiff1d(recording.breaks, [0, times]))
    if recording.epochs and times < _SHORTEST * recording.epochs:
        cause, remedy = "The epochs", "Give longer epochs"
    elif void.sum() > recording.bad.sum() and len(spans) > 2 * marks + 1:
        cause, remedy = "Missing or flat samples", "Check the recording for dropouts"
    else:
        cause = f"BAD marks and boundaries ({marks})" if marks > 1 else "BAD marks"
        remedy = "Delete the marks that are not needed, or rename them: each one is a break"
    raise ValueError(
        f"{cause} leave too little to fit. Of {times} samples, the longest unbroken stretch has "
        f"{lengths.max(initial=0)}, and a fit needs {needed} in stretches of {_SHORTEST} or more. "
        f"{remedy}."
    )


def _marks(raw: mne.io.BaseRaw, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    bad, marks = np.zeros(count, bool), raw.annotations
    spans = np.rint(seconds_in(raw, marks) * raw.info["sfreq"]).astype(int) - first
    for (start, stop), text in zip(spans.clip(0, count), marks.description, strict=True):
        bad[start:stop] |= text.lower().startswith("bad")
    return bad, np.clip(boundaries(raw) - first, 0, count)


def typical_sizes(sizes: np.ndarray, types: Sequence[str] | np.ndarray) -> np.ndarray:
    """For each channel, the median size of those of its type."""
    return np.array([np.median(sizes[np.asarray(types) == kind]) for kind in types])


def copy_of(data: Data) -> Data:
    if isinstance(data, np.ndarray):
        return data.astype(data.dtype if data.dtype.kind == "f" else float)
    with mne.use_log_level("error"):
        return data.copy().load_data()


def samples_of(data: Data) -> np.ndarray:
    """To write into. MNE has no public way to do that with Epochs, without a second copy."""
    return np.atleast_2d(data) if isinstance(data, np.ndarray) else data._data


def rebaseline(epochs: mne.BaseEpochs, rows: Sequence[int]) -> None:
    """Correct some rows again, in place, unless the baseline has been cropped away."""
    inside = (epochs.times >= epochs.baseline[0]) & (epochs.times <= epochs.baseline[1])
    if inside.any():
        samples = samples_of(epochs)
        level = np.ma.masked_invalid(samples[:, rows][..., inside]).mean(axis=2, keepdims=True)
        samples[:, rows] -= level.filled(0)


def subtract(
    data: Data,
    rows: Sequence[int],
    patterns: np.ndarray,
    span: slice,
    sources: np.ndarray,
    absent: np.ndarray,
) -> None:
    """Take patterns·sources out of a span of `rows`, in place, except where they are `absent`."""
    samples = samples_of(data)[..., span]
    for first in range(0, samples.shape[-1], _AT_ONCE):
        block = ..., slice(first, first + _AT_ONCE)
        if sources[block].any():
            samples[block][..., rows, :] -= np.where(absent[block], 0, patterns @ sources[block])
