"""The stages of one decomposition. A cohort runs the middle one, the fit, for many at once."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm import separation
from jaxssm.factorial import Source
from jaxssm.io import bipolar_places, computing, electrode_places, in_stages, scalp_positions
from jaxssm.numerics import Fit, Status, levels_of, warn
from jaxssm.separation import SWITCHING, Model
from jaxssm.workflows import listed
from jaxssm.workflows.decomposition import prepare as inputs
from jaxssm.workflows.decomposition._memory import check_memory
from jaxssm.workflows.decomposition._model import Problem, fit_model, problem_of, smooth
from jaxssm.workflows.decomposition._options import Options
from jaxssm.workflows.decomposition._quality import measured
from jaxssm.workflows.decomposition._result import Decomposition
from jaxssm.workflows.decomposition._rows import as_sources, describe, rows_of
from jaxssm.workflows.decomposition._subtraction import screened
from jaxssm.workflows.sources import Rows, share_in_place

Fitted = tuple[Model, Fit]

_INTRACRANIAL = ("ecog", "seeg", "dbs")  # There, bursts of gamma and sharp waves are brain.
_FEWEST_SECONDS = 4
_QUICK_TOLERANCE = 2e-2  # Artefacts need the background, but no exact rhythms.
_NOT_SEARCHED = "Eyes, muscle, heart and transients were not looked for"
_MISPLACED = (
    "The electrodes' places were not used, since neighbours are no more alike than others. Check "
    "the channels' names and the montage."
)
_AMBIGUOUS = (
    "Slow events were left in the data: with so few channels and no known name, an eye cannot be "
    "told from the brain. Give each channel its electrode's name, such as Fp1."
)


class Prepared(NamedTuple):
    """The chosen channels and span of the user's data, and the usable part of them."""

    data: inputs.Data
    sfreq: float
    options: Options
    names: list[str]
    types: list[str]
    span: slice
    usable: np.ndarray
    recording: inputs.Recording
    screening: inputs.Screening
    supplies: tuple[float, ...]
    notes: list[str]
    problem: Problem | None  # None if the main model has no part in this fit
    used: np.ndarray | None
    arguments: tuple[float, dict[str, Any], dict[str, Any]]  # the rest of those of `fit_model`
    memory: float  # bytes
    quick: bool
    shared: tuple[int, ...] | None = (
        None  # the slots whose rows come first, as they do in a whole group
    )


def prepare(
    given: inputs.DataOrPath,
    sfreq: float | None,
    options: Options,
    quick: bool = False,
    budget: float | None = None,
) -> Prepared:
    """A `quick` fit serves to remove artefacts."""
    data, sfreq = inputs.as_data(given, sfreq)
    sources = options.listed_sources(rate := options.rate_for(sfreq))
    names, info = inputs.choose_channels(data, options.channels), getattr(data, "info", None)
    options.known_mixing(len(names), len(sources))
    span = inputs.span_of(data, sfreq, options.start, options.stop)
    times = inputs.count_epochs(data) * (span.stop - span.start)
    memory = check_memory(len(names), times, sources, options, budget)

    recording = inputs.extract(data, sfreq, inputs.rows_of(data, names), span)
    recording, screening = inputs.resample_and_screen(recording, rate)
    types, rate = recording.types, recording.sfreq
    if not (usable := inputs.usable_channels(recording, screening)).all():
        recording, screening = recording.only(usable), screening.only(usable)
    inputs.check_stretches(recording, screening.absent)
    supplies, notes = options.supplies(info and info["line_freq"]), []
    if options.switching == "auto":
        wanted = options.automatic and not set(types) & set(_INTRACRANIAL)
        options = dataclasses.replace(options, switching=wanted)
    good = ~recording.bad & ~screening.absent.all(axis=0)
    if not options.switching:
        notes = [f"{_NOT_SEARCHED}. Decompose with switching=True."]
    elif rate < separation.SLOWEST or good.sum() < _FEWEST_SECONDS * rate:
        least = f"{_FEWEST_SECONDS} s of good data, at {separation.SLOWEST} Hz or more"
        notes = [f"{_NOT_SEARCHED}: that takes {least}."]

    problem = used = None
    if options.automatic or not notes or options.resolved_background == "aperiodic":
        references = {} if notes else inputs.read_references(data, sfreq, rate, span)
        if (places := bipolar_places(recording.names)) is None:
            places = electrode_places(recording.names, info)
        most, seen = options.max_samples, screening if notes else screening.without_pops()
        problem, used = problem_of(recording, seen, references, places, most, quick)
    starting: dict[str, Any] = {"line_freq": supplies, "switching": not notes}
    starting["settings"] = separation.Settings(strength=options.strength)
    fitting: dict[str, Any] = {"max_iterations": 1000, "rhythms": False}
    if options.main:
        starting |= {"background": options.resolved_background, "noise": options.resolved_noise}
        # The parameters grow as the square of the channels, and so does what chance can gain.
        usual = _QUICK_TOLERANCE if quick else separation.TOLERANCE * max(usable.sum() / 16, 1)
        tolerance = usual if options.tolerance is None else options.tolerance
        fitting = {"max_iterations": options.max_iterations, "tolerance": tolerance}
        fitting["rhythms"] = not quick
    chosen = data, sfreq, options, names, types, span, usable, recording, screening, supplies
    return Prepared(*chosen, notes, problem, used, (rate, starting, fitting), memory, quick)


