"""What the two workflows return."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxssm.io import Saveable
from jaxssm.report import tables_html
from jaxssm.workflows.beats import _summary
from jaxssm.workflows.beats._signal import Samples


@dataclass(frozen=True, eq=False)
class Beats(Saveable):
    """The heartbeats of a recording. All times are in seconds from its first sample.

    Attributes:
        table: a row for each beat, with its `time` and the `interval` to the next. After sampling
            it adds that interval's `interval_sd`, its 90% credible `interval_low` and
            `interval_high`, its `r_hat` and `effective_draws`, and the beat's `probability`.
        flags: the `onset`, `duration` and `reason` of each span in which no beat is reported.
        draws: the sampler's sequences, chain after chain, each filled up with +∞; or None.
        duration: of the recording.
    """

    table: pd.DataFrame
    flags: pd.DataFrame
    draws: Float[np.ndarray, "draws capacity"] | None
    duration: float

    @property
    def times(self) -> Float[np.ndarray, " beats"]:
        """Of the beats, in seconds."""
        return self.table["time"].to_numpy(copy=True)

    @property
    def intervals(self) -> Float[np.ndarray, " beats-1"]:
        """From each beat to the next. One that crosses a flagged span is unknown, and NaN."""
        return self.table["interval"].to_numpy(copy=True)[:-1]

    @property
    def interval_sd(self) -> Float[np.ndarray, " beats-1"] | None:
        """The posterior deviation of each interval, or None without sampling."""
        return None if self.draws is None else self.table["interval_sd"].to_numpy(copy=True)[:-1]

    def density(self, sfreq: float = 250.0) -> Samples:
        """The marginal density of beats, smoothed.

        Args:
            sfreq: the rate of the result, in Hz.

        Returns:
            Beats a second, at each sample from time zero.
        """
        return _summary.density(self._sequences(), self.duration, sfreq)

    def rhythm(self, start: float = 0.0, stop: float = np.inf) -> pd.DataFrame:
        """The heart rate and its variability (SDNN and RMSSD).

        Args:
            start: the second from which beats count.
            stop: the second before which they do.

        Returns:
            A row for each measure, with its `estimate` and `unit`, and after sampling its 90%
                credible interval from `low` to `high`. With too few beats there is no row.
        """
        draws = self._sequences()
        inside = np.where((draws >= start) & (draws < stop), draws, np.inf)
        table = _summary.rhythm(inside, spans_of(self.flags))
        return table.drop(columns=["low", "high"]) if self.draws is None else table

    def _sequences(self) -> np.ndarray:
        return self.times[None] if self.draws is None else self.draws

    def _repr_html_(self) -> str:
        return tables_html(self, self.rhythm().reset_index(), self.flags)

    def __repr__(self) -> str:
        flagged = self.flags["duration"].sum()
        return f"<Beats: {len(self.table)} in {self.duration:.0f} s, with {flagged:.0f} s flagged>"

    def _state(self) -> dict[str, Any]:
        tables = {
            name: {column: np.asarray(cells) for column, cells in getattr(self, name).items()}
            for name in ("table", "flags")
        }
        return vars(self) | tables

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        flags = pd.DataFrame(state["flags"]).astype({"reason": str})
        return cls(pd.DataFrame(state["table"]), flags, state["draws"], state["duration"])


def spans_of(flags: pd.DataFrame) -> Float[np.ndarray, "spans 2"]:
    return np.column_stack([flags["onset"], flags["onset"] + flags["duration"]])


@dataclass(frozen=True, eq=False)
class BCGComponents(Saveable):
    """A signal's two parts, at its rate and in its unit. Both are NaN where it was.

    Attributes:
        respiratory: breathing, with the offset and any drift.
        cardiac: the heartbeat, less noise.
        sfreq: the sampling rate in Hz.
    """

    respiratory: Samples
    cardiac: Samples
    sfreq: float

    def _state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)
