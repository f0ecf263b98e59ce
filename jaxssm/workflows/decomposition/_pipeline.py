"""The stages of one decomposition, in order."""

from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np

from jaxssm.factorial import Source
from jaxssm.io import electrode_places, scalp_positions
from jaxssm.workflows.decomposition._memory import check_memory
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._requests import MemoryNeed, Resumable
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition.artefacts import (
    FoundArtefacts,
    Separated,
    artefact_rate,
    fit_artefacts,
    no_artefacts,
)
from jaxssm.workflows.decomposition.families import SteadyFit, Task, family_of
from jaxssm.workflows.decomposition.naming import share_in_place
from jaxssm.workflows.decomposition.prepare import (
    Data,
    DataOrPath,
    Recording,
    Screening,
    as_data,
    channels_of,
    choose_channels,
    compensation_of,
    count_epochs,
    extract,
    fingerprint,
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
    given: DataOrPath, sfreq: float | None, options: Options, courses: bool = True
) -> Resumable[Decomposition]:
    """Without `courses`, the result may lack the steady rows of `sources`, and serves to clean."""
    family, (data, sfreq) = family_of(options.model), as_data(given, sfreq)
    listed = options.listed_sources(rate := options.rate_for(sfreq))
    family.check(options, listed)
    names = choose_channels(data, options.channels)
    mixing = options.known_mixing(len(names), len(listed))
    span = span_of(data, sfreq, options.start, options.stop)

    def memory_for(sources: tuple[Source, ...]) -> MemoryNeed:
        times, orders = count_epochs(data) * (span.stop - span.start), [s.states for s in sources]
        return check_memory(len(names), times, orders, options, family.extra_states(len(sources)))

    yield memory_for(listed)
    chosen = _read(data, sfreq, names, span, rate, options.line_freq)
    if options.switching == "auto":
        intracranial = set(chosen.types) & set(_INTRACRANIAL)
        options = replace(options, switching=options.automatic and not intracranial)
    artefacts, seen, rest = _artefacts(chosen, options)
    chosen = chosen._replace(recording=rest)  # Two copies of a night may not fit in memory.
    known = None if mixing is None else mixing[chosen.usable]
    steady = yield from family.fit(
        Task(rest, chosen.screening, options, listed, known, courses, memory_for)
    )
    return _assemble(chosen, steady, artefacts, options, seen)


class _Chosen(NamedTuple):
    """The chosen channels and span of the user's data, and the usable part of them."""

    data: Data
    sfreq: float
    names: list[str]
    types: list[str]
    span: slice
    usable: np.ndarray
    recording: Recording
    screening: Screening

    @property
    def info(self) -> mne.Info | None:
        return getattr(self.data, "info", None)


def _read(
    data: Data, sfreq: float, names: list[str], span: slice, rate: float, line_freq: float | None
) -> _Chosen:
    info = getattr(data, "info", None)
    supplies = supplies_of(line_freq, info and info["line_freq"])
    recording = replace(extract(data, sfreq, rows_of(data, names), span), supplies=supplies)
    recording, screening = resample_and_screen(recording, rate)
    types = recording.types
    if not (usable := usable_channels(recording, screening)).all():
        recording, screening = recording.only(usable), screening.only(usable)
    return _Chosen(data, sfreq, names, types, span, usable, recording, screening)


def _artefacts(chosen: _Chosen, options: Options) -> tuple[FoundArtefacts, int | None, Recording]:
    """The sources that come and go, a fingerprint of their data, and the recording without them."""
    recording = chosen.recording
    if not options.switching:
        return no_artefacts(_NOT_ASKED), None, recording
    references = read_references(
        chosen.data, chosen.sfreq, artefact_rate(recording.sfreq), chosen.span
    )
    places = electrode_places(recording.names, chosen.info)
    found = fit_artefacts(recording, chosen.screening, places, references, options.report)
    if not (found.model and found.rows):
        return found, None, recording
    rest = found.model.taken_from(recording, Separated(found.rows.sources, found.spans))
    return found, fingerprint(recording, references, found.rows.sources), rest


def _assemble(
    chosen: _Chosen,
    steady: SteadyFit,
    artefacts: FoundArtefacts,
    options: Options,
    seen: int | None,
) -> Decomposition:
    data, recording, rows, proposed = chosen.data, chosen.recording, steady.rows, steady.proposed
    pairs = zip(rows.sources, rows.peaks, strict=False)
    confidence = np.array([share_in_place(x, recording.sfreq, peak) for x, peak in pairs])
    if more := artefacts.rows:
        rows = rows.followed_by(more._replace(origins=len(proposed) + more.origins))
        proposed += (Source(order=2),) * len(more.kinds)
    mixing = np.zeros((len(chosen.names), len(rows.kinds)))
    mixing[chosen.usable] = rows.mixing
    kept = "seed", "model", "restarts", "max_iterations", "tolerance", "max_samples", "line_freq"
    settings = {name: getattr(options, name) for name in kept} | {
        "sources": "auto" if options.automatic else "listed",
        "noise": steady.noise,
        "background": steady.background,
        "switching": bool(options.switching),
        "known_mixing": options.mixing is not None,
        "start": chosen.span.start / chosen.sfreq,
        "stop": chosen.span.stop / chosen.sfreq,
        "resample": options.resample,
    }
    return Decomposition(
        **rows._replace(sources=recording.fold(rows.sources), mixing=mixing)._asdict(),
        confidence=np.append(confidence, artefacts.confidence),
        proposed=proposed,
        elbo=steady.elbo,
        changes=steady.changes,
        status=steady.status,
        used=recording.fold(steady.used),
        ch_names=chosen.names,
        sfreq=recording.sfreq,
        settings=settings,
        notes=artefacts.notes,
        _separator=steady.separator,
        _combination=steady.combination,
        _artefacts=artefacts.model,
        _spans=artefacts.spans,
        _usable=chosen.usable,
        _positions=scalp_positions(recording.names, chosen.info),
        _input_rate=chosen.sfreq,
        _input_names=channels_of(data)[0],
        _named=not isinstance(data, np.ndarray),
        _types=chosen.types,
        _supplies=recording.supplies,
        _projected=projected_out(
            data, np.array(rows_of(data, chosen.names))[chosen.usable].tolist()
        ),
        _compensation=compensation_of(data),
        _fingerprint=seen,
    )
