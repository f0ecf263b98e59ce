"""Finding a decomposition's sources in data, and taking them out."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import mne
import numpy as np

from jaxssm.numerics import bridge, levels_of, warn
from jaxssm.separation import NOISE
from jaxssm.workflows import listed
from jaxssm.workflows.decomposition import _caution
from jaxssm.workflows.decomposition import prepare as inputs
from jaxssm.workflows.decomposition._activity import mark_unrepaired
from jaxssm.workflows.decomposition._electrodes import repair_channels, warn_of_repairs
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition._model import UNREPAIRED, smooth
from jaxssm.workflows.decomposition._selection import (
    Selection,
    entries_of,
    is_repair,
    noise_kinds,
)
from jaxssm.workflows.decomposition.prepare import Data


class _Section(NamedTuple):
    span: slice
    parts: list[np.ndarray]  # (*epochs, parts, times), and then any noise in each channel
    absent: np.ndarray  # (*epochs, channels, times)
    gaps: np.ndarray  # the same, with brief ones, and only while most channels have data
    pulses: np.ndarray
    spans: np.ndarray  # rows of an index as `smooth` gives it, and a start and stop in seconds


def sources_in(found: FittedSources, data: Data, rate: float, rows: list[int]) -> np.ndarray:
    fitted, screening = inputs.resample_and_screen(_as_fitted(found, data, rate, rows), found.sfreq)
    wanted, ecg = np.flatnonzero(found._combination.any(axis=0)), _ecg(data, rate, slice(0, None))
    parts = _parts(found, fitted, screening, ecg, wanted, waves=True, level=None, kinds=[])[0][0]
    return fitted.fold(found._combination[:, wanted] @ parts)


def remove_sources(
    found: FittedSources,
    given: inputs.DataOrPath,
    exclude: Selection,
    sfreq: float | None = None,
    in_place: bool = False,
    repair_bads: bool = False,
) -> inputs.Data:
    """`Decomposition.apply`. In place, the data must be a loaded Raw."""
    exclude = entries_of(exclude)
    chosen, repairing = found._select(exclude), is_repair(found.kinds, exclude)
    for note in found.notes if repairing else []:
        warn(note)
    steady = {found._fitted_kinds[n] for n in chosen if n < found._steady}
    if steady and found._separator and found._separator.caution:
        warn(found._separator.caution)
    data, rate, rows = found._locate(given, sfreq)
    wanted = np.flatnonzero(found._combination[chosen].any(axis=0))
    patterns, waves = found._patterns[:, wanted], bool(steady - {"mains"})
    gone = inputs.projected_out(data, rows)
    kinds = noise_kinds(found.kinds, exclude) if found._main and found._main._head else []
    kept = np.eye(len(rows)) - gone @ gone.T

    def subtract(section: _Section) -> None:
        for mixing, parts in zip((kept @ patterns, kept), section.parts, strict=False):
            inputs.subtract(result, rows, mixing, section.span, parts, section.absent)
        samples = inputs.samples_of(result)[..., section.span]
        for *epoch, n in np.argwhere(section.pulses.any(axis=-1) & ("transient" in kinds)):
            row = samples[(*epoch, rows[n])]
            row[:] = bridge(row, section.pulses[(*epoch, n)])

    result: Any = data if in_place else None
    spans, last, before = [], None, None
    gaps: dict[int, np.ndarray] = {}
    slow = [n for n in chosen if found.kinds[n] in ("eye", "transient")]
    suspects = [(found.kinds[n], found._combination[n, wanted]) for n in slow]
    for section in separated(found, data, rate, rows, wanted, waves, kinds):
        # Each is written late, since the next one's margin must find the data as they were.
        result = inputs.copy_of(data) if result is None else result
        if before is None and repairing and not waves:
            before = _caution.band_powers(result, rows, rate)
        for kind, row in suspects if last is None and section.parts[0].ndim == 2 else []:
            _caution.warn_if_periodic(row @ section.parts[0], kind, rate)
        if last:
            subtract(last)
        spans.append((last := section).spans)
        for n in np.flatnonzero(section.gaps.any(axis=-1).reshape(-1, len(rows)).any(axis=0)):
            none = np.zeros(inputs.samples_of(result)[..., 0, :].shape, bool)
            gaps.setdefault(rows[n], none)[..., section.span] = section.gaps[..., n, :]
    assert last
    subtract(last)
    marks = np.concatenate(spans)
    unrepaired = marks[marks[:, 0] == UNREPAIRED, 1:]
    if "electrode" in kinds:
        gaps = {row: flags.ravel() for row, flags in gaps.items()}
        repaired, left = repair_channels(found, result, rate, rows, gaps, repair_bads)
        unrepaired = np.vstack([unrepaired, left])
        warn_of_repairs(result, rate, rows, repaired, marks)
    elif repair_bads:
        warn("Marked channels are repaired only when 'electrode' or 'artefacts' is removed.")
    if before is not None:
        _caution.warn_of_loss(before, _caution.band_powers(result, rows, rate))
    if isinstance(result, mne.BaseEpochs) and result.baseline is not None:
        inputs.rebaseline(result, rows)
    if repairing:
        mark_unrepaired(result, unrepaired, rate)
    return result


def separated(
    found: FittedSources,
    data: Data,
    rate: float,
    rows: list[int],
    wanted: np.ndarray,
    waves: bool,
    kinds: list[str],
) -> Iterator[_Section]:
    """`waves` says whether any of the `wanted` parts is a rhythm or a drift."""
    spans, level = inputs.sections(data, rate), None
    if len(spans) > 1 and waves:
        alone = (inputs.extract(data, rate, [row]) for row in rows)
        level = np.hstack([levels_of(x.samples, inputs.screen(x).missing, x.bad) for x in alone])
    for wide, span in spans:
        recording = _as_fitted(found, data, rate, rows, wide)
        fitted, screening = inputs.resample_and_screen(recording, found.sfreq)
        ecg = _ecg(data, rate, wide)
        parts, marks = _parts(found, fitted, screening, ecg, wanted, waves, level, kinds)
        parts = list(map(fitted.fold, parts))
        if (ratio := inputs.ratio_of(rate, found.sfreq)) != 1:
            parts = [inputs.change_rate(each, 1 / ratio) for each in parts]
            screening = inputs.screen(recording)
        kept = slice(span.start - wide.start, span.stop - wide.start)
        seconds = marks[:, 1:] / found.sfreq + wide.start / rate
        if len(spans) > 1:
            seconds = seconds.clip(span.start / rate, span.stop / rate)
        marks = np.column_stack([marks[:, 0], seconds])[seconds[:, 1] > seconds[:, 0]]
        gaps = pulses = screening.missing
        if gaps.any():
            pulses = gaps & ~screening.absent & np.isfinite(recording.samples)
            gaps = gaps & ~pulses & (2 * gaps.sum(axis=0) <= len(gaps))
        absent, gaps, pulses = (
            recording.fold(x)[..., kept] for x in (screening.absent, gaps, pulses)
        )
        yield _Section(span, [each[..., kept] for each in parts], absent, gaps, pulses, marks)


def _as_fitted(
    found: FittedSources, data: Data, rate: float, rows: list[int], span: slice = slice(0, None)
) -> inputs.Recording:
    """The data under the fit's projectors, with a best guess at what their own have taken out."""
    recording = inputs.extract(data, rate, rows, span)
    if (fitted := found._projected) is None or isinstance(data, np.ndarray):
        return recording
    gone, eye = inputs.projected_out(data, rows), np.eye(len(rows))
    change = eye - fitted @ fitted.T
    if gone.size and inputs.span_of_columns(change @ gone).size:
        warn(
            "These data have projectors that the fitted data had not, so their sources are less "
            "exact. For the best result, call apply_proj() on the data before the fit."
        )
        scale, cov, _ = found.model._sensors
        cov = np.outer(scale, scale) * cov
        kept = eye - gone @ gone.T
        scaled = kept @ cov @ kept / np.outer(scale, scale)
        inverse = np.linalg.pinv(scaled, 1e-10, hermitian=True) / np.outer(scale, scale)
        change = change @ (eye + gone @ gone.T @ cov @ kept @ inverse)
    elif not inputs.span_of_columns(fitted - gone @ (gone.T @ fitted)).size:
        return recording
    missing = ~np.isfinite(recording.samples)
    samples = change @ np.array(list(map(bridge, recording.samples, missing)))
    return replace(recording, samples=np.where(missing, np.nan, samples))


