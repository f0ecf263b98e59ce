"""Annotations: where a recording is broken or bad, and where another file's marks fall in it."""

from collections.abc import Iterable, Sequence

import mne
import numpy as np

from jaxssm.io.recordings._origin import origin_of

GAP = "BAD_ACQ_SKIP"  # MNE's name for lost samples

_BREAKS = ("bad", "edge", "boundary", "new segment")


def mark_pauses(raw: mne.io.BaseRaw, samples: Iterable[int]) -> None:
    """As MNE marks the place where two recordings were joined."""
    for sample in samples:
        onset = raw.first_time + sample / raw.info["sfreq"]
        raw.annotations.append([onset] * 2, [0, 0], ["BAD boundary", "EDGE boundary"])


def boundaries(raw: mne.io.BaseRaw) -> np.ndarray:
    """The samples that do not continue the one before."""
    marks = raw.annotations
    chosen = np.array([text.lower().startswith(_BREAKS) for text in marks.description], bool)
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

    As in `Raw.set_annotations`, marks without a date count from that sample. Dated ones go by
    the clock, which runs on through a pause.
    """
    spans = marks.onset[:, None] + marks.duration[:, None] * [0, 1]
    if marks is raw.annotations:
        return spans - raw.first_time
    if marks.orig_time is None:
        return spans
    spans += (marks.orig_time - (raw.info["meas_date"] or marks.orig_time)).total_seconds()
    return without_pauses(spans, origin_of(raw).pauses, raw.info["sfreq"]) - raw.first_time


def without_pauses(seconds: np.ndarray, pauses: dict[int, float], sfreq: float) -> np.ndarray:
    """From the clock's time to the recording's. A time within a pause goes to its end."""
    for sample, lost in pauses.items():
        seconds = seconds - np.clip(seconds - sample / sfreq, 0, np.nan_to_num(lost))
    return seconds
