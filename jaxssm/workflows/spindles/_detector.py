"""The spindle detector."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxssm.io import Saveable
from jaxssm.workflows.spindles import training
from jaxssm.workflows.spindles._chain import Chain
from jaxssm.workflows.spindles._settings import BROAD_BAND, FLOOR, SETTINGS
from jaxssm.workflows.spindles._table import event_table
from jaxssm.workflows.spindles.features import Prepared, Windows, prepare
from jaxssm.workflows.spindles.inputs import (
    Hypnogram,
    Marks,
    Signal,
    Stage,
    as_recording,
    by_recording,
)

Scoring: TypeAlias = Marks | Mapping[str, Marks]


@dataclass(eq=False)
class SpindleDetector(Saveable):
    """Find sleep spindles with the lattice filter and the fusion classifier.

    The classifier's hidden chain finds bursts, and the model's upper level gives the chance that a
    scorer marks each one, with an effect for each sleeper and each scorer.

    A signal is an array shaped (times,) or (channels, times), an MNE Raw, or a path. Several
    channels are fused into one list of events. NaN, flat stretches and BAD annotations are skipped.

    Args:
        seed: of the sampler.
        setting: "default", or "chapter" for the published method, which has reflection coefficients
            as its only features, windows that do not overlap, and ten states.
        band: of the spindles, in Hz.
        threshold: the probability above which there is a spindle. By default `fit` chooses it.
        screen: whether a recording gives no events if chance explains its bursts in the band.
        uncertainty: False feeds the classifier point estimates, for comparison.
        states: how many hidden states there are; by default, the setting's number.
        chains: how many chains are sampled.
        warmup: the sweeps that each chain discards.
        draws: the draws that each chain keeps, one from every twelve sweeps.

    Attributes:
        posterior_: the `jaxssm.lattice.Posterior`, with `diagnostics()` and `to_arviz()`. Its
            `summaries` hold the upper level's `slopes`, `strictness`, `sleepers` and
            `sleeper_spread`.
        scorers_: the scorers' names, in the order of `strictness`. An unnamed one is "".
        threshold_: the threshold that `fit` chose.
        ch_names_: the names of the channels that it was fitted to, if they had any.

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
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
        events: Sequence[Scoring | None] | Scoring | None = None,
        sfreq: float | Sequence[float | None] | None = None,
        *,
        scored: Sequence[tuple[float, float] | None] | None = None,
        hypnograms: Sequence[Hypnogram | None] | None = None,
        stages: Sequence[Stage] | None = None,
        channels: Sequence[str] | str | None = None,
    ) -> Self:
        """Learn from a list of recordings.

        Args:
            signals: the recordings, each of one sleeper and with the same number of channels.
            events: for each, its spindles: an (n, 2) array of onsets and durations in seconds, a
                table or a file of them, or MNE annotations; or a dict of those, by the scorer's
                name. A recording with None joins in unlabelled. If none has labels, a rule on band
                power supplies some.
            sfreq: one rate in Hz, or one for each recording. Only arrays need it.
            scored: for each, the start and end in seconds of the part that the scorer read, or
                None if that is all of it. The rest is unlabelled, and not free of spindles.
            hypnograms: for each, a hypnogram or None.
            stages: as for `detect`.
            channels: likewise.

        Returns:
            The detector itself.

        Raises:
            ValueError: if the lists differ in length, or an array has no rate.
            FloatingPointError: if the sampler gives NaN.
        """
        prepared: list[Prepared] = []
        rows = by_recording(signals, events, sfreq, scored, hypnograms)
        for signal, marks, rate, span, hypnogram in rows:
            recording = as_recording(signal, rate, channels, self.band)
            recording = recording.ordered_as(prepared[0].recording.names if prepared else None)
            one = prepare(recording, SETTINGS[self.setting], self.band, hypnogram, stages)
            named = marks if isinstance(marks, Mapping) else {"": marks}
            lists = {str(name): [own] for name, own in named.items() if own is not None}
            prepared.append(one.marked(lists, span) if lists else one)
        return self._fit(prepared)

    def detect(
        self,
        signal: Signal,
        sfreq: float | None = None,
        *,
        hypnogram: Hypnogram | None = None,
        stages: Sequence[Stage] | None = None,
        channels: Sequence[str] | str | None = None,
        sleeper: int | None = None,
        scorer: str | None = None,
    ) -> pd.DataFrame:
        """The spindles of one recording, a row each.

        Args:
            signal: the recording.
            sfreq: its rate in Hz. Only an array needs it.
            hypnogram: a stage for each epoch or sample, a file of them, or MNE annotations. Stages
                are W, N1, N2, N3 and R, or the numbers 0 to 4.
            stages: those to search; by default N2 and N3. Numbers allow any other numbering.
            channels: the names of the channels of a Raw or a file. By default, those of the fit.
            sleeper: if this is a sleeper of the fit, their place in its list. By default a new one.
            scorer: the name of the scorer whose marks to forecast. By default, the mean of all.

        Returns:
            A table with `onset` and `duration` in seconds, the `probability`, the peak `frequency`
                in Hz, and the peak-to-peak `amplitude` in the band, in the signal's unit. The last
                two are measured in `channel`, where the spindle is clearest.

        Raises:
            ValueError: if the detector is not fitted, was fitted to another number of channels, or
                does not know the sleeper or the scorer.
        """
        self._check_fitted()
        sleepers = self.posterior_.summaries["sleepers"].shape[-1] - 1
        for name, given, known in (
            ("sleeper", sleeper, [*range(sleepers)]),
            ("scorer", scorer, self.scorers_),
        ):
            if given is not None and given not in known:
                raise ValueError(f"{name} must be None or one of the fit's {known}, got {given!r}.")
        prepared = self._prepare(signal, sfreq, hypnogram, stages, channels)
        place = None if scorer is None else self.scorers_.index(scorer)
        return self._detect(prepared, sleeper, place)[0]

    def probability(
        self,
        signal: Signal,
        sfreq: float | None = None,
        *,
        hypnogram: Hypnogram | None = None,
        stages: Sequence[Stage] | None = None,
        channels: Sequence[str] | str | None = None,
    ) -> pd.DataFrame:
        """The probability of a spindle over time. The arguments and errors are those of `detect`.

        Returns:
            A row for each window, with its `time` in seconds, the `probability`, and whether it was
                `searched`. Where it was not, the probability is zero.
        """
        self._check_fitted()
        prepared = self._prepare(signal, sfreq, hypnogram, stages, channels)
        windows = prepared.windows
        if self._floor == "power":  # See `training.upgraded`.
            chance = self._chain.probabilities(self.posterior_, windows)
        else:
            chance = self._detect(prepared)[1]
        columns = {"time": windows.times, "probability": chance, "searched": windows.usable}
        return pd.DataFrame(columns)

    def _prepare(
        self,
        signal: Signal,
        sfreq: float | None,
        hypnogram: Hypnogram | None,
        stages: Sequence[Stage] | None,
        channels: Sequence[str] | str | None,
    ) -> Prepared:
        fitted = self.ch_names_ if self._fitted else None
        recording = as_recording(signal, sfreq, channels, self.band, fitted)
        return prepare(recording, SETTINGS[self.setting], self.band, hypnogram, stages)

    @property
    def _fitted(self) -> bool:
        return hasattr(self, "threshold_")

    @property
    def _threshold(self) -> float:
        return self.threshold_ if self.threshold is None else self.threshold

    @property
    def _chain(self) -> Chain:
        return Chain(SETTINGS[self.setting], self.band, self.screen, self.uncertainty)

    def _fit(self, prepared: Sequence[Prepared]) -> Self:
        if len(counts := {len(one.recording.data) for one in prepared}) > 1:
            raise ValueError(
                f"The recordings have {sorted(counts)} channels. Give the same number of each, or "
                "choose them with --channels (channels= in Python)."
            )
        states = SETTINGS[self.setting].states if self.states is None else self.states
        sizes = {"states": states, "chains": self.chains, "warmup": self.warmup}
        self.posterior_, labels = self._chain.sample(prepared, self.seed, draws=self.draws, **sizes)
        self.ch_names_ = prepared[0].recording.names
        self._fit_marking(prepared, labels)
        return self

    def _fit_marking(self, prepared: Sequence[Prepared], labels: Sequence[np.ndarray]) -> None:
        chains = [self._chain.probabilities(self.posterior_, one.windows) for one in prepared]
        # The chain's probabilities are lower, the fewer of its bursts were labelled.
        usual = np.median(np.concatenate(chains)[np.concatenate(labels) == 1])
        self._floor: float | str = FLOOR * float(usual)
        bursts = [
            self._bursts(one.windows, chain) for one, chain in zip(prepared, chains, strict=True)
        ]
        self.scorers_ = list(dict.fromkeys(name for x in prepared for name in x.scorers)) or [""]
        verdicts = training.verdicts_on(prepared, bursts, self.scorers_)
        sizes = len(prepared), len(self.scorers_), self.chains, self.warmup, self.draws
        marking = training.sample_marking(
            self.seed, verdicts, SETTINGS[self.setting].marking, *sizes
        )
        summaries = {**self.posterior_.summaries, **marking}
        self.posterior_ = training.trusted(replace(self.posterior_, summaries=summaries))
        chances = [training.chances(marking, found, n) for n, found in enumerate(bursts)]
        self.threshold_ = training.best_threshold(np.concatenate(chances))

    def _check_fitted(self) -> None:
        if not self._fitted:
            raise ValueError("The detector is not fitted. Call fit, or use detect_spindles.")

    def _bursts(self, windows: Windows, chain: Float[np.ndarray, " windows"]) -> training.Bursts:
        floor: Any = self._floor
        if older := isinstance(floor, str):  # See `training.upgraded`.
            floor = self._threshold if floor == "threshold" else None
        discount = self.uncertainty or floor is None
        return training.find_bursts(windows, chain, floor, self.band, discount, not older)

    def _detect(
        self, prepared: Prepared, sleeper: int | None = None, scorer: int | None = None
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The events, and each window's probability."""
        windows = prepared.windows
        chain = self._chain.probabilities(self.posterior_, windows)
        bursts = self._bursts(windows, chain)
        chances = training.chances(self.posterior_.summaries, bursts, sleeper, scorer)
        threshold = self._threshold if self._chain.worth_searching(windows) else 1
        table = event_table(bursts, chances, threshold, prepared.recording.names)
        return table, bursts.course(chances, chain)

    def _detect_unaided(self, prepared: Prepared) -> tuple[pd.DataFrame, np.ndarray]:
        """Fit to the recording itself, unless it has no spindle to learn from."""
        if (self._chain.seed_labels(prepared.windows) == 1).any():
            return self._fit([prepared])._detect(prepared)
        course = np.zeros(len(prepared.windows.times))
        none = training.find_bursts(prepared.windows, course, 1, self.band)
        return event_table(none, course[:0], 1, prepared.recording.names), course

    def _state(self) -> dict[str, Any]:
        self._check_fitted()
        return {
            "options": asdict(self),
            "posterior": training.posterior_state(self.posterior_),
            "threshold": self.threshold_,
            "channels": self.ch_names_,
            "scorers": self.scorers_,
            "floor": self._floor,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state = training.upgraded(state)
        detector = cls(**state["options"])
        detector.posterior_ = training.posterior_from_state(state["posterior"])
        detector.threshold_, detector.ch_names_ = state["threshold"], state["channels"]
        detector.scorers_, detector._floor = state["scorers"], state["floor"]
        return detector


def detect_spindles(
    signal: Signal,
    sfreq: float | None = None,
    *,
    hypnogram: Hypnogram | None = None,
    stages: Sequence[Stage] | None = None,
    channels: Sequence[str] | str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Find sleep spindles without labels: the clearest ones in the recording teach the classifier.

    The arguments are those of `SpindleDetector.detect`. By default a Raw or a file gives its
    frontal, central and parietal channels, or only the central ones if there are more than three.

    Args:
        **options: those of `SpindleDetector`, such as `seed`.

    Returns:
        The table of `SpindleDetector.detect`, with a row for each spindle.

    Raises:
        ValueError: if an array has no rate, or an option is out of range.

    Examples:
        >>> import jaxssm
        >>> from jaxssm import simulate
        >>> signal, truth = simulate.sleep_eeg(seconds=300, sfreq=100)
        >>> events = jaxssm.detect_spindles(signal, sfreq=100)
        >>> abs(len(events) - len(truth)) <= 5
        True

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
    """
    detector = SpindleDetector(**options)
    prepared = detector._prepare(signal, sfreq, hypnogram, stages, channels)
    return detector._detect_unaided(prepared)[0]