def _ecg(data: Data, rate: float, span: slice) -> Callable[[float], dict[str, np.ndarray]]:
    return lambda slower: inputs.read_references(data, rate, slower, span, ["ecg"])


def _parts(
    found: FittedSources,
    recording: inputs.Recording,
    screening: inputs.Screening,
    ecg: Callable[[float], dict[str, np.ndarray]],
    wanted: np.ndarray,
    waves: bool,
    level: np.ndarray | None,
    kinds: list[str],
) -> tuple[list[np.ndarray], np.ndarray]:
    """The courses of some parts, and their spans as `smooth` gives them.

    If `kinds` of noise are asked for, each channel's comes after the parts.
    """
    main, separator = found._main, found._separator
    if main and not separator:
        if waves and level is None:
            level = levels_of(recording.samples, screening.missing, recording.bad)
        given = recording, screening, ecg(found.sfreq), wanted.tolist(), level
        means, spans, _, noise = smooth(main, *given, kinds)
        return _with_noise(means, noise), spans
    assert separator is not None
    own, spans = len(separator.projection), np.zeros((0, 3), int)
    others = own + np.flatnonzero(found._combination[:, own:].any(axis=0))
    means, noise = np.zeros((0, len(recording.bad))), None
    if old := found._artefacts:
        same = old.rate == found.sfreq
        slower = (recording, screening) if same else inputs.resample_and_screen(recording, old.rate)
        means, bad = old.separate(screened(*slower), found._supplies, ecg(old.rate).get("ecg"))
        spans = np.insert(bad * len(recording.bad) // means.shape[1], 0, UNREPAIRED, axis=1)
        if (ratio := inputs.ratio_of(recording.sfreq, old.rate)) != 1:
            times = len(recording.bad) // (recording.epochs or 1)
            means = inputs.change_rate(slower[0].fold(means), 1 / ratio)[..., :times]
            means = np.hstack(list(means)) if recording.epochs else means
    elif main and main._switching:
        given = recording, screening, ecg(found.sfreq), (others - own).tolist(), None
        means, spans, _, noise = smooth(main, *given, NOISE)
    artefacts = found._patterns[:, others] @ means + (0 if noise is None else noise)
    rest = screened(recording, screening, artefacts, spans)
    steady = separator.separate(rest, wanted[wanted < own].tolist(), level)
    if main and noise is not None and len(kinds) < len(NOISE):
        noise = smooth(main, *given, kinds).noise if kinds else None
    means = np.vstack([steady, means[np.isin(others, wanted)]])
    return _with_noise(means, noise), spans


def _with_noise(means: np.ndarray, noise: np.ndarray | None) -> list[np.ndarray]:
    return [means] if noise is None else [means, noise]


def screened(
    recording: inputs.Recording,
    screening: inputs.Screening,
    artefacts: np.ndarray | float = 0.0,
    spans: np.ndarray | None = None,
) -> listed.Screened:
    """The recording less some artefacts, with the spans that are not repaired marked as bad."""
    bad = recording.bad.copy()
    for _, start, stop in [] if spans is None else spans[spans[:, 0] == UNREPAIRED]:
        bad[start:stop] = True
    samples = recording.samples - artefacts
    return listed.Screened(samples, recording.sfreq, bad, recording.breaks, *screening[:3])
