"""What any model says of its sources, and the order and scale that users see them in."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxssm.separation import KINDS
from jaxssm.workflows.sources._peaks import Peak

PRUNED_BELOW = 1.0  # nats of evidence: a source that is worth less is no better than chance


class Rows(NamedTuple):
    """One entry for each source. `Decomposition` has attributes of the same names."""

    sources: np.ndarray
    mixing: np.ndarray  # (usable channels, sources)
    kinds: list[str]
    frequencies: np.ndarray
    bandwidths: np.ndarray
    source_sd: np.ndarray
    evidence: np.ndarray
    origins: np.ndarray

    @classmethod
    def of(cls, peaks: Sequence[Peak], **rest: np.ndarray) -> Self:
        frequencies, widths = (np.array([peak[n] for peak in peaks]) for n in range(2))
        kinds = [peak.kind for peak in peaks]
        return cls(kinds=kinds, frequencies=frequencies, bandwidths=widths, **rest)

    @property
    def peaks(self) -> list[Peak]:
        return list(map(Peak, self.frequencies, self.bandwidths, self.kinds))

    def followed_by(self, more: "Rows") -> "Rows":
        sources, mixing = np.vstack([self[0], more[0]]), np.hstack([self[1], more[1]])
        return Rows(sources, mixing, self.kinds + more.kinds, *map(np.append, self[3:], more[3:]))


def place_of(peak: Peak, evidence: float) -> tuple[float, ...]:
    """Sources are sorted by kind, then frequency, then evidence."""
    pitch = round(peak.frequency) if peak.kind in ("rhythm", "mains") else 0
    return KINDS.index(peak.kind), pitch, -evidence


def unit_factors(sources: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What gives each source unit variance, and a positive weight on its strongest channel."""
    strongest = patterns[np.abs(patterns).argmax(axis=0), np.arange(len(sources))]
    return np.sign(strongest) / np.array([row.std() or 1 for row in sources])
