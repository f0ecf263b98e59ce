"""A recording made ready for the detector: its windows, and any labels for them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxssm.io import computing
from jaxssm.numerics import warn
from jaxssm.workflows.spindles import inputs
from jaxssm.workflows.spindles._events import Events, coverage, merge
from jaxssm.workflows.spindles._settings import WINDOW, Setting
from jaxssm.workflows.spindles.features._windows import Windows, cut


class Prepared(NamedTuple):
    """A recording in windows, with the spindles that were marked in it, if it was scored."""

    recording: inputs.Recording
    windows: Windows
    marks: Events | None = None  # of all scorers together
    scored: tuple[float, float] = (0, np.inf)
    scorers: Mapping[str, Events] = {}

    def marked(
        self, scorers: Mapping[str, Sequence[inputs.Marks]], scored: tuple[float, float] | None
    ) -> Self:
        """With the marks of those who read the `scored` part. Each one's lists are joined."""
        if scored is not None and (np.shape(scored) != (2,) or not scored[0] < scored[1]):
            raise ValueError(f"Each scored part must be a start and a later end, got {scored}.")
        own = {
            name: merge(np.concatenate([inputs.as_events(one, self.recording) for one in lists]))
            for name, lists in scorers.items()
        }
        marks = merge(np.concatenate(list(own.values())))
        span = self.scored if scored is None else scored
        return self._replace(marks=marks, scored=span, scorers=own)

    def labels(self) -> Int[np.ndarray, " windows"]:
        """1 where most of the window is marked, 0 where it is not, and −1 where nobody looked."""
        times = self.windows.times
        if self.marks is None:
            return np.full(len(times), -1)
        known = self.windows.usable & (times >= self.scored[0]) & (times < self.scored[1])
        return np.where(known, coverage(self.marks, times, WINDOW) > 0.5, -1)

    def searched_marks(self) -> Events:
        """The marks whose centres lie where there are labels."""
        marks = np.empty((0, 2)) if self.marks is None else self.marks
        centers = np.searchsorted(self.windows.times[:-1], marks[:, 0] + marks[:, 1] / 2)
        return marks[self.labels()[centers] >= 0]


def prepare(
    recording: inputs.Recording,
    setting: Setting,
    band: tuple[float, float],
    hypnogram: inputs.Hypnogram | None = None,
    stages: Sequence[inputs.Stage] | None = None,
) -> Prepared:
    if stages is not None and hypnogram is None:
        warn("Stages were chosen without a hypnogram, so all is searched.")
    included = None if hypnogram is None else inputs.included_samples(hypnogram, stages, recording)
    with computing():
        windows = cut(recording.data, recording.sfreq, setting, band, included)
    if not windows.usable.any():
        warn(
            "Nothing was searched: the whole recording is flat, missing, marked bad, or outside "
            "the chosen stages."
        )
    return Prepared(recording, windows)
