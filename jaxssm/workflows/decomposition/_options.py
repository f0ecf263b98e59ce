"""The options of `decompose`, checked once."""

import dataclasses
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, Self

import numpy as np

from jaxssm import factorial
from jaxssm.factorial import Source, SourceLike
from jaxssm.numerics import check_choice, check_count
from jaxssm.separation import USUAL_SUPPLIES
from jaxssm.workflows import listed


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """`decompose` says what each means. What depends on the data is checked when they are read."""

    sources: Literal["auto"] | Iterable[SourceLike] = "auto"
    seed: int = 0
    model: str = "vb"
    channels: str | Sequence[str | int] | None = None
    start: float | None = None
    stop: float | None = None
    resample: float | None = None
    mixing: np.ndarray | None = None
    noise: Literal["auto", "full", "diagonal"] = "auto"
    background: Literal["auto", "aperiodic", "white", "colored"] = "auto"
    restarts: int = 1
    max_iterations: int = 1000
    tolerance: float | None = None
    max_samples: int | None = None
    switching: bool | Literal["auto"] = "auto"
    line_freq: float | None = None
    strength: float = 1.0
    progress: Callable[[str], None] | None = None

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("vb", "map", "ml", "dfa", "ndfa"))
        check_choice("noise", self.noise, ("auto", "full", "diagonal"))
        check_choice("background", self.background, ("auto", "aperiodic", "white", "colored"))
        check_choice("switching", self.switching, ("auto", True, False))
        least = {"seed": 0, "restarts": 1, "max_iterations": 1}
        least |= {} if self.max_samples is None else {"max_samples": 256}
        for name, bound in least.items():
            check_count(name, getattr(self, name), bound)
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.line_freq is not None:
            if not 10 <= self.line_freq <= 1000:
                raise ValueError(f"line_freq must be from 10 to 1000 Hz, got {self.line_freq}.")
            object.__setattr__(self, "line_freq", float(self.line_freq))
        if not (isinstance(self.strength, numbers.Real) and 0.1 <= float(self.strength) <= 10):
            raise ValueError(f"strength must be from 0.1 to 10, got {self.strength!r}. 1 is usual.")
        object.__setattr__(self, "strength", float(self.strength))
        if not (self.tolerance or 0) >= 0:
            raise ValueError(f"tolerance must be zero or more, got {self.tolerance}.")
        if isinstance(self.sources, Iterator):
            object.__setattr__(self, "sources", list(self.sources))
        if self.background == "aperiodic" and not (self.main or self.factors):
            raise ValueError(
                "The aperiodic background takes sources='auto' with model='vb', or DFA. Use "
                "background='colored'."
            )

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> Self:
        names = [field.name for field in dataclasses.fields(cls)]
        if unknown := [name for name in keywords if name not in names]:
            raise TypeError(
                f"Got an unexpected keyword argument {unknown[0]!r}. The options are "
                f"{', '.join(names)}."
            )
        return cls(**keywords)

    @property
    def automatic(self) -> bool:
        return isinstance(self.sources, str) and self.sources == "auto"

    @property
    def main(self) -> bool:
        """Whether `separation` finds every source."""
        return self.automatic and self.model == "vb"

    @property
    def factors(self) -> bool:
        return self.model in ("dfa", "ndfa")

    @property
    def resolved_background(self) -> str:
        in_time = "colored" if self.automatic else "white"
        usual = "aperiodic" if self.main or self.factors else in_time
        return usual if self.background == "auto" else self.background

    @property
    def resolved_noise(self) -> str:
        """Of the main model."""
        return "full" if self.noise == "auto" else self.noise

    @property
    def settings(self) -> dict[str, Any]:
        """As `decompose` takes them."""
        settings = {name: value for name, value in vars(self).items() if name != "progress"}
        return settings | {
            "sources": "auto" if self.automatic else list(self.listed_sources(sys.float_info.max)),
            "mixing": None if self.mixing is None else np.array(self.mixing, float),
            "background": self.resolved_background,
        }

    def supplies(self, stated: float | None) -> tuple[float, ...]:
        """The one that the user named; or else the usual two, after any that the file `stated`."""
        if self.line_freq is not None:
            return (self.line_freq,)
        unusual = (float(stated),) if stated and stated not in USUAL_SUPPLIES else ()
        return unusual + USUAL_SUPPLIES

    @property
    def series_samples(self) -> int:
        """The most samples that a fit to the time series takes."""
        return self.max_samples or 16384

    def report(self, text: str) -> None:
        if self.progress:
            self.progress(text)

    def rate_for(self, sfreq: float) -> float:
        """The rate at which data of the rate `sfreq` are fitted."""
        if self.resample is not None and not sfreq / 1000 <= self.resample <= sfreq:
            raise ValueError(f"resample must be a rate below {sfreq:g} Hz, got {self.resample}.")
        return self.resample or sfreq

    def listed_sources(self, rate: float) -> tuple[Source, ...]:
        sources = () if self.automatic else factorial.as_sources(self.sources, rate)  # type: ignore[arg-type]
        if self.factors:
            listed.check_factors(self.model, sources, self.mixing is not None, self.noise)
        return sources

    def known_mixing(self, channels: int, sources: int) -> np.ndarray | None:
        if self.mixing is None:
            return None
        mixing = np.asarray(self.mixing, float)
        if not sources:
            raise ValueError("A known mixing needs sources= with one entry for each column.")
        if mixing.shape != (channels, sources):
            raise ValueError(
                f"mixing must have shape (channels, sources) = {(channels, sources)}, "
                f"got {mixing.shape}."
            )
        if not (np.isfinite(mixing).all() and mixing.any(axis=0).all()):
            raise ValueError("mixing must be finite, and no column may be all zeros.")
        return mixing
