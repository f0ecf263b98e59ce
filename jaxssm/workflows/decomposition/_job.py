"""The stages of one decomposition."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxssm import factorial
from jaxssm.factorial import Source, SourceLike
from jaxssm.io import electrode_places, scalp_positions
from jaxssm.workflows.decomposition._memory import check_memory
from jaxssm.workflows.decomposition._options import check_mixing, check_options
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition.families import (
    FACTOR_MODELS,
    KALMAN_SAMPLES,
    Claim,
    FoundArtefacts,
    Work,
    artefact_rate,
    check_factor_options,
    count_units,
    fit_artefacts,
    fit_series,
    fit_spectra,
    fit_whitened_factors,
    no_artefacts,
)
from jaxssm.workflows.decomposition.naming import Peak, share_in_place
from jaxssm.workflows.decomposition.prepare import (
    Given,
    as_data,
    channels_of,
    choose_channels,
    compensation_of,
    count_epochs,
    extract,
    fingerprint,
    plan_windows,
    projected_out,
    read_references,
    resample_and_screen,
    rows_of,
    span_of,
    supplies_of,
    usable_channels,
)

# There, bursts of gamma and sharp waves are brain, and would be taken for artefacts.
_INTRACRANIAL = ("ecog", "seeg", "dbs")
_NOT_ASKED = (
    "Eyes, muscle, heart and transients were not looked for. Decompose with switching=True."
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
    courses: bool = True,
    **options: Any,
) -> Work[Decomposition]:
    """It takes every argument of `decompose`, by name.

    Without `courses`, the result may lack the steady rows of `sources`, and serves only to clean.
    """
    check_options(options)
    tell = progress or (lambda text: None)
    data, sfreq = as_data(data, sfreq)
    if resample is not None and not sfreq / 1000 <= resample <= sfreq:
        raise ValueError(f"resample must be a rate below the data's {sfreq:g} Hz, got {resample}.")
    automatic = isinstance(sources, str) and sources == "auto"
    listed = () if automatic else factorial.as_sources(sources, resample or sfreq)  # type: ignore[arg-type]
    options["sources"] = "auto" if automatic else "listed"
    asked = [options[name] for name in ("model", "background", "noise")]
    aperiodic = automatic and asked == ["vb", "auto", "auto"]
    factors = options["model"] in FACTOR_MODELS
    if factors:
        aperiodic = options["background"] == "auto"
        check_factor_options(options, listed, mixing is not None)
        options["noise"] = "diagonal"
    elif options["noise"] == "auto":
        options["noise"] = "full" if all(source.frequencies for source in listed) else "diagonal"
    names = choose_channels(data, channels)
    mixing = None if mixing is None else check_mixing(mixing, len(names), len(listed))
    span = span_of(data, sfreq, start, stop)
    times = count_epochs(data) * (span.stop - span.start)

    def claim(sources: tuple[Source, ...]) -> Claim:
        orders, units = [s.states for s in sources], count_units(options["model"], len(sources))
        fitted = options["max_samples"] or KALMAN_SAMPLES
        return check_memory(len(names), times, orders, fitted, options["restarts"], units)

    yield claim(listed)

    info, rows = getattr(data, "info", None), np.array(rows_of(data, names))
    supplies = supplies_of(options["line_freq"], info and info["line_freq"])
    recording = replace(extract(data, sfreq, rows.tolist(), span), supplies=supplies)
    recording, screening = resample_and_screen(recording, resample or sfreq)
    types = recording.types
    if not (usable := usable_channels(recording, screening)).all():
        recording, screening = recording.only(usable), screening.only(usable)
    if options["switching"] == "auto":
        options["switching"] = automatic and not set(types) & set(_INTRACRANIAL)
    options["switching"] = bool(options["switching"])
    artefacts, seen = no_artefacts(recording.samples.shape[1], _NOT_ASKED), None
    if options["switching"]:
        references = read_references(data, sfreq, artefact_rate(recording.sfreq), span)
        places = electrode_places(recording.names, info)
        artefacts = fit_artefacts(recording, screening, places, references, tell)
    if artefacts.model:
        seen = fingerprint(recording, references, artefacts.separated.sources)
        recording = artefacts.model.taken_from(recording, artefacts.separated)

    windows = plan_windows(recording, screening, options["max_samples"]) if aperiodic else None
    if windows and factors:
        found, background = yield from fit_whitened_factors(
            recording, screening, windows, listed, options, claim, tell
        )
    elif windows:
        found, background = fit_spectra(recording, screening, windows, options, courses, tell)
    else:
        known = None if mixing is None else mixing[usable]
        found, background = yield from fit_series(
            recording, screening, listed, known, options, claim, tell
        )
    peaks = map(Peak, found["frequencies"], found["bandwidths"], found["kinds"])
    pairs = zip(found["sources"], peaks, strict=courses)
    found["confidence"] = np.array([share_in_place(x, recording.sfreq, peak) for x, peak in pairs])
    found = _with_artefacts(found, artefacts)

    absent = np.zeros((len(names), len(found["kinds"])))
    absent[usable] = found.pop("mixing")
    settings = options | {
        "background": background,
        "known_mixing": mixing is not None,
        "start": span.start / sfreq,
        "stop": span.stop / sfreq,
        "resample": resample,
    }
    found |= {name: recording.fold(found[name]) for name in ("sources", "used")}
    return Decomposition(
        **found,
        mixing=absent,
        ch_names=names,
        sfreq=recording.sfreq,
        settings=settings,
        notes=artefacts.notes,
        _artefacts=artefacts.model,
        _spans=artefacts.separated.spans,
        _usable=usable,
        _positions=scalp_positions(recording.names, info),
        _input_rate=sfreq,
        _input_names=channels_of(data)[0],
        _named=not isinstance(data, np.ndarray),
        _types=types,
        _supplies=supplies,
        _projected=projected_out(data, rows[usable].tolist()),
        _compensation=compensation_of(data),
        _fingerprint=seen,
    )


def _with_artefacts(found: dict[str, Any], artefacts: FoundArtefacts) -> dict[str, Any]:
    if not artefacts.model:
        return found
    added = len(artefacts.separated.sources)
    more = artefacts.columns | {
        "sources": artefacts.separated.sources,
        "origins": len(found["proposed"]) + np.arange(added),
    }
    return (
        found
        | {name: np.concatenate([found[name], rows]) for name, rows in more.items()}
        | {
            "kinds": found["kinds"] + more["kinds"],
            "mixing": np.hstack([found["mixing"], artefacts.model.mixing]),
            "proposed": found["proposed"] + (Source(order=2),) * added,
        }
    )
