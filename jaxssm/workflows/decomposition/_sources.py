"""From a fitted model to the sources that a user sees."""

from typing import Any

import numpy as np
import scipy.signal

from jaxssm import factorial
from jaxssm.workflows.decomposition._pieces import Frame
from jaxssm.workflows.decomposition._recording import Recording
from jaxssm.workflows.decomposition._result import KINDS
from jaxssm.workflows.decomposition._screening import Screening
from jaxssm.workflows.decomposition._search import PRUNED_BELOW, Outcome
from jaxssm.workflows.decomposition._separator import Separator
from jaxssm.workflows.decomposition._spectra import describe, spectra_of


def retained_sources(
    outcome: Outcome,
    frame: Frame,
    taps: np.ndarray,
    shape: tuple[int, ...],
    recording: Recording,
    screening: Screening,
    hum: list[float],
    known: np.ndarray | None,
) -> dict[str, Any]:
    """The retained sources in order of kind and frequency, and what is known of each."""
    pieces, steps = shape
    origins, model = outcome.origins[outcome.model.active], factorial.shrink(outcome.model)
    spectra = spectra_of(model, steps)
    evidence = spectra.evidence(pieces * steps)
    frequencies, bandwidths, kinds = describe(spectra, recording.sfreq, hum)
    color = np.abs(scipy.signal.freqz(taps, worN=spectra.angles)[1]) ** -2
    errors = np.sqrt(spectra.mean(spectra.error * color))

    def place(n: int) -> tuple[float, ...]:
        pitch = round(frequencies[n]) if kinds[n] in ("rhythm", "mains") else 0
        return (origins[n],) if known is not None else (KINDS.index(kinds[n]), pitch, -evidence[n])

    order = np.array(sorted(np.flatnonzero(evidence >= PRUNED_BELOW).tolist(), key=place), int)
    separator = Separator.of(model, frame, np.array(kinds) == "drift", steps + len(taps) - 1)
    separator = separator.reordered(order, np.ones(len(order)))
    sources = separator.separate(recording, screening)
    patterns = separator.mixing * frame.scale[:, None]
    if known is None:
        strongest = separator.mixing[np.abs(patterns).argmax(axis=0), np.arange(len(order))]
        factors = np.sign(strongest) / np.array([row.std() or 1 for row in sources])
    else:
        given = known[:, origins[order]]
        factors = np.sum(model.mixing[:, order] * given, axis=0) / np.sum(given**2, axis=0)
    sources *= factors[:, None]
    return {
        "sources": sources,
        "mixing": patterns / factors,
        "frequencies": frequencies[order],
        "bandwidths": bandwidths[order],
        "kinds": [kinds[n] for n in order],
        "source_sd": errors[order] * np.abs(factors),
        "evidence": evidence[order],
        "origins": origins[order],
        "_separator": separator.reordered(np.arange(len(order)), factors),
    }
