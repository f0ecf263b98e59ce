"""What `decompose` returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
import pandas as pd
import scipy.fft
import scipy.signal

from jaxssm.factorial import Source
from jaxssm.io import Saveable, output_file
from jaxssm.numerics import Status
from jaxssm.workflows.decomposition._activity import annotations_of, flags_of
from jaxssm.workflows.decomposition._removal import remove_sources, sources_in
from jaxssm.workflows.decomposition._saved import restored
from jaxssm.workflows.decomposition._selection import Selection, entries_of, select
from jaxssm.workflows.decomposition._stream import LiveCleaner
from jaxssm.workflows.decomposition.families import (
    Artefacts,
    Separator,
)
from jaxssm.workflows.decomposition.naming import KINDS, SWITCHING
from jaxssm.workflows.decomposition.prepare import (
    Data,
    Given,
    as_data,
    compensation_of,
    match_rows,
    typical_sizes,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Decomposition(Saveable):
    """The retained sources of a recording, which is about mixing @ sources plus offsets and noise.

    Attributes:
        sources: (sources, times), or (epochs, sources, times). Each has unit variance, unless the
            mixing was given. They are zero where no channel has data.
        mixing: (channels, sources), in the data's units.
        kinds: "drift", "rhythm", "mains" or "broadband" for a source that is always there, and
            "eye", "muscle", "heart" or "transient" for one that comes and goes.
        confidence: from 0 to 1, how clearly each source fits its kind. It is not a probability.
        frequencies: the peak of each source's spectrum, in Hz.
        bandwidths: the peak's full width at half power, in Hz.
        source_sd: the posterior standard deviation of a sample of each source, away from gaps.
        evidence: the nats that the fit would lose without each source, all else unchanged.
        proposed: the sources that the fit started from, or that were born in it.
            DFA lists each band twice, for its pair.
        origins: for each retained source, its index in `proposed`.
        elbo: the objective after each iteration.
        changes: the indices in `elbo` at which the model changed, as when sources were pruned.
        status: why the fit stopped.
        ch_names: the chosen channels. One that was left out as flat has zeros in `mixing`.
        sfreq: the rate of `sources`.
        used: True for the samples that the fit saw.
        settings: the options that were in force.
        notes: what was left alone, and why.
    """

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

    def __repr__(self) -> str:
        counts = [f"{self.kinds.count(kind)} {kind}" for kind in KINDS if kind in self.kinds]
        return (
            f"<Decomposition of {len(self.ch_names)} channels: "
            f"{', '.join(counts) or 'no sources'}; {len(self.pruned)} pruned; {self.status!s}>"
        )

    def _repr_html_(self) -> str:
        from jaxssm.workflows.decomposition import output

        return output.notebook_view(self)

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
        if (aperiodic := self._separator.aperiodic) is None:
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

    def transform(self, data: Given, *, sfreq: float | None = None) -> np.ndarray:
        """The same sources in other data, at the rate `self.sfreq`. See `apply`."""
        return sources_in(self, *self._locate(data, sfreq))

    def apply(self, data: Given, exclude: Selection = (), *, sfreq: float | None = None) -> Data:
        """A copy of `data` less some sources. Each channel keeps its constant offset.

        If artefacts are among them, a stretch that cannot be repaired keeps its artefacts, and is
        named in a warning. In a Raw it is also marked "BAD_unrepaired".

        Args:
            data: the fitted data or new ones. Channels are matched by name, and the others pass
                through unchanged, as bad ones do. An array needs the fitted data's channel order.
            exclude: kinds of source, and indices of sources. "artefacts" (or "artifacts") stands
                for mains, eye, muscle, heart and transient.
            sfreq: an array's rate, if it is higher than that of the fitted data.
        """
        return remove_sources(self, data, exclude, sfreq)

    def stream(self, exclude: Selection = "artefacts", delay: float = 0.2) -> LiveCleaner:
        """A filter that cleans new samples as they come, and tracks each rhythm's phase.

        Args:
            exclude: as for `apply`.
            delay: the seconds of look-ahead, by which the cleaned data are late. It may be 0.
        """
        return LiveCleaner(self, entries_of(exclude), delay)

    def _locate(self, given: Given, sfreq: float | None) -> tuple[Data, float, list[int]]:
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

    def plot_sources(self, picks: Selection | None = None) -> "Figure":
        """The time course, spectrum and pattern of each source, or of some kinds or indices."""
        from jaxssm.workflows.decomposition import output

        chosen = list(range(len(self.kinds))) if picks is None else select(self.kinds, picks)
        return output.plot_sources(self, chosen)

    def plot_cleaning(self, data: Given, exclude: Selection = ("drift", "mains")) -> "Figure":
        """Traces and spectra of `data`, before and after `apply`."""
        from jaxssm.workflows.decomposition import output

        return output.plot_cleaning(self, data, select(self.kinds, exclude))

    def plot_bound(self) -> "Figure":
        """The objective at each iteration."""
        from jaxssm.workflows.decomposition import output

        return output.plot_bound(self)

    def report(
        self,
        path: str | os.PathLike[str],
        data: Given | None = None,
        *,
        title: str = "Decomposition",
        overwrite: bool = False,
    ) -> None:
        """Write one self-contained HTML page. With `data`, it also shows their cleaning."""
        from jaxssm.workflows.decomposition import output

        with output_file(path, overwrite) as scratch:
            output.make_page(self, data, title).write(scratch)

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
        state = restored(state)
        return cls(**{name: state[name.lstrip("_")] for name in _SAVED})


_SAVED = [field.name for field in dataclasses.fields(Decomposition) if field.name != "_fingerprint"]
