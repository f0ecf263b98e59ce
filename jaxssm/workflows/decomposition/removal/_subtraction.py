"""Finding a decomposition's sources in data, and taking them out."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxssm.numerics import bridge, warn
from jaxssm.workflows.decomposition._activity import mark_unrepaired
from jaxssm.workflows.decomposition._fitted import FittedSources
from jaxssm.workflows.decomposition.artefacts import Separated
from jaxssm.workflows.decomposition.families import aperiodic_part, levels_of
from jaxssm.workflows.decomposition.prepare import (
    Data,
    DataOrPath,
    Recording,
    Screening,
    change_rate,
    chapters,
    copy_of,
    extract,
    fingerprint,
    projected_out,
    ratio_of,
    read_references,
    resample_and_screen,
    screen,
    span_of_columns,
    subtract,
)
from jaxssm.workflows.decomposition.removal._selection import (
    Selection,
    entries_of,
    is_repair,
    select,
)


class _Chapter(NamedTuple):
    span: slice
    parts: np.ndarray  # (*epochs, parts, times)
    absent: np.ndarray  # (*epochs, channels, times)
    unrepaired: np.ndarray  # starts and stops, in seconds


def sources_in(found: FittedSources, data: Data, rate: float, rows: list[int]) -> np.ndarray:
    fitted, screening = resample_and_screen(_as_fitted(found, data, rate, rows), found.sfreq)
    bursts, rest = _bursts(found, fitted, screening, data, rate, slice(0, None))
    steady = found._separator.separate(rest, screening)
    steady = steady if found._combination is None else found._combination @ steady
    return fitted.fold(np.concatenate([steady, bursts.sources]))


def remove_sources(
    found: FittedSources,
    given: DataOrPath,
    exclude: Selection,
    sfreq: float | None = None,
    in_place: bool = False,
) -> Data:
    """`Decomposition.apply`. In place, the data must be a loaded Raw."""
    exclude = entries_of(exclude)
    chosen, repairing = select(found.kinds, exclude), is_repair(found.kinds, exclude)
    for note in found.notes if repairing else []:
        warn(note)
    steady = [n for n in chosen if n < found._steady]
    if steady and found._separator.caution:
        warn(found._separator.caution)
    data, rate, rows = found._locate(given, sfreq)
    patterns, bursts = found.mixing[found._usable][:, chosen], chosen[len(steady) :]
    if found._combination is not None:
        own = found._separator.scale[:, None] * found._separator.mixing
        steady = np.flatnonzero(found._combination[steady].any(axis=0)).tolist()
        patterns = np.hstack([own[:, steady], found.mixing[found._usable][:, bursts]])
    gone = projected_out(data, rows)
    patterns = patterns - gone @ (gone.T @ patterns)

    result, unrepaired, last = data if in_place else None, [], None
    for chapter in _separated(found, data, rate, rows, steady, bursts):
        # Each is written late, since the next one's margin must find the data as they were.
        result = copy_of(data) if result is None else result
        if last:
            subtract(result, rows, patterns, *last[:3])
        unrepaired.append((last := chapter).unrepaired)
    assert result is not None and last
    subtract(result, rows, patterns, *last[:3])
    if repairing:
        mark_unrepaired(result, np.concatenate(unrepaired), rate)
    return result


def _separated(
    found: FittedSources,
    data: Data,
    rate: float,
    rows: list[int],
    steady: list[int],
    bursts: list[int],
) -> Iterator[_Chapter]:
    """`steady` are the separator's sources, and `bursts` the decomposition's."""
    spans, level = chapters(data, rate), None
    if len(spans) > 1 and found._separator.drifts[steady].any():
        alone = (extract(data, rate, [row]) for row in rows)
        level = np.concatenate([levels_of(row, screen(row)) for row in alone])
    for wide, span in spans:
        recording = _as_fitted(found, data, rate, rows, wide)
        fitted, screening = resample_and_screen(recording, found.sfreq)
        switched, rest = _bursts(found, fitted, screening, data, rate, wide)
        parts = found._separator.separate(rest, screening, steady, level)
        parts = np.concatenate([parts, switched.sources[[n - found._steady for n in bursts]]])
        parts = fitted.fold(parts)
        if (ratio := ratio_of(rate, found.sfreq)) != 1:
            parts, screening = change_rate(parts, 1 / ratio), screen(recording)
        kept, seconds = slice(span.start - wide.start, span.stop - wide.start), switched.unrepaired
        seconds = seconds / found.sfreq + wide.start / rate
        if len(spans) > 1:
            seconds = seconds.clip(span.start / rate, span.stop / rate)
        absent = recording.fold(screening.absent)[..., kept]
        yield _Chapter(span, parts[..., kept], absent, seconds[seconds[:, 1] > seconds[:, 0]])


def _as_fitted(
    found: FittedSources, data: Data, rate: float, rows: list[int], span: slice = slice(0, None)
) -> Recording:
    """The data under the fit's projectors, with a best guess at what their own have taken out."""
    recording = replace(extract(data, rate, rows, span), supplies=found._supplies)
    if (fitted := found._projected) is None or isinstance(data, np.ndarray):
        return recording
    gone, eye = projected_out(data, rows), np.eye(len(rows))
    change = eye - fitted @ fitted.T
    if gone.size and span_of_columns(change @ gone).size:
        warn(
            "These data have projectors that the fitted data had not, so their sources are less "
            "exact. For the best result, call apply_proj() on the data before the fit."
        )
        mixing, scale = found.mixing[found._usable], found._separator.scale
        mixing = mixing[:, np.not_equal(found.kinds, "drift")] / scale[:, None]
        cov = np.outer(scale, scale) * (mixing @ mixing.T + _background(found))
        kept = eye - gone @ gone.T
        scaled = kept @ cov @ kept / np.outer(scale, scale)
        inverse = np.linalg.pinv(scaled, 1e-10, hermitian=True) / np.outer(scale, scale)
        change = change @ (eye + gone @ gone.T @ cov @ kept @ inverse)
    elif not span_of_columns(fitted - gone @ (gone.T @ fitted)).size:
        return recording
    missing = ~np.isfinite(recording.samples)
    samples = change @ np.array(list(map(bridge, recording.samples, missing)))
    return replace(recording, samples=np.where(missing, np.nan, samples))


def _background(found: FittedSources) -> np.ndarray:
    """The covariance of what is no source, in units of the separator's scale."""
    if (separator := aperiodic_part(found._separator)) is None:
        return 0.1 * np.eye(len(found._separator.scale))
    spread = np.linalg.pinv(separator.unmixing)
    return (spread * separator.spectra(np.arange(1, 41.0)).mean(axis=1)) @ spread.T


def _bursts(
    found: FittedSources,
    fitted: Recording,
    screening: Screening,
    data: Data,
    rate: float,
    span: slice,
) -> tuple[Separated, Recording]:
    """The sources that come and go, and the recording without them."""
    if not (model := found._artefacts):
        return Separated(np.zeros((0, len(fitted.bad))), np.zeros((0, 3), int)), fitted
    references = read_references(data, rate, model.rate, span)
    own = np.moveaxis(found.sources, -2, 0)
    own = own[len(own) - len(model.order) :].reshape(-1, found.used.size)
    if fingerprint(fitted, references, own) == found._fingerprint:
        separated = Separated(own, found._spans)
    else:
        separated = model.separate(fitted, screening, references)
    return separated, model.taken_from(fitted, separated)
