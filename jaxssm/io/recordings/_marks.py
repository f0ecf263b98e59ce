"""Annotations: where a recording is broken or bad, and where another file's marks fall in it."""

from collections.abc import Iterable, Sequence

import mne
import numpy as np

from jaxssm.io.recordings._origin import origin_of
from jaxssm.numerics import warn

GAP = "BAD_ACQ_SKIP"  # MNE's name for lost samples

_BREAKS = ("bad", "edge", "boundary", "new segment")


def mark_pauses(raw: mne.io.BaseRaw, samples: Iterable[int]) -> None:
    """As MNE marks the place where two recordings were joined."""
    for sample in samples:
        onset = raw.first_time + sample / raw.info["sfreq"]
        raw.annotations.append([onset] * 2, [0, 0], ["BAD boundary", "EDGE boundary"])


def is_break(text: str) -> bool:
    return text.lower().startswith(_BREAKS)


def boundaries(raw: mne.io.BaseRaw) -> np.ndarray:
    """The samples that do not continue the one before."""
    marks = raw.annotations
    chosen = np.array(list(map(is_break, marks.description)), bool)
    samples = np.rint((marks.onset[chosen] - raw.first_time) * raw.info["sfreq"]).astype(int)
    return np.unique(samples[(samples > 0) & (samples < raw.n_times)])


def good_samples(raw: mne.io.BaseRaw, rows: Sequence[int] | np.ndarray) -> np.ndarray:
    """With NaN in bad spans, and in the last sample before each boundary."""
    samples = raw.get_data(rows, reject_by_annotation="NaN", verbose="error")
    after = boundaries(raw)
    samples[:, after[np.isfinite(samples[:, after]).any(axis=0)] - 1] = np.nan
    return samples


def seconds_in(raw: mne.io.BaseRaw, marks: mne.Annotations) -> np.ndarray:
    """The marks' starts and stops, in seconds from the recording's first sample.

    The recording's own marks, or a copy of some, stay where they are in it. Others go by the
    clock if both have a date, and it runs on through a pause. If not, they count from that sample.
    """
    spans, date = marks.onset[:, None] + marks.duration[:, None] * [0, 1], raw.info["meas_date"]
    own = raw.annotations
    # FIF keeps the onsets in float32.
    keys = [set(zip(x.onset.astype("f"), x.description, strict=True)) for x in (marks, own)]
    if marks.orig_time == own.orig_time and keys[0] <= keys[1]:
        return spans - raw.first_time
    if marks.orig_time is None or date is None:
        return spans
    spans += (marks.orig_time - date).total_seconds()
    return without_pauses(spans, origin_of(raw).pauses, raw.info["sfreq"]) - raw.first_time


def marks_in(raw: mne.io.BaseRaw) -> mne.Annotations:
    """A copy of its annotations that counts from the first sample."""
    marks = raw.annotations
    return _moved(marks, marks.onset - raw.first_time, marks.duration)


def placed(
    marks: mne.Annotations, raw: mne.io.BaseRaw, pauses: dict[int, float], name: str
) -> mne.Annotations:
    """Marks that count from the first sample by the clock, with the pauses taken out."""
    rate, spans = raw.info["sfreq"], np.array([marks.onset, marks.onset + marks.duration])
    starts, stops = without_pauses(spans, pauses, rate)
    if outside := np.sum((stops < 0) | (starts > raw.n_times / rate)):
        warn(f"{name}: left out {outside} annotations that lie outside the recording.")
    return _moved(marks, starts, stops - starts)


def merged(first: mne.Annotations, second: mne.Annotations, rate: float) -> mne.Annotations:
    """The first, and those of the second that they lack. Both count from the first sample.

    A cue is taken for one of the first if it has the time or the text of any of them.
    """
    texts: dict[int, set[str]] = {}
    for onset, text in zip(first.onset, first.description, strict=True):
        texts.setdefault(round(onset * rate), set()).add(text.split("/")[-1])
    known, new = set().union(*texts.values()), []
    for onset, text in zip(second.onset, second.description, strict=True):
        near = set().union(*(texts.get(round(onset * rate) + step, ()) for step in (-1, 0, 1)))
        short = text.split("/")[-1]
        new.append(short not in near if is_break(text) else not near and short not in known)
    return first + _moved(second, second.onset, second.duration)[np.flatnonzero(new)]


def _moved(marks: mne.Annotations, onsets: np.ndarray, lengths: np.ndarray) -> mne.Annotations:
    texts, channels = marks.description, marks.ch_names
    return mne.Annotations(onsets, lengths, texts, None, channels, extras=list(marks.extras))


def without_pauses(seconds: np.ndarray, pauses: dict[int, float], sfreq: float) -> np.ndarray:
    """From the clock's time to the recording's. A time within a pause goes to its end."""
    for sample, lost in pauses.items():
        seconds = seconds - np.clip(seconds - sample / sfreq, 0, np.nan_to_num(lost))
    return seconds
