"""From a fitted model to the sources that a user sees."""

from typing import Any

import numpy as np
import scipy.signal

from jaxssm import factorial
from jaxssm.workflows.decomposition.families._search import PRUNED_BELOW, Outcome
from jaxssm.workflows.decomposition.families._separator import LinearSeparator
from jaxssm.workflows.decomposition.families._spectra import describe, spectra_of
from jaxssm.workflows.decomposition.naming import KINDS, Peak, as_measured
from jaxssm.workflows.decomposition.prepare import Frame, Pieces, Recording, Screening, whiten


def retained_sources(
    outcome: Outcome,
    frame: Frame,
    taps: np.ndarray,
    pieces: Pieces,
    recording: Recording,
    screening: Screening,
    hum: list[float],
    known: np.ndarray | None,
) -> dict[str, Any]:
    """The retained sources in order of kind and frequency, and what is known of each."""
    count, horizon, _ = pieces.samples.shape
    steps, sfreq = horizon - len(taps) + 1, recording.sfreq
    origins, model = outcome.origins[outcome.model.active], factorial.shrink(outcome.model)
    spectra = spectra_of(model, steps, count * steps)
    evidence, peaks = spectra.evidence(count * steps), describe(spectra, sfreq, hum)
    color = np.abs(scipy.signal.freqz(taps, worN=spectra.angles)[1]) ** -2
    errors = np.sqrt(spectra.mean(spectra.error * color))

    kept = np.flatnonzero(evidence >= PRUNED_BELOW).tolist()
    drifts = np.array([n in kept and peak.kind == "drift" for n, peak in enumerate(peaks)])
    separator = LinearSeparator.of(model, frame, drifts, horizon)
    sources = separator.separate(recording, screening)
    for n in kept:
        fitted = whiten(sources[n, pieces.used].reshape(count, horizon), taps)
        peaks[n] = as_measured(peaks[n], fitted, sfreq, hum)

    def place(n: int) -> tuple[float, ...]:
        return (origins[n],) if known is not None else place_of(peaks[n], evidence[n])

    order = np.array(sorted(kept, key=place), int)
    sources, mixing = sources[order], separator.mixing[:, order]
    patterns = mixing * frame.scale[:, None]
    if known is None:
        factors = unit_factors(sources, patterns)
    else:
        given = known[:, origins[order]]
        factors = np.sum(model.mixing[:, order] * given, axis=0) / np.sum(given**2, axis=0)
    sources *= factors[:, None]
    return {
        "sources": sources,
        "mixing": patterns / factors,
        "frequencies": np.array([peaks[n].frequency for n in order]),
        "bandwidths": np.array([peaks[n].bandwidth for n in order]),
        "kinds": [peaks[n].kind for n in order],
        "source_sd": errors[order] * np.abs(factors),
        "evidence": evidence[order],
        "origins": origins[order],
        "_separator": separator.reordered(order, factors),
    }


def place_of(peak: Peak, evidence: float) -> tuple[float, ...]:
    """Sources are sorted by kind, then frequency, then evidence."""
    pitch = round(peak.frequency) if peak.kind in ("rhythm", "mains") else 0
    return KINDS.index(peak.kind), pitch, -evidence


def unit_factors(sources: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What gives each source unit variance, and a positive weight on its strongest channel."""
    strongest = patterns[np.abs(patterns).argmax(axis=0), np.arange(len(sources))]
    return np.sign(strongest) / np.array([row.std() or 1 for row in sources])
