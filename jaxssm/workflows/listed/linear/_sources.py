"""The factorial model's fit, and from it the sources that a user sees."""

import dataclasses

import numpy as np
import scipy

from jaxssm import factorial
from jaxssm.workflows.listed._pieces import Series, whiten
from jaxssm.workflows.listed._separator import Separator
from jaxssm.workflows.listed._task import SteadyFit, Task
from jaxssm.workflows.listed.linear._search import Outcome, fit_best
from jaxssm.workflows.listed.linear._separator import LinearSeparator, describe, spectra_of
from jaxssm.workflows.sources import BROAD, PRUNED_BELOW, Rows, as_measured, place_of, unit_factors


def fit_linear(task: Task) -> SteadyFit:
    listed = bool(task.sources)
    if not listed:
        task = dataclasses.replace(task, sources=_proposed(task))
    if task.noise == "auto":
        peaked = all(source.frequencies for source in task.sources)
        task = dataclasses.replace(task, noise="full" if peaked else "diagonal")
    series = Series.of(task, rotate=task.noise == "full")
    found = _fit(series, task)
    # The noise is white, so a rhythm turns to explaining a background that no source is listed for.
    pitches, rows = np.array([_pitch(source) for source in task.sources]), found.rows
    strayed = (pitches[rows.origins] > 0) & np.isin(rows.kinds, ["drift", "broadband"])
    if not (listed and strayed.any()):
        return found
    task.report("A listed rhythm took up the background. Starting again with sources for that")
    sources = tuple(map(_held, task.sources))
    if task.mixing is None:
        lowest = pitches[pitches > 0].min()
        slow = factorial.Source([0], dynamics="oscillator", bandwidth=lowest / 5, reach=lowest)
        sources += (slow,) * series.y.shape[-1]
    if sources == task.sources:
        return found
    return _fit(series, dataclasses.replace(task, sources=sources))


def _pitch(source: factorial.Source) -> float:
    """The lowest frequency of a source that is asked for as a rhythm, and otherwise zero."""
    lowest = min(source.frequencies, default=0.0)
    return lowest if source.bandwidth < BROAD * lowest else 0.0


def _held(source: factorial.Source) -> factorial.Source:
    if source.dynamics != "free" or not source.frequencies:
        return source
    reach = min(source.reach, _pitch(source) / 4 or source.reach)
    return dataclasses.replace(source, dynamics="oscillator", reach=reach)


def _fit(series: Series, task: Task) -> SteadyFit:
    task.report(f"Fitting {len(task.sources)} sources to {len(task.data.samples)} channels")
    frame = series.frame
    known = None if task.mixing is None else frame.basis.T @ (task.mixing / frame.scale[:, None])
    outcome = fit_best(series.y, known, task)
    task.report("Separating the sources")
    elbo = np.array(outcome.trace) - series.samples * frame.log_volume
    found = _retained(outcome, series, task, known)
    used, changes = series.pieces.used, outcome.changes
    return SteadyFit(*found, task.sources, elbo, outcome.status, used, task.noise, changes)


def _proposed(task: Task) -> tuple[factorial.Source, ...]:
    """The main model's steady sources, with the rhythms' own limits on how far each may move."""
    assert task.main is not None
    steady, faster = task.main._steady, task.main.sfreq / task.main._steady.sfreq
    used = np.flatnonzero(steady.active)
    reaches = np.where(steady.groups == 1, np.clip(steady.frequencies / 5, steady.widths, 4), 0.5)
    rows = faster * np.array([steady.frequencies, np.clip(steady.widths, 0.1, reaches), reaches])
    return tuple(
        factorial.Source([round(hertz, 4)], dynamics="oscillator", bandwidth=width, reach=reach)
        for hertz, width, reach in rows.T[used].tolist()
    ) or (factorial.Source(order=2),)


def _retained(
    outcome: Outcome, series: Series, task: Task, known: np.ndarray | None
) -> tuple[Rows, Separator]:
    """The retained sources in order of kind and frequency, and what is known of each."""
    pieces, frame, taps, hum = series.pieces, series.frame, series.taps, task.hum
    count, horizon, _ = pieces.samples.shape
    steps, sfreq = horizon - len(taps) + 1, task.data.sfreq
    origins = outcome.origins[factorial.in_use(outcome.model)]
    model = factorial.shrink(outcome.model)
    spectra = spectra_of(model, steps, count * steps)
    evidence, peaks = spectra.evidence(count * steps), describe(spectra, sfreq, hum)
    color = np.abs(scipy.signal.freqz(taps, worN=spectra.angles)[1]) ** -2
    errors = np.sqrt(spectra.mean(spectra.error * color))

    kept = np.flatnonzero(evidence >= PRUNED_BELOW).tolist()
    drifts = np.array([n in kept and peak.kind == "drift" for n, peak in enumerate(peaks)])
    separator = LinearSeparator.of(model, frame, drifts, horizon)
    sources = separator.separate(task.data)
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
