"""What a fit to listed sources is given, and what it gives back."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxssm.factorial import Source
from jaxssm.numerics import Status
from jaxssm.separation import Model
from jaxssm.workflows.sources import Rows

if TYPE_CHECKING:
    from jaxssm.workflows.listed._separator import Separator


class Screened(NamedTuple):
    """Samples, with what is wrong in them."""

    samples: np.ndarray  # (channels, times)
    sfreq: float
    bad: np.ndarray  # (times,)
    breaks: np.ndarray  # the samples that do not continue the one before
    missing: np.ndarray  # (channels, times)
    absent: np.ndarray  # the part of `missing` that is too long to bridge
    jumps: np.ndarray  # (times,)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task:
    """The steady sources of one recording, still to be found. `decompose` has these options too."""

    data: Screened  # less the sources that come and go
    sources: tuple[Source, ...]  # none, if they are to come from `main`
    main: Model | None  # the main model's fit
    mixing: np.ndarray | None
    supplies: tuple[float, ...]
    model: str
    noise: str
    background: str
    switching: bool
    seed: int
    restarts: int
    max_iterations: int
    max_samples: int
    tolerance: float | None
    report: Callable[[str], None]

    @property
    def hum(self) -> list[float]:
        return [supply for supply in self.supplies if supply < self.data.sfreq / 2]


class SteadyFit(NamedTuple):
    rows: Rows
    separator: "Separator"
    proposed: tuple[Source, ...]
    elbo: np.ndarray
    status: Status
    used: np.ndarray
    noise: str
    changes: list[int]
