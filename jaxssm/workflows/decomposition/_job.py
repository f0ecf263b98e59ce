"""The stages of one decomposition."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np

from jaxssm import factorial
from jaxssm.factorial import SourceLike
from jaxssm.report import scalp_positions
from jaxssm.workflows.decomposition._memory import check_memory
from jaxssm.workflows.decomposition._options import check_mixing, check_options
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition.families import (
    FACTOR_MODELS,
    Claim,
    FactorOutcome,
    Outcome,
    Work,
    as_pairs,
    check_factor_options,
    count_units,
    fit_best,
    fit_factors,
    propose,
    retained_factors,
    retained_sources,
)
from jaxssm.workflows.decomposition.prepare import (
    Given,
    as_data,
    channels_of,
    choose_channels,
    could_be_white,
    count_epochs,
    cut_pieces,
    extract,
    find_frame,
    resample_and_screen,
    rows_of,
    span_of,
    usable_channels,
    whiten,
    whitening_filter,
)


def decomposing(
    data: Given,
    sfreq: float | None,
    sources: Literal["auto"] | Iterable[SourceLike],
    channels: str | Sequence[str | int] | None,
    start: float | None,
    stop: float | None,
    resample: float | None,
    mixing: np.ndarray | None,
    progress: Callable[[str], None] | None,
    **options: Any,
) -> Work[Decomposition]:
    """It takes every argument of `decompose`, by name."""
    check_options(options)
    tell = progress or (lambda text: None)
    data, sfreq = as_data(data, sfreq)
    if resample is not None and not sfreq / 1000 <= resample <= sfreq:
        raise ValueError(f"resample must be a rate below the data's {sfreq:g} Hz, got {resample}.")
    automatic = isinstance(sources, str) and sources == "auto"
    listed = () if automatic else factorial.as_sources(sources, resample or sfreq)  # type: ignore[arg-type]
    options["sources"] = "auto" if automatic else "listed"
    background, max_samples, restarts = (
        options[n] for n in ("background", "max_samples", "restarts")
    )
    factors = options["model"] in FACTOR_MODELS
    if factors:
        check_factor_options(options, listed, mixing is not None)
        options["noise"] = "diagonal"
    elif options["noise"] == "auto":
        options["noise"] = "full" if all(source.frequencies for source in listed) else "diagonal"
    names = choose_channels(data, channels)
    mixing = None if mixing is None else check_mixing(mixing, len(names), len(listed))
    span = span_of(data, sfreq, start, stop)
    times = count_epochs(data) * (span.stop - span.start)

    def claim() -> Claim:
        orders, units = [s.states for s in listed], count_units(options["model"], len(listed))
        return check_memory(len(names), times, orders, max_samples, restarts, units)

    yield claim()

    recording = extract(data, sfreq, rows_of(data, names), span)
    recording, screening = resample_and_screen(recording, resample or sfreq)
    types = recording.types
    if not (usable := usable_channels(recording, screening)).all():
        recording, screening = recording.only(usable), screening.only(usable)
    pieces = cut_pieces(recording, screening, max_samples)
    frame = find_frame(pieces.samples, rotate=factors or options["noise"] == "full")
    y = (pieces.samples / frame.scale) @ frame.basis
    colored = automatic if background == "auto" else background == "colored"
    taps = whitening_filter(y, recording.sfreq) if colored else np.ones(1)
    filters = [taps]
    if background == "auto" and colored and could_be_white(y, recording.sfreq):
        filters.append(np.eye(len(taps))[0])
    versions, hum = [whiten(y, taps) for taps in filters], []  # type: ignore[var-annotated]
    y = versions[0]
    info = getattr(data, "info", None)
    if automatic:
        proposed, hum = propose(y, recording.sfreq, info and info["line_freq"])
        listed = tuple(as_pairs(proposed, recording.sfreq) if factors else proposed)
        yield claim()

    offered = "pairs of factors" if factors else "sources"
    tell(f"Fitting {len(listed)} {offered} to {len(recording.names)} channels")
    rate, context = recording.sfreq, (pieces, recording, screening, hum)
    outcome: Outcome | FactorOutcome
    if factors:
        version, outcome = fit_factors(versions, frame, listed, rate, options, tell)
        tell("Separating the sources")
        joint = FACTOR_MODELS[options["model"]]["joint"]
        found = retained_factors(outcome, frame, filters[version], *context, joint=joint)
        listed = tuple(source for source in listed for _ in range(2))
    else:
        known = None if mixing is None else frame.basis.T @ (mixing[usable] / frame.scale[:, None])
        version, outcome = yield from fit_best(versions, listed, rate, known, options, tell)
        tell("Separating the sources")
        found = retained_sources(outcome, frame, filters[version], *context, known)

    # The bound is a density, so it is given in the user's units.
    volume = np.linalg.slogdet((frame.basis.T * frame.scale**2) @ frame.basis)[1] / 2
    places = scalp_positions(recording.names, info)
    absent = np.zeros((len(names), len(found["sources"])))
    absent[usable] = found.pop("mixing")
    settings = options | {
        "background": "colored" if colored and version == 0 else "white",
        "known_mixing": mixing is not None,
        "start": span.start / sfreq,
        "stop": span.stop / sfreq,
        "resample": resample,
    }
    found["sources"] = recording.fold(found["sources"])
    return Decomposition(
        **found,
        mixing=absent,
        proposed=listed,
        elbo=np.array(outcome.trace) - y.shape[0] * y.shape[1] * volume,
        status=outcome.status,
        ch_names=names,
        sfreq=recording.sfreq,
        used=recording.fold(pieces.used),
        settings=settings,
        _usable=usable,
        _positions=places,
        _input_rate=sfreq,
        _input_names=channels_of(data)[0],
        _named=not isinstance(data, np.ndarray),
        _types=types,
    )
