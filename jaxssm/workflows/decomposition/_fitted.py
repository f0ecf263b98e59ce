"""What a decomposition holds, and how it is saved. Removal and output need no more than this."""

import dataclasses
import functools
from typing import Any, Self

import mne
import numpy as np
import pandas as pd
import scipy

from jaxssm import separation
from jaxssm.factorial import Source
from jaxssm.io import Saveable
from jaxssm.numerics import Status
from jaxssm.separation import KINDS, SWITCHING, Model
from jaxssm.workflows import legacy, listed
from jaxssm.workflows.decomposition import prepare as inputs
from jaxssm.workflows.decomposition._activity import annotations_of, flags_of
from jaxssm.workflows.decomposition._aperiodic import power_laws
from jaxssm.workflows.decomposition._model import FIRST_ELECTRODE
from jaxssm.workflows.decomposition._rows import describe
from jaxssm.workflows.decomposition._selection import Selection, entries_of, select


class _Settings(dict):
    """It still answers for the key that is no option of `decompose`."""

    def __missing__(self, key: str) -> bool:
        if key != "known_mixing":
            raise KeyError(key)
        return self["mixing"] is not None


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FittedSources(Saveable):
    """`Decomposition` says what the attributes mean."""

    sources: np.ndarray
    mixing: np.ndarray
    kinds: list[str]
    confidence: np.ndarray
    frequencies: np.ndarray
    bandwidths: np.ndarray
    source_sd: np.ndarray
    evidence: np.ndarray
    proposed: tuple[Source, ...]
    origins: np.ndarray
    elbo: np.ndarray
    changes: list[int]
    status: Status
    ch_names: list[str]
    sfreq: float
    used: np.ndarray
    settings: dict[str, Any]
    notes: list[str]
    # A row is a combination of parts: the separator's sources, if there is one, and then either
    # the main model's slots or an older file's artefacts.
    _main: Model | None
    _separator: listed.Separator | None = None
    _artefacts: legacy.Artefacts | None = None
    _combination: np.ndarray  # (rows, parts)
    _spans: np.ndarray  # rows of an index among the other sources, a start and a stop
    _usable: np.ndarray
    _types: list[str]
    _positions: np.ndarray | None
    _input_names: list[str]
    _input_rate: float
    _named: bool  # An array's channels have no names, so later data are matched by position.
    _supplies: tuple[float, ...]
    _projected: np.ndarray | None  # (usable channels, directions) that MNE had taken out, if known
    _compensation: int | None
    _ecg_row: int | None = None  # among the input's channels
    _powers: dict[str, float] | None = None  # what removing the artefacts takes, for `quality`
    _marked: np.ndarray | None = None  # starts and stops, in seconds, of what was marked BAD
    _fingerprint: int | None = None  # of the data, if `sources` cover the whole of them
    _shared: int | None = None  # how many of the first rows are those of a whole group
    _choices: dict[str, Any] | None = None  # a person's, with the kinds that the fit gave

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", _Settings(self.settings))

    @functools.cached_property
    def model(self) -> Model:
        """The fitted `separation.Model`, for the usable channels at the rate `sfreq`.

        With listed sources, another `model=`, or a file of an older format, it is the nearest such
        model: it has one damped rotation for each steady source. `stream` then runs on that one.
        """
        return self._model_and_weights[0]

    @functools.cached_property
    def _model_and_weights(self) -> tuple[Model, np.ndarray]:
        """With each row's weights on its slots."""
        if self._separator is None:
            assert self._main is not None
            return self._main, self._combination
        steady, own = self._steady, len(self._separator.projection)
        sizes = np.array([self.sources[..., n, :].std() or 1 for n in range(steady)])
        peaks = self._fitted_kinds[:steady], self.frequencies[:steady], self.bandwidths[:steady]
        rows = self._combination[:steady, :own], sizes, *peaks
        model, weights = listed.nearest_model(self._separator, *rows, self.sfreq)
        more = self._combination[steady:, own:]
        if self._artefacts and len(more):
            model, more = legacy.with_artefacts(model, self._artefacts, self._fitted_kinds[steady:])
        elif self._main and self._main._switching:
            more = more[:, len(self._main._steady.active) :]
            model = separation.with_switching(model, self._main)
        else:
            more = more[:, :0]
        return model, scipy.linalg.block_diag(weights, more)

    @property
    def _patterns(self) -> np.ndarray:
        """Of the parts, as (usable channels, parts)."""
        own = [self._separator.scale[:, None] * self._separator.mixing] if self._separator else []
        if self._artefacts:
            own.append(self._artefacts.mixing)
        elif self._main and (self._main._switching or not own):
            own.append(describe(self._main)[4])
        return np.hstack(own)

    @property
    def _scale(self) -> np.ndarray:
        return np.asarray((self._separator or self.model._sensors).scale)

    @property
    def pruned(self) -> list[int]:
        """The indices in `proposed` of the sources that were not needed."""
        return [n for n in range(len(self.proposed)) if n not in self.origins]

    @property
    def times(self) -> np.ndarray:
        """The time of each sample of `sources`, in seconds from the recording's first."""
        return self.settings["start"] + np.arange(self.sources.shape[-1]) / self.sfreq

    @property
    def activity(self) -> np.ndarray:
        """True where a source is on, in the shape of `sources`. Steady sources always are."""
        on = np.ones((len(self.kinds), self.used.size), bool)
        for n in range(self._steady, len(on)):
            on[n] = flags_of(self._spans, [n - self._steady], self.used.size)
        return np.moveaxis(on.reshape(len(on), *self.used.shape), 0, -2)

    @property
    def annotations(self) -> mne.Annotations:
        """When each kind of artefact is on, and "BAD_unrepaired" where none could be removed.

        Those of the kind "electrode" name their channel. Onsets are seconds from the recording's
        first sample. Epochs count as laid end to end.
        """
        kinds, start = self.kinds[self._steady :], self.settings["start"]
        names, times = [*dict.fromkeys(self._usable_names + self.ch_names)], self.used.size
        whole = [(FIRST_ELECTRODE - names.index(name), 0, times) for name in self.bad_channels]
        spans = np.vstack([self._spans, np.reshape(whole, (-1, 3))]).astype(int)
        return annotations_of(spans, kinds, names, times, self.sfreq, start)

    @property
    def bad_channels(self) -> list[str]:
        """Those that are flat, or swamped by their own noise. Removing "electrode" repairs them."""
        flags = ~self._usable
        flags[self._usable] = self._main.bad_channels if self._main else False
        flags |= np.isin(self.ch_names, self._chosen("bad_channels"))
        return [self.ch_names[n] for n in np.flatnonzero(flags)]

    def _dead_rows(self, data: inputs.Data) -> list[int]:
        """Those that the fit left out and are no better in `data`, and those a person marked."""
        rows = np.array(inputs.match_rows(data, self.ch_names, self._input_names, self._named))
        changes = ((n, np.diff(inputs.samples_of(data)[..., n, :])) for n in rows[~self._usable])
        dead = {int(n) for n, steps in changes if np.mean(np.abs(steps) > 0) < 0.75}
        return sorted(dead | {*rows[np.isin(self.ch_names, self._chosen("bad_channels"))].tolist()})

    @property
    def _usable_names(self) -> list[str]:
        return [name for name, ok in zip(self.ch_names, self._usable, strict=True) if ok]

    @property
    def background(self) -> pd.DataFrame:
        """The aperiodic background of each channel, as a power law fitted from 2 to 40 Hz.

        Its density is 10**level / f**exponent, in the data's units squared per hertz.
        """
        if self.settings["background"] != "aperiodic" and self._separator:
            raise AttributeError(
                "This result has no aperiodic background. That takes the default background, and "
                "either DFA or the default model and sources."
            )
        exponent, level, _ = power_laws(self.model, knees=False)
        return pd.DataFrame({"channel": self._usable_names, "exponent": exponent, "level": level})

    @property
    def _verdicts(self) -> separation.Verdicts | None:
        return None if self._separator or not self._main else self._main._judged

    @property
    def _slots(self) -> np.ndarray:
        """One slot of each steady source, if the main model fitted them."""
        return np.abs(self._combination[: self._steady]).argmax(axis=1)

    @property
    def _steady(self) -> int:
        return sum(kind not in SWITCHING for kind in self._fitted_kinds)

    @property
    def _fitted_kinds(self) -> list[str]:
        return self._choices["fitted_kinds"] if self._choices else self.kinds

    def _chosen(self, what: str) -> list:
        return self._choices[what] if self._choices else []

    def _select(self, exclude: Selection, quiet: bool = False) -> list[int]:
        """Numbers say exactly what they mean. Kinds give way to what a person has chosen."""
        entries = entries_of(exclude)
        present = [x for x in entries if not (quiet and x in KINDS and x not in self.kinds)]
        added = self._chosen("remove") * any(isinstance(entry, str) for entry in entries)
        kept = [n for n in self._chosen("keep") if n not in entries]
        return [n for n in select(self.kinds, [*present, *added]) if n not in kept]

    @property
    def amplitude(self) -> np.ndarray:
        """The envelope of each source. It and `phase` have a meaning for rhythms and hum."""
        return np.abs(self._analytic())

    @property
    def phase(self) -> np.ndarray:
        """In radians: each source is amplitude × cos(phase)."""
        return np.angle(self._analytic())

    def _analytic(self, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        times = self.sources.shape[-1]
        size = scipy.fft.next_fast_len(times + min(times, 4096))
        return scipy.signal.hilbert(self.sources[..., rows, :], size)[..., :times]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each source."""
        strongest = np.abs(self._comparable()).argmax(axis=0)
        rows = np.flatnonzero(self._usable)[strongest]
        spread = np.array([self.sources[..., n, :].std() for n in range(len(rows))])
        on = np.moveaxis(self.activity, -2, 0)
        table = pd.DataFrame(
            {
                "source": np.arange(len(rows)),
                "kind": self.kinds,
                "frequency": self.frequencies,
                "bandwidth": self.bandwidths,
                "channel": [self.ch_names[row] for row in rows],
                "rms": np.abs(self.mixing[rows, np.arange(len(rows))]) * spread,
                "source_sd": self.source_sd,
                "evidence": self.evidence,
                "confidence": self.confidence,
                "active": np.array([row.mean() for row in on]),
            }
        )
        if said := self._verdicts:
            cuts = (np.array_split(row.ravel(), separation.STRETCHES) for row in on[self._steady :])
            recurring = [np.mean([stretch.any() for stretch in each]) for each in cuts]
            table["reliability"] = np.append(said.reliability[self._slots], recurring)
        return table

    def _comparable(self) -> np.ndarray:
        """The usable channels' patterns, with each type of channel on one scale."""
        types = np.array(self._types)[self._usable]
        return self.mixing[self._usable] / inputs.typical_sizes(self._scale, types)[:, None]

    def _locate(
        self, given: inputs.DataOrPath, sfreq: float | None
    ) -> tuple[inputs.Data, float, list[int]]:
        """The data, their rate, and the rows of the usable channels."""
        data, rate = inputs.as_data(given, sfreq, self._input_rate)
        if rate < self.sfreq * (1 - 1e-3):
            raise ValueError(
                f"The data are sampled at {rate:g} Hz, and the model needs {self.sfreq:g} Hz or "
                f"more. Decompose again with resample={rate:g}."
            )
        if len({inputs.compensation_of(data), self._compensation} - {None}) > 1:
            raise ValueError(
                f"The data have compensation grade {inputs.compensation_of(data)}, and the fit had "
                f"{self._compensation}. Call apply_gradient_compensation({self._compensation}) on "
                "them first."
            )
        rows = np.array(inputs.match_rows(data, self.ch_names, self._input_names, self._named))
        rate = self.sfreq if abs(rate / self.sfreq - 1) <= 1e-3 else rate
        return data, rate, rows[self._usable].tolist()

    def _state(self) -> dict[str, Any]:
        state = {name.lstrip("_"): getattr(self, name) for name in _SAVED}
        sources = self.settings["sources"]
        return state | {
            "settings": self.settings
            | {"sources": sources if sources == "auto" else list(map(vars, sources))},
            "proposed": [vars(source) for source in self.proposed],
            "status": self.status.name,
            "main": self._main and separation.to_arrays(self._main),
            "separator": self._separator and self._separator.state(),
            "artefacts": self._artefacts and self._artefacts.state(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state = dict(state) if "main" in state else legacy.migrated(state)
        if unknown := set(state["kinds"]) - set(KINDS):
            raise ValueError(
                f"This result has sources of the kind {min(unknown)!r}, which this jaxssm does not "
                "know. Open it with the jaxssm that made it."
            )
        if (sources := state["settings"]["sources"]) != "auto":
            state["settings"] |= {"sources": [Source(**source) for source in sources]}
        later = "ecg_row", "powers", "marked", "fingerprint", "shared", "choices"
        state = dict.fromkeys(later) | state
        state |= {
            "proposed": tuple(Source(**source) for source in state["proposed"]),
            "status": Status[state["status"]],
            "main": state["main"] and separation.from_arrays(state["main"]),
            "separator": state["separator"] and listed.separator_from(state["separator"]),
            "artefacts": state["artefacts"] and legacy.Artefacts.from_state(state["artefacts"]),
        }
        return cls(**{name: state[name.lstrip("_")] for name in _SAVED})


_SAVED = [field.name for field in dataclasses.fields(FittedSources)]
