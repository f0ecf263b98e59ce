"""From a fitted model to the sources that a user sees."""

import numpy as np
import scipy.signal

from jaxssm import factorial
from jaxssm.workflows.decomposition._rows import PRUNED_BELOW, Rows, place_of, unit_factors
from jaxssm.workflows.decomposition.families._family import Task
from jaxssm.workflows.decomposition.families._separator import Separator
from jaxssm.workflows.decomposition.families._series import Series
from jaxssm.workflows.decomposition.families.linear._search import Outcome
from jaxssm.workflows.decomposition.families.linear._separator import LinearSeparator
from jaxssm.workflows.decomposition.families.linear._spectra import describe, spectra_of
from jaxssm.workflows.decomposition.naming import as_measured
from jaxssm.workflows.decomposition.prepare import whiten


def retained_sources(
    outcome: Outcome, series: Series, taps: np.ndarray, task: Task, known: np.ndarray | None
) -> tuple[Rows, Separator]:
    """The retained sources in order of kind and frequency, and what is known of each."""
    pieces, frame, hum, recording = series.pieces, series.frame, series.hum, task.recording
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
    sources = separator.separate(recording, task.screening)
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
    rows = Rows.of(
        [peaks[n] for n in order],
        sources=sources,
        mixing=patterns / factors,
        source_sd=errors[order] * np.abs(factors),
        evidence=evidence[order],
        origins=origins[order],
    )
    return rows, separator.reordered(order, factors)
