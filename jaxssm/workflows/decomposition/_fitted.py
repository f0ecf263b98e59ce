"""What a decomposition holds, and how it is saved. Removal and output need no more than this."""

import dataclasses
from typing import Any, Self

import mne
import numpy as np
import pandas as pd
import scipy.fft
import scipy.signal

from jaxssm.factorial import Source
from jaxssm.io import Saveable
from jaxssm.numerics import Status
from jaxssm.workflows.decomposition._activity import annotations_of, flags_of
from jaxssm.workflows.decomposition.artefacts import Artefacts
from jaxssm.workflows.decomposition.families import Separator, aperiodic_part, family_of
from jaxssm.workflows.decomposition.naming import KINDS, SWITCHING, Peak, share_in_place
from jaxssm.workflows.decomposition.prepare import (
    USUAL_SUPPLIES,
    Data,
    DataOrPath,
    as_data,
    compensation_of,
    match_rows,
    typical_sizes,
)

_UNKNOWN = {"supplies": USUAL_SUPPLIES, "projected": None, "compensation": None}  # in older files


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
    _separator: Separator  # of the steady sources, which come first
    _combination: np.ndarray | None  # (steady sources, the separator's), if they are not the same
    _artefacts: Artefacts | None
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
    _fingerprint: int | None = None  # of the fitted data, while `sources` are at hand; not saved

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

        Onsets are seconds from the recording's first sample. Epochs count as laid end to end.
        """
        kinds, start = self.kinds[self._steady :], self.settings["start"]
        return annotations_of(self._spans, kinds, self.used.size, self.sfreq, start)

    @property
    def background(self) -> pd.DataFrame:
        """The aperiodic background of each channel, as a power law fitted from 2 to 40 Hz.

        Its density is 10**level / f**exponent, in the data's units squared per hertz.
        """
        if (aperiodic := aperiodic_part(self._separator)) is None:
            raise AttributeError(
                "This result has no aperiodic background. That takes 10 s of data or more, the "
                "default background, and either DFA or the default model, sources and noise."
            )
        frequencies = np.linspace(2, min(40, 0.45 * self.sfreq), 77)
        density = np.log10(aperiodic.background(frequencies))
        slope, level = np.polyfit(np.log10(frequencies), density.T, 1)
        names = np.array(self.ch_names)[self._usable]
        return pd.DataFrame({"channel": names, "exponent": -slope, "level": level})

    @property
    def _steady(self) -> int:
        return sum(kind not in SWITCHING for kind in self.kinds)

    @property
    def amplitude(self) -> np.ndarray:
        """The envelope of each source. It and `phase` have a meaning for rhythms and hum."""
        return np.abs(self._analytic())

    @property
    def phase(self) -> np.ndarray:
        """In radians: each source is amplitude × cos(phase)."""
        return np.angle(self._analytic())

    def _analytic(self) -> np.ndarray:
        times = self.sources.shape[-1]
        size = scipy.fft.next_fast_len(times + min(times, 4096))
        return scipy.signal.hilbert(self.sources, size)[..., :times]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each source."""
        strongest = np.abs(self._comparable()).argmax(axis=0)
        rows = np.flatnonzero(self._usable)[strongest]
        spread = np.array([self.sources[..., n, :].std() for n in range(len(rows))])
        on = np.moveaxis(self.activity, -2, 0)
        return pd.DataFrame(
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

    def _comparable(self) -> np.ndarray:
        """The usable channels' patterns, with each type of channel on one scale."""
        types = np.array(self._types)[self._usable]
        return self.mixing[self._usable] / typical_sizes(self._separator.scale, types)[:, None]

    def _locate(self, given: DataOrPath, sfreq: float | None) -> tuple[Data, float, list[int]]:
        """The data, their rate, and the rows of the usable channels."""
        data, rate = as_data(given, sfreq, self._input_rate)
        if rate < self.sfreq * (1 - 1e-3):
            raise ValueError(
                f"The data are sampled at {rate:g} Hz, and the model needs {self.sfreq:g} Hz or "
                f"more. Decompose again with resample={rate:g}."
            )
        if len({compensation_of(data), self._compensation} - {None}) > 1:
            raise ValueError(
                f"The data have compensation grade {compensation_of(data)}, and the fit had "
                f"{self._compensation}. Call apply_gradient_compensation({self._compensation}) on "
                "them first."
            )
        rows = np.array(match_rows(data, self.ch_names, self._input_names, self._named))
        rate = self.sfreq if abs(rate / self.sfreq - 1) <= 1e-3 else rate
        return data, rate, rows[self._usable].tolist()

    def _state(self) -> dict[str, Any]:
        state = {name.lstrip("_"): getattr(self, name) for name in _SAVED}
        return state | {
            "proposed": [vars(source) for source in self.proposed],
            "status": self.status.name,
            "separator": self._separator.state(),
            "artefacts": self._artefacts and self._artefacts.state(),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        state = _UNKNOWN | (state if "artefacts" in state else _from_format_1(state))
        if unknown := set(state["kinds"]) - set(KINDS):
            raise ValueError(
                f"This result has sources of the kind {min(unknown)!r}, which this jaxssm does not "
                "know. Open it with the jaxssm that made it."
            )
        separator = family_of(state["settings"]["model"]).separator(state["settings"]["background"])
        state |= {
            "artefacts": state["artefacts"] and Artefacts.from_state(state["artefacts"]),
            "proposed": tuple(Source(**source) for source in state["proposed"]),
            "status": Status[state["status"]],
            "separator": separator.from_state(state["separator"]),
        }
        return cls(**{name: state[name.lstrip("_")] for name in _SAVED})


_SAVED = [field.name for field in dataclasses.fields(FittedSources) if field.name != "_fingerprint"]


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It has steady sources alone, and no confidences."""
    peaks = map(Peak, state["frequencies"], state["bandwidths"], state["kinds"])
    sources = zip(np.moveaxis(state["sources"], -2, 0), peaks, strict=True)
    return state | {
        "confidence": np.array([share_in_place(x, state["sfreq"], peak) for x, peak in sources]),
        "notes": [
            "This result was saved before jaxssm looked for eyes, muscle, heart and transients, "
            "so it cannot remove them. Decompose the recording again."
        ],
        "changes": [],
        "combination": None,
        "artefacts": None,
        "spans": np.zeros((0, 3), int),
    }
