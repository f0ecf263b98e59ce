"""Pieces of the time series, for a model whose noise is white."""

from typing import NamedTuple, Self

import numpy as np

from jaxssm.factorial import Source
from jaxssm.workflows.decomposition.families._family import Task
from jaxssm.workflows.decomposition.families._proposal import propose
from jaxssm.workflows.decomposition.prepare import (
    Frame,
    Pieces,
    could_be_white,
    cut_pieces,
    find_frame,
    whiten,
    whitening_filter,
)


class Series(NamedTuple):
    """The pieces after each filter that may whiten their background. The bound picks one."""

    pieces: Pieces
    frame: Frame
    filters: list[np.ndarray]
    versions: list[np.ndarray]
    colored: bool  # whether the first filter does anything
    proposed: list[Source]  # by the spectrum, if the task lists none
    hum: list[float]

    @classmethod
    def of(cls, task: Task, rotate: bool) -> Self:
        recording, options, rate = task.recording, task.options, task.recording.sfreq
        pieces = cut_pieces(recording, task.screening, options.series_samples)
        frame = find_frame(pieces.samples, rotate)
        y, open_ended = (pieces.samples / frame.scale) @ frame.basis, options.background == "auto"
        colored = options.automatic if open_ended else options.background == "colored"
        filters = [whitening_filter(y, rate) if colored else np.ones(1)]
        if open_ended and colored and could_be_white(y, rate):
            filters.append(np.eye(len(filters[0]))[0])
        versions = [whiten(y, taps) for taps in filters]
        proposed, hum = (
            propose(versions[0], rate, recording.supplies) if options.automatic else ([], [])
        )
        hum = hum or [supply for supply in recording.supplies if supply < rate / 2]
        return cls(pieces, frame, filters, versions, colored, proposed, hum)

    @property
    def samples(self) -> int:
        return self.versions[0][..., 0].size

    def background(self, version: int) -> str:
        return "colored" if self.colored and version == 0 else "white"
