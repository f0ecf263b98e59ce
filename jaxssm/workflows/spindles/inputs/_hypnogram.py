"""Which parts of a recording a hypnogram leaves to be searched."""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import mne
import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike

from jaxssm.io import check_readable
from jaxssm.workflows.spindles.inputs import _stages
from jaxssm.workflows.spindles.inputs._recording import Recording

Hypnogram: TypeAlias = ArrayLike | mne.Annotations | str | os.PathLike[str]

_EPOCHS = (30, 20, 15, 10, 5, 4, 2, 1)  # seconds


def included_samples(
    hypnogram: Hypnogram, stages: Sequence[_stages.Stage] | None, recording: Recording
) -> Bool[np.ndarray, " samples"]:
    """True in `stages`, by default N2 and N3."""
    numbering: Mapping[int, str] = _stages.USUAL
    if isinstance(hypnogram, str | os.PathLike):
        hypnogram, numbering = _stages.read_hypnogram(check_readable(hypnogram))
    if isinstance(hypnogram, mne.Annotations):
        scored = [_stages.to_stage(text) for text in hypnogram.description]
        spans = recording.spans(hypnogram)
    else:
        values = np.asarray(hypnogram)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"The hypnogram must be a list of stages, got shape {values.shape}.")
        changes = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
        scored = [_stages.required_stage(value, "The hypnogram") for value in values[changes]]
        edges = np.append(changes, len(values)) * _epoch(len(values), recording)
        spans = np.column_stack([edges[:-1], edges[1:]])
    wanted = _stages.wanted_stages(
        {stage for stage in scored if stage is not None}, stages, numbering
    )
    bounds = np.rint(spans[[stage in wanted for stage in scored]] * recording.sfreq).astype(int)
    samples = recording.data.shape[1]
    starts, ends = (np.bincount(x, minlength=samples + 1) for x in bounds.clip(0, samples).T)
    return np.cumsum(starts - ends)[:samples] > 0


def _epoch(count: int, recording: Recording) -> float:
    """The usual epoch that makes `count` of them as long as the recording, give or take one."""
    if count == recording.data.shape[1]:
        return 1 / recording.sfreq
    for epoch in _EPOCHS:
        if abs(count * epoch - recording.duration) < epoch:
            return epoch
    raise ValueError(
        f"The hypnogram's {count} stages do not span the recording's {recording.duration:g} s in "
        f"epochs of any of {_EPOCHS} s. Make them match, or give each stage an 'onset' in seconds."
    )