def fitted_of(prepared: Prepared, fitted: Fitted | None = None) -> Fitted | None:
    """The start and the fit of the main model, in float64. They are made unless they are given."""
    if fitted is None and prepared.problem:
        prepared.options.report(f"Fitting {len(prepared.recording.names)} channels")
        fitted = in_stages(functools.partial(fit_model, prepared.problem, *prepared.arguments))
    fitted = jax.tree.map(lambda x: x.astype(float) if x.dtype == np.float32 else x, fitted)
    if fitted and not np.isfinite(fitted[1].objective):
        raise FloatingPointError(
            "The likelihood is not finite. Check the data for extreme values, and for channels "
            "without noise."
        )
    return fitted


def complete(
    prepared: Prepared, fitted: Fitted | None = None, courses: bool = True
) -> Decomposition:
    """Without `courses`, the result may lack its `sources`, and serves only to clean."""
    options, recording, fitted = prepared.options, prepared.recording, fitted_of(prepared, fitted)
    with computing():
        if fitted and options.main:
            rows, fields = _main(prepared, fitted[0], fitted[1], courses)
        else:
            rows, fields = _listed(prepared, fitted)
    model, notes = fitted and fitted[1].params, list(prepared.notes)
    steady = np.flatnonzero(~np.isin(rows.kinds, SWITCHING))
    confidence = np.zeros(len(rows.kinds))
    for n in steady if rows.sources.size else []:
        confidence[n] = share_in_place(rows.sources[n], recording.sfreq, rows.peaks[n])
    if model and model._switching:
        own = np.concatenate([part.confidence for part in model._switching])
        confidence[len(steady) :] = (fields["_combination"][len(steady) :, -len(own) :] != 0) @ own
        known = np.isfinite(prepared.problem.places).reshape(len(recording.names), -1).all(axis=1)  # type: ignore[union-attr]
        unplaced, known = len(known) < 3 and not known.any(), known & ~model.bad_channels
        notes += [_MISPLACED] * bool(known.any() and not model._head.placed.any())  # type: ignore[union-attr]
        notes += [_AMBIGUOUS] * (unplaced and "eye" not in rows.kinds)
    mixing = np.zeros((len(prepared.names), len(rows.kinds)))
    mixing[prepared.usable] = rows.mixing
    data, span = prepared.data, prepared.span
    settings = options.settings | {
        "channels": prepared.names,
        "noise": fields.pop("noise"),
        "start": span.start / prepared.sfreq,
        "stop": span.stop / prepared.sfreq,
    }
    usable = np.array(inputs.rows_of(data, prepared.names))[prepared.usable].tolist()
    fields["used"] = recording.fold(fields["used"])
    noise = fields.pop("passing")
    found = Decomposition(
        **rows._replace(sources=recording.fold(rows.sources), mixing=mixing)._asdict(),
        **fields,
        confidence=confidence,
        ch_names=prepared.names,
        sfreq=recording.sfreq,
        settings=settings,
        notes=notes,
        _main=model,
        _shared=None if prepared.shared is None else len(prepared.shared),
        _usable=prepared.usable,
        _positions=scalp_positions(recording.names, getattr(data, "info", None)),
        _input_rate=prepared.sfreq,
        _input_names=inputs.channels_of(data)[0],
        _named=not isinstance(data, np.ndarray),
        _types=prepared.types,
        _supplies=prepared.supplies,
        _projected=inputs.projected_out(data, usable),
        _ecg_row=next(iter(inputs.reference_rows(data, "ecg")), None),
        _compensation=inputs.compensation_of(data),
    )
    return measured(found, data, recording, noise) if courses else found


