"""The spindle detector."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, NamedTuple, Self

import jax
import mne
import numpy as np
import pandas as pd
from scipy import ndimage

from jaxssm import lattice
from jaxssm.io import Saveable
from jaxssm.workflows.spindles import _sampling
from jaxssm.workflows.spindles._hypnogram import Hypnogram, Stage, included_samples
from jaxssm.workflows.spindles._marks import Marks, as_events
from jaxssm.workflows.spindles._recording import Recording, Signal, as_recording
from jaxssm.workflows.spindles._scoring import Events, coverage, merge
from jaxssm.workflows.spindles._seeds import has_spindles, seed_labels
from jaxssm.workflows.spindles._settings import BROAD_BAND, SETTINGS, WINDOW
from jaxssm.workflows.spindles._table import event_table
from jaxssm.workflows.spindles._threshold import threshold_from_marks, threshold_from_seeds
from jaxssm.workflows.spindles._windows import Windows, cut

_MOST_SEEDED_PIECES = 96  # About an hour. More of the seed rule's labels would add only time.


class Prepared(NamedTuple):
    """A recording in windows, with the spindles that were marked in it, if it was scored."""

    recording: Recording
    windows: Windows
    marks: Events | None = None
    scored: tuple[float, float] = (0, np.inf)

    def labels(self) -> np.ndarray:
        times = self.windows.times
        if self.marks is None:
            return np.full(len(times), -1)
        known = self.windows.usable & (times >= self.scored[0]) & (times < self.scored[1])
        return np.where(known, coverage(self.marks, times, WINDOW) > 0.5, -1)


@dataclass(eq=False)
class SpindleDetector(Saveable):
    """Find sleep spindles with the lattice filter and the fusion classifier.

    A signal is an array shaped (times,) or (channels, times), an MNE Raw, or a path. Several
    channels are fused into one list of events. NaN, flat stretches and BAD annotations are skipped.

    Args:
        seed: of the sampler.
        setting: "default", or "chapter" for that of Sykacek, Rezek and Roberts.
        band: of the spindles, in Hz.
        threshold: the probability above which there is a spindle. By default `fit` chooses it.
        screen: whether a recording gives no events if chance explains its bursts in the band.
        uncertainty: False feeds the classifier point estimates, for comparison.
        states: how many hidden states there are; by default, the setting's number.
        chains: how many chains are sampled.
        warmup: the sweeps that each chain discards.
        draws: the draws that each chain keeps, one from every five sweeps.

    Attributes:
        posterior_: the `jaxssm.lattice.Posterior`, with `diagnostics()` and `to_arviz()`.
        threshold_: the threshold that `fit` chose.
        channels_: the names of the channels that it was fitted to, if they had any.
    """

    seed: int = 0
    _: KW_ONLY
    setting: str = "default"
    band: tuple[float, float] = (11.0, 16.0)
    threshold: float | None = None
    screen: bool = True
    uncertainty: bool = True
    states: int | None = None
    chains: int = 4
    warmup: int = 400
    draws: int = 60

    def __post_init__(self) -> None:
        if self.setting not in SETTINGS:
            raise ValueError(f"setting must be one of {list(SETTINGS)}, got {self.setting!r}.")
        low, high = BROAD_BAND[0] + 2, BROAD_BAND[1] - 3
        if np.shape(self.band) != (2,) or not low <= self.band[0] <= self.band[1] - 1 <= high - 1:
            raise ValueError(
                f"band must be two frequencies from {low:g} to {high:g} Hz, at least 1 Hz apart; "
                f"got {self.band}."
            )
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise ValueError(f"threshold must lie between 0 and 1, got {self.threshold}.")

    def fit(
        self,
        signals: Sequence[Signal] | Signal,
        events: Sequence[Marks | None] | Marks | None = None,
        sfreq: float | Sequence[float | None] | None = None,
        *,
        scored: Sequence[tuple[float, float] | None] | None = None,
        hypnograms: Sequence[Hypnogram | None] | None = None,
        stages: Sequence[Stage] | None = None,
        picks: Sequence[str] | str | None = None,
    ) -> Self:
        """Learn from a list of recordings.

        Args:
            signals: the recordings, each with the same number of channels.
            events: for each, its spindles: an (n, 2) array of onsets and durations in seconds, a
                table or a file of them, or MNE annotations. A recording with None joins in
                unlabelled. If none has labels, a rule on band power supplies some.
            sfreq: one rate in Hz, or one for each recording. Only arrays need it.
            scored: for each, the start and end in seconds of the part that the scorer read, or
                None if that is all of it. The rest is unlabelled, and not free of spindles.
            hypnograms: for each, a hypnogram or None; see `detect`, also for `stages` and `picks`.
        """
        if not isinstance(signals, list | tuple):
            signals = [signals]
            events = events if _lists_recordings(events) else [events]
        if not signals:
            raise ValueError("signals is empty. Give a list of at least one recording.")
        count = len(signals)
        rates = [sfreq] * count if np.ndim(sfreq) == 0 else sfreq  # type: ignore[arg-type]
        columns = {"sfreq": rates, "events": events, "scored": scored, "hypnograms": hypnograms}
        lists = [_one_each(name, value, count) for name, value in columns.items()]
        prepared = []
        for signal, rate, marks, span, hypnogram in zip(signals, *lists, strict=True):
            prepared.append(self._prepare(signal, rate, hypnogram, stages, picks, marks, span))
        return self._fit(prepared)

    def detect(
        self,
        signal: Signal,
        sfreq: float | None = None,
        *,
        hypnogram: Hypnogram | None = None,
        stages: Sequence[Stage] | None = None,
        picks: Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """The spindles of one recording, a row each.

        The columns are `onset` and `duration` in seconds, the highest `probability`, the peak
        `frequency` in Hz, and the peak-to-peak `amplitude` in the band, in the signal's unit. The
        last two are measured in `channel`, where the spindle is clearest.

        Args:
            signal: the recording.
            sfreq: its rate in Hz. Only an array needs it.
            hypnogram: a stage for each epoch or sample, a file of them, or MNE annotations. Stages
                are W, N1, N2, N3 and R, or the numbers 0 to 4.
            stages: those to search; by default N2 and N3. Numbers allow any other numbering.
            picks: the names of the channels of a Raw or a file. By default, those of the fit.
        """
        prepared = self._prepare(signal, sfreq, hypnogram, stages, picks, fitted=True)
        return self._detect(prepared)[0]

    def probability(
        self,
        signal: Signal,
        sfreq: float | None = None,
        *,
        hypnogram: Hypnogram | None = None,
        stages: Sequence[Stage] | None = None,
        picks: Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """The `probability` of a spindle at each `time`. It is zero where `searched` is False."""
        windows = self._prepare(signal, sfreq, hypnogram, stages, picks, fitted=True).windows
        chance = self._probability(windows)
        return pd.DataFrame(
            {"time": windows.times, "probability": chance, "searched": windows.usable}
        )

    def _prepare(
        self,
        signal: Signal,
        sfreq: float | None,
        hypnogram: Hypnogram | None,
        stages: Sequence[Stage] | None,
        picks: Sequence[str] | str | None,
        marks: Marks | None = None,
        scored: tuple[float, float] | None = None,
        fitted: bool = False,
    ) -> Prepared:
        if fitted:
            self._check_fitted()
        if stages is not None and hypnogram is None:
            warnings.warn(
                "Stages were chosen without a hypnogram, so all is searched.", stacklevel=3
            )
        names = [picks] if isinstance(picks, str) else picks
        recording = as_recording(
            signal, sfreq, names, self.band, self.channels_ if fitted else None
        )
        events = None if marks is None else merge(as_events(marks, recording))
        if scored is not None and (np.shape(scored) != (2,) or not scored[0] < scored[1]):
            raise ValueError(f"Each scored part must be a start and a later end, got {scored}.")
        included = None if hypnogram is None else included_samples(hypnogram, stages, recording)
        with jax.enable_x64(True):
            windows = cut(
                recording.data, recording.sfreq, SETTINGS[self.setting], self.band, included
            )
        if not windows.usable.any():
            warnings.warn(
                "Nothing was searched: the whole recording is flat, missing, marked bad, or "
                "outside the chosen stages.",
                stacklevel=3,
            )
        return Prepared(recording, windows, events, scored or (0, np.inf))

    def _features(self, windows: Windows, phase: int) -> lattice.Features:
        every = SETTINGS[self.setting].phases
        features = jax.tree.map(lambda x: x[phase::every], windows.features)
        if self.uncertainty:
            return features
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, features.as_certain())

    def _fit(self, prepared: Sequence[Prepared]) -> Self:
        if len(counts := {len(one.recording.data) for one in prepared}) > 1:
            raise ValueError(
                f"The recordings have {sorted(counts)} channels. Give the same number of each, or "
                "choose them with --channel (picks= in Python)."
            )
        setting, windows = SETTINGS[self.setting], [one.windows for one in prepared]
        seeded = all(one.marks is None for one in prepared)
        labels = [self._seed_labels(one.windows) if seeded else one.labels() for one in prepared]
        if not any((known == 1).any() for known in labels):
            raise ValueError(
                "No clear spindle was found to learn from. Give labels, or other recordings."
                if seeded
                else "The labels mark no spindle in the part that is searched. Check them, the "
                "hypnogram and the scored part."
            )
        runs = []
        for one, known in zip(windows, labels, strict=True):
            # Of the interleaved sequences, the first that shows a spindle serves.
            phase = int(min(np.flatnonzero(known == 1) % setting.phases, default=0))
            runs.append((self._features(one, phase), known[phase :: setting.phases]))
        self.posterior_ = _sampling.sample(
            _sampling.to_pieces(runs, _MOST_SEEDED_PIECES if seeded else None),
            self.seed,
            tied=setting.adapted,
            states=setting.states if self.states is None else self.states,
            chains=self.chains,
            warmup=self.warmup,
            draws=self.draws,
        )
        self.channels_ = prepared[0].recording.names
        if seeded:
            self.threshold_ = threshold_from_seeds(self.posterior_, runs)
        else:
            examples = [
                (
                    one.windows,
                    np.where(known < 0, np.nan, self._probability(one.windows)),
                    one.marks,
                )
                for one, known in zip(prepared, labels, strict=True)
                if one.marks is not None
            ]
            self.threshold_ = threshold_from_marks(examples)
        return self

    def _seed_labels(self, windows: Windows) -> np.ndarray:
        labels = seed_labels(windows)
        return labels if self._worth_searching(windows) else np.minimum(labels, 0)

    def _worth_searching(self, windows: Windows) -> bool:
        return not self.screen or has_spindles(windows, self.band)

    def _check_fitted(self) -> None:
        if not hasattr(self, "posterior_"):
            raise ValueError("The detector is not fitted. Call fit, or use detect_spindles.")

    def _probability(self, windows: Windows) -> np.ndarray:
        self._check_fitted()
        fitted, given = self.posterior_.draws.means.shape[-2], len(windows.trace)
        if given != fitted:
            raise ValueError(
                f"The detector was fitted to {fitted} channel(s), but the recording has {given}. "
                "Give the same number, or choose them with --channel (picks= in Python)."
            )
        phases = SETTINGS[self.setting].phases
        chance = np.empty(len(windows.times))
        for phase in range(phases):
            found = _sampling.predict(self.posterior_, self._features(windows, phase))
            chance[phase::phases] = found.probabilities[:, 1]
        chance = ndimage.uniform_filter1d(chance * windows.usable, phases // 2 + 1)
        return chance.clip(0, 1) * windows.usable

    def _detect(self, prepared: Prepared) -> tuple[pd.DataFrame, np.ndarray]:
        """The events, and each window's probability."""
        windows, chance = prepared.windows, self._probability(prepared.windows)
        threshold = (self.threshold or self.threshold_) if self._worth_searching(windows) else 1
        return event_table(windows, chance, threshold, self.band, prepared.recording.names), chance

    def _detect_unaided(self, prepared: Prepared) -> tuple[pd.DataFrame, np.ndarray]:
        """Fit to the recording itself, unless it has no spindle to learn from."""
        if (self._seed_labels(prepared.windows) == 1).any():
            return self._fit([prepared])._detect(prepared)
        chance = np.zeros(len(prepared.windows.times))
        return event_table(prepared.windows, chance, 1, self.band, prepared.recording.names), chance

    def _state(self) -> dict[str, Any]:
        self._check_fitted()
        return {
            "options": asdict(self),
            "posterior": _sampling.to_state(self.posterior_),
            "threshold": self.threshold_,
            "channels": self.channels_,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        detector = cls(**state["options"])
        detector.posterior_ = _sampling.from_state(state["posterior"])
        detector.threshold_, detector.channels_ = state["threshold"], state["channels"]
        return detector


def detect_spindles(
    signal: Signal,
    sfreq: float | None = None,
    *,
    hypnogram: Hypnogram | None = None,
    stages: Sequence[Stage] | None = None,
    picks: Sequence[str] | str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Find sleep spindles without labels: the clearest ones in the recording teach the classifier.

    The arguments and the table are those of `SpindleDetector.detect`; `options`, such as `seed`,
    are those of `SpindleDetector`. By default a Raw or a file gives its frontal, central and
    parietal channels, or only the central ones if there are more than three.
    """
    detector = SpindleDetector(**options)
    return detector._detect_unaided(detector._prepare(signal, sfreq, hypnogram, stages, picks))[0]


def _lists_recordings(events: Any) -> bool:
    """Whether this is a list of one recording's events, and not itself those events."""
    if not isinstance(events, list | tuple) or len(events) != 1:
        return False
    return isinstance(events[0], mne.Annotations) or np.shape(events[0]) != (2,)


def _one_each(name: str, values: Any, count: int) -> Sequence[Any]:
    if values is None:
        return [None] * count
    listed = isinstance(values, list | tuple) or (name == "sfreq" and np.ndim(values) == 1)
    if not listed or len(values) != count:
        found = f"{len(values)} entries" if listed else f"a {type(values).__name__}"
        raise ValueError(
            f"{name} must be a list with an entry for each of {count} recording(s), got {found}."
        )
    return values
