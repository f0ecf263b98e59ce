"""The sources that come and go, as one fitted model that finds them in any recording."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from jaxssm.numerics import bridge, runs
from jaxssm.switching import SwitchingModel
from jaxssm.workflows.decomposition._threads import one_thread
from jaxssm.workflows.decomposition.artefacts._bursts import separate_bursts
from jaxssm.workflows.decomposition.artefacts._damage import fading, unrepaired
from jaxssm.workflows.decomposition.artefacts._heartbeat import Heartbeat
from jaxssm.workflows.decomposition.prepare import (
    Recording,
    Screening,
    Timeline,
    change_rate,
    lay_out,
    ratio_of,
    resample_and_screen,
)

UNREPAIRED = -1  # in place of a source's index, in a table of spans


class Separated(NamedTuple):
    sources: np.ndarray  # (sources, times)
    spans: np.ndarray  # rows of a source's index, and the start and stop of a time that it is on

    @property
    def unrepaired(self) -> np.ndarray:
        return self.spans[self.spans[:, 0] == UNREPAIRED, 1:]


@dataclasses.dataclass(frozen=True)
class Artefacts:
    """A model of channels / scale. Its sources are the bursts and then the heart's, in `order`."""

    rate: float
    scale: np.ndarray
    basis: np.ndarray  # (channels, rank): the coordinates of `bursts`
    cov: np.ndarray  # of the channels, to stand in for absent ones
    usual: np.ndarray  # the size of each channel's EEG
    bursts: SwitchingModel | None
    slow: np.ndarray  # which of the bursts are
    heart: Heartbeat | None
    order: np.ndarray
    factors: np.ndarray  # by which each source is multiplied, after ordering

    @property
    def _patterns(self) -> np.ndarray:
        bursts = self.basis @ self.bursts.mixing if self.bursts else self.basis[:, :0]
        return np.hstack([bursts, self.heart.patterns if self.heart else self.basis[:, :0]])

    @property
    def mixing(self) -> np.ndarray:
        return self.scale[:, None] * self._patterns[:, self.order] / self.factors

    @one_thread
    def separate(
        self, recording: Recording, screening: Screening, references: dict[str, np.ndarray]
    ) -> Separated:
        """At the recording's own rate. `references` are at `self.rate`."""
        ratio, factors = ratio_of(recording.sfreq, self.rate), self.factors[:, None]
        slower = (recording, screening) if ratio == 1 else resample_and_screen(recording, self.rate)
        sources, spans = self.separate_along(lay_out(*slower), slower[1], references)
        if ratio == 1:
            return Separated(sources * factors, spans)
        times = recording.samples.shape[1] // (recording.epochs or 1)
        faster = change_rate(slower[0].fold(sources), 1 / ratio)[..., :times]
        spans[:, 1:] = spans[:, 1:] * recording.samples.shape[1] // sources.shape[1]
        return Separated((np.hstack(list(faster)) if recording.epochs else faster) * factors, spans)

    def separate_along(
        self, timeline: Timeline, screening: Screening, references: dict[str, np.ndarray]
    ) -> Separated:
        """Before the factors. The timeline is used up, since a copy may not fit in memory."""
        y, mask = np.divide(timeline.y, self.scale, out=timeline.y), timeline.mask
        for place, absent in timeline.absences:
            seen = np.linalg.pinv(self.cov[np.ix_(~absent, ~absent)], 1e-9, hermitian=True)
            y[place, absent] = y[place, ~absent] @ seen @ self.cov[np.ix_(~absent, absent)]
        bursts, levels = beats, beating = np.zeros((len(y), 0)), np.zeros((len(y), 0), bool)
        if self.heart:
            ecg = timeline.along(references["ecg"]) if "ecg" in references else None
            beats, spikes = self.heart.separate(y, mask, self.rate, ecg)
            beating = np.repeat(spikes[:, None], beats.shape[1], axis=1)
            y -= beats @ self.heart.patterns.T
        if self.bursts:
            bursts, levels = separate_bursts(self.bursts, y, self.basis, mask, self.rate)
            y -= bursts @ (self.basis @ self.bursts.mixing).T
        y[~mask] = 0
        bad = unrepaired(y, self.usual, levels[:, self.slow], self.rate)
        sources = np.hstack([bursts, beats])[:, self.order]
        sources *= fading(bad, self.rate)[:, None]
        if not np.isfinite(sources).all():
            raise FloatingPointError(
                "The artefacts of these data are not finite. Check that they have the units of "
                "the fitted data, and no extreme values."
            )
        on = timeline.back(np.hstack([levels > 0, beating])[:, self.order] & ~bad[:, None])
        rows = [timeline.back(bad[:, None])[0] | screening.jumps, *on]
        spans = [np.insert(runs(row), 0, n, axis=1) for n, row in enumerate(rows, UNREPAIRED)]
        sources = timeline.back(sources)
        skipped = ~timeline.back(mask[:, None])[0] & ~screening.absent.all(axis=0)
        for row in sources if skipped.any() else []:
            row[:] = bridge(row, skipped)
        return Separated(sources, np.concatenate(spans))

    def taken_from(self, recording: Recording, found: Separated) -> Recording:
        """What is left for the steady sources, with the unrepaired stretches marked."""
        bad = recording.bad.copy()
        for start, stop in found.unrepaired:
            bad[start:stop] = True
        samples = -self.mixing @ found.sources
        samples += recording.samples
        return dataclasses.replace(recording, samples=samples, bad=bad)

    def state(self) -> dict[str, Any]:
        parts = {"bursts": self.bursts, "heart": self.heart}
        return vars(self) | {name: part and _fields(part) for name, part in parts.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        kinds = {"bursts": SwitchingModel, "heart": Heartbeat}
        return cls(**state | {n: state[n] and kind(**state[n]) for n, kind in kinds.items()})


def _fields(part: Any) -> dict[str, Any]:
    return {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