def _rows(prepared: Prepared, model: Model, kinds: tuple[str, ...], courses: bool) -> tuple:
    """Those of some kinds, their weights on all the slots, their spans, and the noise."""
    recording, screening, found = prepared.recording, prepared.screening, None
    slots = np.flatnonzero(np.isin(describe(model)[0], kinds))
    if courses:
        prepared.options.report("Separating the sources")
        span, rates = prepared.span, (prepared.sfreq, recording.sfreq)
        references = inputs.read_references(prepared.data, *rates, span, ["ecg"])
        level = levels_of(recording.samples, screening.missing, recording.bad)
        wanted = slots.tolist(), level, separation.NOISE, prepared.quick
        found = smooth(model, recording, screening, references, *wanted)
    rows, weights, spans = rows_of(model, slots, found, recording.types, prepared.shared or ())
    combination = np.zeros((len(weights), len(describe(model)[0])))
    combination[:, slots] = weights
    return rows, combination, spans, found and found.noise


def _main(prepared: Prepared, start: Model, fit: Fit, courses: bool) -> tuple[Rows, dict]:
    if (status := Status(int(fit.status))) != Status.CONVERGED:
        warn(status.message)
    prepared.options.report(f"Iteration {fit.iterations}: bound {fit.objective:,.1f}, {status!s}")
    rows, combination, spans, noise = _rows(prepared, fit.params, separation.KINDS, courses)
    steady = np.sum(~np.isin(rows.kinds, SWITCHING))
    pruned = np.flatnonzero((describe(start)[0] != "") & (describe(fit.params)[0] == ""))
    pruned = pruned[pruned < len(start._steady.active)]
    proposed = as_sources(rows.frequencies[:steady], rows.bandwidths[:steady])
    proposed += as_sources(*(column[pruned] for column in describe(start)[1:3]))
    rows.origins[steady:] += len(pruned)
    return rows, {
        "proposed": proposed + (Source(order=2),) * (len(rows.kinds) - steady),
        "elbo": fit.trace[: fit.iterations],
        "changes": [],
        "status": status,
        "used": prepared.used,
        "noise": prepared.options.resolved_noise,
        "_combination": combination,
        "_spans": spans,
        "passing": noise,
    }


def _listed(prepared: Prepared, fitted: Fitted | None) -> tuple[Rows, dict]:
    """The main model takes out what comes and goes, and another model fits what is left."""
    options, data = prepared.options, screened(prepared.recording, prepared.screening)
    model, more = fitted[1].params if fitted else None, None
    weights, spans, noise = np.zeros((0, 0)), np.zeros((0, 3), int), None
    if model and model._switching:
        more, weights, spans, noise = _rows(prepared, model, SWITCHING, courses=True)
        artefacts = more.mixing @ more.sources + noise
        data = screened(prepared.recording, prepared.screening, artefacts, spans)
    sources = options.listed_sources(data.sfreq)
    mixing = options.known_mixing(len(prepared.names), len(sources))
    shared = "model", "noise", "switching", "seed", "restarts", "max_iterations", "tolerance"
    task = listed.Task(
        data=data,
        sources=sources,
        main=model,
        mixing=None if mixing is None else mixing[prepared.usable],
        supplies=prepared.supplies,
        background=options.resolved_background,
        max_samples=options.series_samples,
        report=options.report,
        **{name: getattr(options, name) for name in shared},
    )
    fields = (listed.fit_factors if options.factors else listed.fit_linear)(task)._asdict()
    rows, separator = fields.pop("rows"), fields.pop("separator")
    combination = np.eye(len(rows.kinds), len(rows.kinds) + weights.shape[1])
    if more:
        combination = np.vstack([combination, np.pad(weights, ((0, 0), (len(rows.kinds), 0)))])
        rows = rows.followed_by(more._replace(origins=len(fields["proposed"]) + more.origins))
        fields["proposed"] += (Source(order=2),) * len(more.kinds)
    fields["passing"] = noise
    return rows, fields | {"_separator": separator, "_combination": combination, "_spans": spans}
