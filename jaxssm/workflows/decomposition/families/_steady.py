"""Fitting the steady sources with the family that suits the options and the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxssm.factorial import Source
from jaxssm.numerics import Status, warn
from jaxssm.workflows.decomposition.families._bands import FACTOR_MODELS, as_pairs
from jaxssm.workflows.decomposition.families._births import grow
from jaxssm.workflows.decomposition.families._factor_fit import FactorOutcome, fit_factors
from jaxssm.workflows.decomposition.families._factor_sources import retained_factors
from jaxssm.workflows.decomposition.families._proposal import propose
from jaxssm.workflows.decomposition.families._search import Outcome, fit_best
from jaxssm.workflows.decomposition.families._sources import retained_sources
from jaxssm.workflows.decomposition.families._spectral_sources import spectral_sources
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
    tell(f"Fitting the spectra of {len(recording.names)} channels")
    spectra, frame = cross_spectra(recording, screening, windows)
    grown = grow(spectra, options["max_iterations"], options["tolerance"], tell)
    if not np.isfinite(grown.trace).all():
        raise FloatingPointError(
            "The likelihood is not finite. Check the data for extreme values, and for channels "
            "without noise."
        )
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
    outcome: Outcome | FactorOutcome
    if factors:
        version, outcome = fit_factors(versions, frame, listed, rate, options, tell)
        tell("Separating the sources")
        joint = FACTOR_MODELS[options["model"]]["joint"]
        found = retained_factors(outcome, frame, filters[version], *context, joint=joint)
        listed = tuple(source for source in listed for _ in range(2))
    else:
        known = None if mixing is None else frame.basis.T @ (mixing / frame.scale[:, None])
        version, outcome = yield from fit_best(versions, listed, rate, known, options, tell)
        tell("Separating the sources")
        found = retained_sources(outcome, frame, filters[version], *context, known)
    found |= {
        "proposed": listed,
        "elbo": np.array(outcome.trace) - versions[0][..., 0].size * _volume(frame),
        "changes": outcome.changes if isinstance(outcome, Outcome) else [],
        "status": outcome.status,
        "used": pieces.used,
        "_combination": None,
    }
    return Steady(found, "colored" if colored and version == 0 else "white")


def _volume(frame: Frame) -> float:
    """The bound is a density, so it is given in the user's units."""
    return np.linalg.slogdet((frame.basis.T * frame.scale**2) @ frame.basis)[1] / 2
