"""A very long recording in parts, so that little is held beside the recording itself."""

import itertools

import mne
import numpy as np

from jaxssm.numerics import runs
from jaxssm.workflows.decomposition.prepare._recording import Data, channels_of, extract, span_of

LONG_SECONDS = 75 * 60
_SECTION_SECONDS, _MARGIN_SECONDS = 20 * 60, 30
_EXCERPTS, _EXCERPT_SECONDS = 30, 60


def sections(data: Data, sfreq: float) -> list[tuple[slice, slice]]:
    """Spans that cover the data: each with its margins, and without."""
    whole = span_of(data, sfreq, None, None)
    if not _is_long(data, sfreq, whole):
        return [(whole, whole)]
    count, margin = round(whole.stop / sfreq / _SECTION_SECONDS), round(_MARGIN_SECONDS * sfreq)
    edges = np.linspace(0, whole.stop, count + 1).astype(int).tolist()
    spans = [slice(a, b) for a, b in itertools.pairwise(edges)]
    return [(slice(max(x.start - margin, 0), min(x.stop + margin, whole.stop)), x) for x in spans]


def excerpts(data: Data, sfreq: float, span: slice) -> mne.io.BaseRaw | None:
    """Pieces from all over a long span, end to end; None for a span that is not long."""
    if not _is_long(data, sfreq, span):
        return None
    size, names = round(_EXCERPT_SECONDS * sfreq), channels_of(data)[0]
    samples, marks = np.empty((len(names), _EXCERPTS * size)), mne.Annotations([], [], [])
    for n, start in enumerate(np.linspace(span.start, span.stop - size, _EXCERPTS).astype(int)):
        piece = extract(data, sfreq, range(len(names)), slice(start, start + size))
        samples[:, n * size : (n + 1) * size] = piece.samples
        first, last = (runs(piece.bad).T + n * size) / sfreq
        marks.append(first, last - first, ["BAD"] * len(first))
        breaks = (np.append(0, piece.breaks) + n * size) / sfreq
        marks.append(breaks, 0 * breaks, ["EDGE"] * len(breaks))
    info = mne.create_info(names, sfreq, "eeg") if isinstance(data, np.ndarray) else data.info
    return mne.io.RawArray(samples, info, verbose="error").set_annotations(marks, verbose="error")


def _is_long(data: Data, sfreq: float, span: slice) -> bool:
    continuous = data.ndim < 3 if isinstance(data, np.ndarray) else isinstance(data, mne.io.BaseRaw)
    return continuous and span.stop - span.start > LONG_SECONDS * sfreq
