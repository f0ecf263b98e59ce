"""Finding the sources that come and go in one recording, and describing them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxssm import switching
from jaxssm.workflows.decomposition.families._artefacts import Artefacts, Separated
from jaxssm.workflows.decomposition.families._bursts import LEARNT, WINDOW, fit_bursts
from jaxssm.workflows.decomposition.families._damage import DAMAGE_BAND
from jaxssm.workflows.decomposition.families._heartbeat import fit_heartbeat
from jaxssm.workflows.decomposition.families._sources import unit_factors
from jaxssm.workflows.decomposition.families._threads import one_thread
from jaxssm.workflows.decomposition.naming import KINDS, Scene, measure, name_offers, robust_sd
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
_SLOWEST, _FEWEST_SECONDS = 40, 4


class FoundArtefacts(NamedTuple):
    model: Artefacts | None
    separated: Separated
    columns: dict[str, Any]  # what is known of each source, by the name of a result's attribute
    notes: list[str]


class _Row(NamedTuple):
    kind: str
    confidence: float
    evidence: float
    error: float


def artefact_rate(sfreq: float) -> float:
    return sfreq / math.ceil(sfreq / _FASTEST)


def no_artefacts(times: int, note: str) -> FoundArtefacts:
    return FoundArtefacts(None, Separated(np.zeros((0, times)), np.zeros((0, 3), int)), {}, [note])


@one_thread
def fit_artefacts(
    recording: Recording,
    screening: Screening,
    places: np.ndarray,
    references: dict[str, np.ndarray],
    tell: Callable[[str], None],
) -> FoundArtefacts:
    """`references` are at `artefact_rate`."""
    rate, times = artefact_rate(recording.sfreq), recording.samples.shape[1]
    slower = (
        (recording, screening) if rate == recording.sfreq else resample_and_screen(recording, rate)
    )
    timeline = lay_out(*slower)
    if rate < _SLOWEST or timeline.whole.sum() < _FEWEST_SECONDS * rate:
        return no_artefacts(
            times,
            f"Eyes, muscle, heart and transients were not looked for: that takes {_FEWEST_SECONDS} "
            f"s of good data, at {_SLOWEST} Hz or more.",
        )
    tell("Looking for eyes, muscle, heart and transients")
    scene, scale = _scene(timeline, recording.types, places, references)
    steps = np.diff(scene.y[scene.mask], axis=0)
    flat, eeg = scene.y.reshape(-1, len(scale)), scene.band(scene.y, DAMAGE_BAND)
    basis, cov = signal_basis(steps.T @ steps), np.cov(eeg.T)
    usual = robust_sd(eeg)

    hearts: list[_Row] = []
    if heart := fit_heartbeat(scene):
        ecg = scene.references["ecg"].reshape(len(flat), -1) if heart.model.by_ecg else None
        beats = heart.model.separate(flat, scene.mask.ravel(), rate, ecg)[0]
        flat -= beats @ heart.model.patterns.T
        hearts = [_Row("heart", heart.confidence, *x) for x in zip(*heart[2:], strict=True)]

    offers = switching.find_offers(scene.y, scene.mask, rate)
    rows, slow, bursts = [], [], None
    if verdicts := name_offers(scene, offers):
        tell(f"Fitting {len(verdicts)} sources that come and go")
        model, kept, evidence, errors = fit_bursts(scene, basis, verdicts)
        rows = [_Row(*verdicts[n][1:], *x) for n, *x in zip(kept, evidence, errors, strict=True)]
        slow, bursts = [verdicts[n].offer.pace == "slow" for n in kept], model if rows else None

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
    columns = {
        "kinds": [row.kind for row in rows],
        "confidence": np.array([row.confidence for row in rows]),
        "frequencies": np.array([peak.frequency for peak in peaks]),
        "bandwidths": np.array([peak.bandwidth for peak in peaks]),
        "source_sd": np.array([row.error for row in rows]) * np.abs(factors),
        "evidence": np.array([row.evidence for row in rows]),
    }
    notes = []
    doubtful = any(offer.pace == "slow" for offer in offers) and "eye" not in columns["kinds"]
    if doubtful and len(scale) < 3 and not np.isfinite(places).any():
        notes.append(
            "Slow events were left in the data: with so few channels and no known name, an eye "
            "cannot be told from the brain. Give each channel its electrode's name, such as Fp1."
        )
    return FoundArtefacts(dataclasses.replace(artefacts, factors=factors), found, columns, notes)


def _scene(
    timeline: Timeline, types: list[str], places: np.ndarray, references: dict[str, np.ndarray]
) -> tuple[Scene, np.ndarray]:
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
    return Scene(switching.bridged(y / scale, mask), mask, timeline.sfreq, places, windows), scale
