"""Fitting the steady sources with the family that suits the options and the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxssm import dfa
from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.decomposition.families._bands import FACTOR_MODELS, as_pairs
from jaxssm.workflows.decomposition.families._births import Grown, grow
from jaxssm.workflows.decomposition.families._factor_background import (
    WhitenedFactorSeparator,
    Whitener,
)
from jaxssm.workflows.decomposition.families._factor_fit import fit_factors
from jaxssm.workflows.decomposition.families._factor_pairs import left_to_background, pairs_for
from jaxssm.workflows.decomposition.families._factor_separator import FactorSeparator
from jaxssm.workflows.decomposition.families._factor_sources import factor_sources, retained_factors
from jaxssm.workflows.decomposition.families._proposal import propose
from jaxssm.workflows.decomposition.families._search import fit_best
from jaxssm.workflows.decomposition.families._sources import retained_sources
from jaxssm.workflows.decomposition.families._spectral_sources import (
    kinds_of,
    spectral_separator,
    spectral_sources,
)
from jaxssm.workflows.decomposition.families._threads import one_thread
from jaxssm.workflows.decomposition.families._work import Claim, Work
from jaxssm.workflows.decomposition.prepare import (
    Frame,
    Recording,
    Screening,
    Windows,
    could_be_white,
    cross_spectra,
    cut_pieces,
    find_frame,
    trend,
    whiten,
    whitening_filter,
)

KALMAN_SAMPLES = 16384  # the most that a fit in time takes, unless it is told otherwise


class Steady(NamedTuple):
    found: dict[str, Any]  # by the names of a result's attributes
    background: str


@one_thread
def fit_spectra(
    recording: Recording,
    screening: Screening,
    windows: Windows,
    options: dict[str, Any],
    courses: bool,
    tell: Callable[[str], None],
) -> Steady:
    """Oscillators over an aperiodic background, from the cross-spectra."""
    grown, frame = _grown(recording, screening, windows, options, tell)
    spectra = grown.model.spectra
    if grown.status != Status.CONVERGED:
        warn(grown.status.message)
    tell("Separating the sources")
    found = spectral_sources(grown, frame, recording, screening, courses) | {
        "elbo": np.array(grown.trace) - 2 * spectra.counts.sum() * _volume(frame),
        "changes": [change for change in grown.changes if 0 < change < len(grown.trace)],
        "status": grown.status,
        "used": windows.used,
    }
    return Steady(found, "aperiodic")


def _grown(
    recording: Recording,
    screening: Screening,
    windows: Windows,
    options: dict[str, Any],
    tell: Callable[[str], None],
) -> tuple[Grown, Frame]:
    tell(f"Fitting the spectra of {len(recording.names)} channels")
    spectra, frame = cross_spectra(recording, screening, windows)
    grown = grow(spectra, options["max_iterations"], options["tolerance"], tell)
    if not np.isfinite(grown.trace).all():
        raise FloatingPointError(
            "The likelihood is not finite. Check the data for extreme values, and for channels "
            "without noise."
        )
    return grown, frame


def fit_whitened_factors(
    recording: Recording,
    screening: Screening,
    windows: Windows,
    listed: tuple[Source, ...],
    options: dict[str, Any],
    claim: Callable[[tuple[Source, ...]], Claim],
    tell: Callable[[str], None],
) -> Work[Steady]:
    """DFA over an aperiodic background."""
    usual = {"max_iterations": 1000, "tolerance": None}
    grown, frame = one_thread(_grown)(recording, screening, windows, usual, tell)
    spectra, linear, rate = (
        grown.model.spectra,
        spectral_separator(grown.model, frame),
        recording.sfreq,
    )
    if not listed:
        yield claim(listed := pairs_for(grown.model))
    lifts = np.stack(np.broadcast_arrays(spectra.frequencies, spectra.lifts))
    whitener = Whitener(linear, left_to_background(grown.model, listed), lifts)
    pieces = cut_pieces(recording, screening, options["max_samples"] or KALMAN_SAMPLES)
    present, steps = np.ones(len(frame.scale), bool), pieces.samples.shape[1]
    scaled = pieces.samples / frame.scale
    white = np.stack([whitener(y - trend(y, linear.horizon), present, steps) for y in scaled])

    tell(f"Fitting {len(listed)} pairs of factors to {len(recording.names)} channels")
    fit = fit_factors([white], listed, rate, options, tell)[1]
    tell("Separating the sources")
    retained = retained_factors(fit.params, FACTOR_MODELS[options["model"]]["joint"])
    mixing = whitener.patterns(retained.patterns, retained.courses)
    separator = WhitenedFactorSeparator(
        scale=frame.scale,
        mixing=mixing,
        noise_cov=linear.noise_cov,
        projection=retained.projection,
        drifts=np.zeros(0, bool),
        horizon=linear.horizon,
        networks=dfa.to_arrays(fit.params),
        whitener=whitener,
        white=retained.patterns,
    )
    hum = sorted(set(kinds_of(grown.model)[1].tolist()) - {0})
    volume = (
        np.linalg.slogdet(grown.model.unmixing)[1]
        + np.log(whitener.gains(steps)).mean(axis=1).sum()
    )
    found: dict[str, Any] = factor_sources(separator, retained, recording, screening, hum) | {
        "proposed": tuple(source for source in listed for _ in range(2)),
        "elbo": fit.trace + white[..., 0].size * (volume - _volume(frame)),
        "changes": [],
        "status": Status(int(fit.status)),
        "used": pieces.used,
        "_combination": None,
    }
    return Steady(found, "aperiodic")


def fit_series(
    recording: Recording,
    screening: Screening,
    listed: tuple[Source, ...],
    mixing: np.ndarray | None,
    options: dict[str, Any],
    claim: Callable[[tuple[Source, ...]], Claim],
    tell: Callable[[str], None],
) -> Work[Steady]:
    """The letter's factorial model or DFA, on pieces of the time series."""
    automatic, background = options["sources"] == "auto", options["background"]
    factors, rate = options["model"] in FACTOR_MODELS, recording.sfreq
    pieces = cut_pieces(recording, screening, options["max_samples"] or KALMAN_SAMPLES)
    frame = find_frame(pieces.samples, rotate=factors or options["noise"] == "full")
    y = (pieces.samples / frame.scale) @ frame.basis
    colored = automatic if background == "auto" else background == "colored"
    filters = [whitening_filter(y, rate) if colored else np.ones(1)]
    if background == "auto" and colored and could_be_white(y, rate):
        filters.append(np.eye(len(filters[0]))[0])
    versions, hum = [whiten(y, taps) for taps in filters], []  # type: ignore[var-annotated]
    if automatic:
        proposed, hum = propose(versions[0], rate, recording.supplies)
        listed = tuple(as_pairs(proposed, rate) if factors else proposed)
        yield claim(listed)

    hum = hum or [supply for supply in recording.supplies if supply < rate / 2]
    offered = "pairs of factors" if factors else "sources"
    tell(f"Fitting {len(listed)} {offered} to {len(recording.names)} channels")
    context = pieces, recording, screening, hum
    if factors:
        # The noise is each channel's own, so redundant channels are dropped, not rotated away.
        rank = frame.basis.shape[1]
        rows = np.sort(scipy.linalg.qr(frame.basis.T, pivoting=True, mode="r")[1][:rank])
        version, fit = fit_factors(
            [y @ frame.basis[rows].T for y in versions], listed, rate, options, tell
        )
        tell("Separating the sources")
        retained = retained_factors(fit.params, FACTOR_MODELS[options["model"]]["joint"])
        # A channel that the model does not see gets endless noise, and so no say.
        noise = np.asarray(fit.params.noise_variance)
        variance = np.full(len(frame.scale), noise.max() / np.finfo(float).eps)
        variance[rows] = noise
        separator = FactorSeparator(
            scale=frame.scale,
            mixing=frame.basis @ np.linalg.solve(frame.basis[rows], retained.patterns),
            noise_cov=np.diag(variance),
            projection=retained.projection,
            drifts=np.zeros(0, bool),
            horizon=pieces.samples.shape[1],
            networks=dfa.to_arrays(fit.params),
            rows=rows,
            taps=filters[version],
        )
        found = factor_sources(separator, retained, recording, screening, hum)
        trace = fit.trace + versions[0][..., 0].size * np.linalg.slogdet(frame.basis[rows])[1]
        changes, status = [], Status(int(fit.status))
        listed = tuple(source for source in listed for _ in range(2))
    else:
        known = None if mixing is None else frame.basis.T @ (mixing / frame.scale[:, None])
        version, outcome = yield from fit_best(versions, listed, rate, known, options, tell)
        tell("Separating the sources")
        found = retained_sources(outcome, frame, filters[version], *context, known)
        trace, changes, status = outcome.trace, outcome.changes, outcome.status
    found |= {
        "proposed": listed,
        "elbo": np.array(trace) - versions[0][..., 0].size * _volume(frame),
        "changes": changes,
        "status": status,
        "used": pieces.used,
        "_combination": None,
    }
    return Steady(found, "colored" if colored and version == 0 else "white")


def _volume(frame: Frame) -> float:
    """The bound is a density, so it is given in the user's units."""
    return np.linalg.slogdet((frame.basis.T * frame.scale**2) @ frame.basis)[1] / 2
