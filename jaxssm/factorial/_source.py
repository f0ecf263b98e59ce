"""What a user says of one source."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from jaxssm.numerics import check_choice

Dynamics = Literal["free", "oscillator", "fixed"]


@dataclasses.dataclass(frozen=True)
class Source:
    """The dynamics to look for in one source.

    Attributes:
        frequencies: in Hz. Each adds a damped rotation of two states; 0 adds one decaying state.
        order: the number of states of a source without frequencies, whose transition is drawn
            towards zero.
        dynamics: "free" learns the whole transition, drawn towards the rotations as strongly as
            the data allow. "oscillator" learns only their frequency and damping. "fixed" keeps
            them.
        bandwidth: the rotations' full width at half power, in Hz.
        reach: how far an "oscillator" may move, in Hz. It also stays narrower than twice this.
    """

    frequencies: Sequence[float] = ()
    _: dataclasses.KW_ONLY
    order: int | None = None
    dynamics: Dynamics = "free"
    bandwidth: float = 1.0
    reach: float = 2.0

    def __post_init__(self) -> None:
        given = np.atleast_1d(self.frequencies)
        if given.ndim > 1 or given.dtype.kind not in "iuf" or not np.all(given >= 0):
            raise ValueError(f"frequencies must be Hz, zero or more, got {self.frequencies!r}.")
        object.__setattr__(self, "frequencies", tuple(map(float, given)))
        check_choice("dynamics", self.dynamics, Dynamics)
        if not (0 < self.bandwidth < math.inf and self.reach > 0):
            raise ValueError(
                f"bandwidth and reach must be positive, got {self.bandwidth} and {self.reach}."
            )
        if self.frequencies and self.order is not None:
            raise ValueError("Give a source frequencies or an order, not both.")
        if not self.frequencies:
            if not isinstance(self.order, numbers.Integral) or self.order < 1:
                raise ValueError(
                    f"A source needs frequencies, or an order of 1 or more; got order={self.order}."
                )
            if self.dynamics != "free":
                raise ValueError(f"dynamics={self.dynamics!r} needs frequencies, not an order.")

    @property
    def states(self) -> int:
        """The number of states that the source takes."""
        return self.order or sum(2 if frequency else 1 for frequency in self.frequencies)


SourceLike = Source | Sequence[float] | float


def as_sources(sources: Iterable[SourceLike], sfreq: float) -> tuple[Source, ...]:
    if isinstance(sources, str) or not isinstance(sources, Iterable):
        raise TypeError(f"sources must have one entry for each source, got {sources!r}.")
    listed = tuple(s if isinstance(s, Source) else Source(s) for s in sources)  # type: ignore[arg-type]
    if not listed:
        raise ValueError("sources is empty. Give at least one, such as [[10]] for a 10 Hz rhythm.")
    if not 0 < sfreq < math.inf:
        raise ValueError(f"sfreq must be a positive number of Hz, got {sfreq}.")
    highest = max(max(source.frequencies, default=0) for source in listed)
    if highest > sfreq / 2:
        raise ValueError(
            f"A source at {highest:g} Hz is above the Nyquist frequency, {sfreq / 2:g} Hz. "
            "Lower or drop that source."
        )
    return listed
