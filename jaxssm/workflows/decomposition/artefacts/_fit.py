"""Finding the sources that come and go in one recording, and describing them."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxssm import switching
from jaxssm.workflows.decomposition._rows import Rows, unit_factors
from jaxssm.workflows.decomposition._threads import one_thread
from jaxssm.workflows.decomposition.artefacts._bursts import LEARNT, WINDOW, fit_bursts
from jaxssm.workflows.decomposition.artefacts._damage import DAMAGE_BAND
from jaxssm.workflows.decomposition.artefacts._heartbeat import fit_heartbeat
from jaxssm.workflows.decomposition.artefacts._model import Artefacts
from jaxssm.workflows.decomposition.naming import KINDS, Searched, measure, name_offers, robust_sd
from jaxssm.workflows.decomposition.prepare import (
    Recording,
    Screening,
    Timeline,
    lay_out,
    resample_and_screen,
    signal_basis,
    typical_sizes,
)

_FASTEST = 512  # Hz. Beyond it, the precision of a slow source outruns float64.
_SLOWEST, _FEWEST_SECONDS = 40, 4  # Hz and seconds, under which no artefact is looked for


class FoundArtefacts(NamedTuple):
    model: Artefacts | None
    rows: Rows | None
    confidence: np.ndarray
    spans: np.ndarray  # as in `Separated`
    notes: list[str]


class _Row(NamedTuple):
    kind: str
    confidence: float
    evidence: float
    error: float


def artefact_rate(sfreq: float) -> float:
    return sfreq / math.ceil(sfreq / _FASTEST)


def no_artefacts(note: str) -> FoundArtefacts:
    return FoundArtefacts(None, None, np.zeros(0), np.zeros((0, 3), int), [note])


@one_thread
def fit_artefacts(
    recording: Recording,
    screening: Screening,
    places: np.ndarray,
    references: dict[str, np.ndarray],
    progress: Callable[[str], None],
) -> FoundArtefacts:
    """`references` are at `artefact_rate`."""
    rate = artefact_rate(recording.sfreq)
    slower = (
        (recording, screening) if rate == recording.sfreq else resample_and_screen(recording, rate)
    )
    timeline = lay_out(*slower)
    if rate < _SLOWEST or timeline.whole.sum() < _FEWEST_SECONDS * rate:
        return no_artefacts(
            f"Eyes, muscle, heart and transients were not looked for: that takes {_FEWEST_SECONDS} "
            f"s of good data, at {_SLOWEST} Hz or more.",
        )
    progress("Looking for eyes, muscle, heart and transients")
    searched, scale = _searched(timeline, recording.types, places, references)
    steps = np.diff(searched.y[searched.mask], axis=0)
    flat, eeg = searched.y.reshape(-1, len(scale)), searched.band(searched.y, DAMAGE_BAND)
    basis, cov = signal_basis(steps.T @ steps), np.cov(eeg.T)
    usual = robust_sd(eeg)

    hearts: list[_Row] = []
    if heart := fit_heartbeat(searched):
        ecg = searched.references["ecg"].reshape(len(flat), -1) if heart.model.by_ecg else None
        beats = heart.model.separate(flat, searched.mask.ravel(), rate, ecg)[0]
        flat -= beats @ heart.model.patterns.T
        hearts = [_Row("heart", heart.confidence, *x) for x in zip(*heart[2:], strict=True)]

    offers = switching.find_offers(searched.y, searched.mask, rate)
    rows, slow, bursts = [], [], None
    if named := name_offers(searched, offers):
        progress(f"Fitting {len(named)} sources that come and go")
        model, kept, evidence, errors = fit_bursts(searched, basis, named)
        rows = [_Row(*named[n][1:], *x) for n, *x in zip(kept, evidence, errors, strict=True)]
        slow, bursts = [named[n].offer.pace == "slow" for n in kept], model if rows else None

    rows += hearts
    order = sorted(range(len(rows)), key=lambda n: (KINDS.index(rows[n].kind), -rows[n].evidence))
    artefacts = Artefacts(
        rate,
        scale,
        basis,
        np.atleast_2d(cov),
        usual,
        bursts,
        np.array(slow, bool),
        heart.model if heart else None,
        np.array(order, int),
        np.ones(len(rows)),
    )
    if rate == recording.sfreq:
        found = artefacts.separate_along(timeline, screening, references)
    else:
        found = artefacts.separate(recording, screening, references)
    factors = unit_factors(found.sources, artefacts.mixing)
    found.sources[:] *= factors[:, None]
    rows = [rows[n] for n in order]
    peaks = [measure(source[None], recording.sfreq, []) for source in found.sources]
    artefacts = dataclasses.replace(artefacts, factors=factors)
    table = Rows.of(
        [peak._replace(kind=row.kind) for peak, row in zip(peaks, rows, strict=True)],
        sources=found.sources,
        mixing=artefacts.mixing,
        source_sd=np.array([row.error for row in rows]) * np.abs(factors),
        evidence=np.array([row.evidence for row in rows]),
        origins=np.arange(len(rows)),
    )
    notes = []
    doubtful = any(offer.pace == "slow" for offer in offers) and "eye" not in table.kinds
    if doubtful and len(scale) < 3 and not np.isfinite(places).any():
        notes.append(
            "Slow events were left in the data: with so few channels and no known name, an eye "
            "cannot be told from the brain. Give each channel its electrode's name, such as Fp1."
        )
    return FoundArtefacts(
        artefacts, table, np.array([row.confidence for row in rows]), found.spans, notes
    )


def _searched(
    timeline: Timeline, types: list[str], places: np.ndarray, references: dict[str, np.ndarray]
) -> tuple[Searched, np.ndarray]:
    """The windows to learn from, with each type of channel on one scale; and that scale."""
    index = np.arange(-(-len(timeline.y) // WINDOW) * WINDOW).reshape(-1, WINDOW)
    inside, index = index < len(timeline.y), np.minimum(index, len(timeline.y) - 1)
    mask = timeline.whole[index] & inside
    index, mask = index[mask.any(axis=1)], mask[mask.any(axis=1)]
    if len(index) > LEARNT:
        # Half are spread evenly. The rest hold the largest steps, so that a rare knock is seen.
        steps = np.array(
            [
                np.abs(np.diff(timeline.y[i[m]][::4], axis=0)).max(axis=0, initial=0)
                for i, m in zip(index, mask, strict=True)
            ]
        )
        size = np.max(steps / robust_sd(steps), axis=1)
        size[np.linspace(0, len(index) - 1, LEARNT // 2).astype(int)] = np.inf
        chosen = np.sort(np.argsort(-size)[:LEARNT])
        index, mask = index[chosen], mask[chosen]
    y = timeline.y[index]
    scale = typical_sizes(np.std(np.diff(y[mask], axis=0), axis=0), types)
    windows = {kind: timeline.along(rows)[index] for kind, rows in references.items()}
    return Searched(
        switching.bridged(y / scale, mask), mask, timeline.sfreq, places, windows
    ), scale
