"""What a model must do to serve `decompose`. A new one is such a class, listed in `_models`."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import numpy as np

from jaxssm.factorial import Source
from jaxssm.numerics import Status
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._requests import MemoryNeed, Resumable
from jaxssm.workflows.decomposition._rows import Rows
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.prepare import Recording, Screening


@dataclasses.dataclass(frozen=True)
class Task:
    """The steady sources of one recording, still to be found."""

    recording: Recording  # less the sources that come and go
    screening: Screening
    options: Options
    listed: tuple[Source, ...]  # none, if the family is to choose them
    mixing: np.ndarray | None  # the known patterns, over the recording's channels
    courses: bool  # If not, the fit serves only to clean, and may leave `Rows.sources` empty.
    memory_for: Callable[[tuple[Source, ...]], MemoryNeed]


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteadyFit:
    rows: Rows
    separator: Separator
    proposed: tuple[Source, ...]
    elbo: np.ndarray
    status: Status
    used: np.ndarray
    background: str
    noise: str
    changes: list[int] = dataclasses.field(default_factory=list)
    combination: np.ndarray | None = None  # (rows, the separator's sources), if those differ


class Family(Protocol):
    def check(self, options: Options, listed: tuple[Source, ...]) -> None:
        """Refuse what this model cannot honour, before any work."""

    def extra_states(self, sources: int) -> int:
        """The values that a fit holds for each sample, beyond its sources' states."""

    def fit(self, task: Task) -> Resumable[SteadyFit]: ...

    def separator(self, background: str) -> type[Separator]:
        """The class that reads back a saved fit."""

    def description(self, background: str) -> str:
        """A line for the report."""
