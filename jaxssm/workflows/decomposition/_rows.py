"""From the model's slots to the rows of the table."""

import numpy as np
import scipy

from jaxssm.factorial import Source
from jaxssm.separation import KINDS, SWITCHING, Model
from jaxssm.workflows.decomposition._model import Smoothed
from jaxssm.workflows.decomposition.prepare import typical_sizes
from jaxssm.workflows.sources import Rows, measure

_ORDER = ("rhythm", "mains", "drift", "broadband", *SWITCHING)
_ALIKE = 0.985  # the cosine, against the background, from which two patterns are taken as one
_NEAR = 0.6  # Hz


def rows_of(
    model: Model, slots: np.ndarray, found: Smoothed | None, types: list[str]
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The rows, each one's weights on `slots`, and the spans by row among those that come and go.

    Rhythms come first, led by those that are both large and clear. A hum whose phase differs by
    channel takes several slots, and so does a rhythm whose peak has another shape than theirs.
    Each such group is shown as one source: its main component.
    """
    table, scale = describe(model), np.asarray(model._sensors.scale)
    kinds, pitch, width, evidence = (column[slots] for column in table[:4])
    patterns = table[4][:, slots] / scale[:, None]
    sizes = (scale / typical_sizes(scale, types)) ** 2 @ patterns**2

    def place(members: np.ndarray) -> tuple[float, ...]:
        kind = kinds[members[0]]
        # By evidence alone, steady muscle would lead; by size alone, an amplifier's noise.
        worth = evidence[members].sum() * (1 if kind in SWITCHING else sizes[members].sum())
        return _ORDER.index(kind), round(pitch[members[0]]) * (kind == "mains"), -worth

    groups = sorted(_groups(model, slots, kinds, pitch, width), key=place)
    combination, mixing = np.zeros((len(groups), len(slots))), np.zeros((len(scale), len(groups)))
    for n, members in enumerate(groups):
        cov = np.eye(len(members)) if found is None else np.cov(found.means[members], ddof=0)
        own = patterns[:, members]
        cov = np.atleast_2d(cov) if np.any(cov) else np.eye(len(members))
        values, vectors = np.linalg.eigh(own @ cov @ own.T)
        main, size = vectors[:, -1], np.sqrt(values[-1])
        main = main * np.sign(main[np.abs(main * scale).argmax()])
        combination[n, members], mixing[:, n] = main @ own / size, main * size * scale
    leaders = np.array([members[evidence[members].argmax()] for members in groups], int)
    sources, spans, errors = np.zeros((len(groups), 0)), np.zeros((0, 3), int), np.zeros(len(slots))
    pitch, width, switching = pitch[leaders], width[leaders], np.isin(kinds[leaders], SWITCHING)
    if found is not None:
        assert found.variances is not None
        sources, errors = scipy.sparse.csr_array(combination) @ found.means, found.variances[slots]
        rows = dict(zip(slots[leaders[switching]].tolist(), range(len(groups)), strict=False))
        spans = found.spans.copy()
        spans[:, 0] = [rows.get(slot, slot) for slot in spans[:, 0]]
        for n in np.flatnonzero(switching).tolist():
            pitch[n], width[n], _ = measure(sources[n][None], model.sfreq, [])
    totals = np.array([evidence[members].sum() for members in groups])
    parts = pitch, width, np.sqrt(combination**2 @ errors), totals, np.arange(len(groups))
    return Rows(sources, mixing, kinds[leaders].tolist(), *parts), combination, spans


def describe(model: Model) -> tuple[np.ndarray, ...]:
    """Each slot's kind ("" if it is not in use), frequency, width, evidence and pattern."""
    codes, *rest = model._columns
    return np.array([*KINDS, ""])[codes], *rest


def _groups(
    model: Model, slots: np.ndarray, kinds: np.ndarray, pitch: np.ndarray, width: np.ndarray
) -> list[np.ndarray]:
    steady = model._steady
    own = np.minimum(slots, len(steady.active) - 1)
    white = steady.patterns[:, own].T / np.sqrt(steady.background_at(steady.frequencies[own]))
    white /= np.linalg.norm(white, axis=1, keepdims=True) + np.finfo(float).tiny
    touching = np.abs(pitch[:, None] - pitch) <= np.maximum((width[:, None] + width) / 2, _NEAR)
    alike = touching & (np.abs(white @ white.T) > np.where(kinds == "drift", 0.9999, _ALIKE))
    lines = steady.limits[0, own]
    same = np.where(kinds == "mains", lines[:, None] == lines, alike) & (kinds[:, None] == kinds)
    same = (same & ~np.isin(kinds, SWITCHING)) | np.eye(len(slots), dtype=bool)
    labels = np.arange(len(slots))
    for _ in slots:
        labels = np.where(same, labels, len(slots)).min(axis=1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def as_sources(frequencies: np.ndarray, widths: np.ndarray) -> tuple[Source, ...]:
    peaks = zip(frequencies.tolist(), widths.tolist(), strict=True)
    return tuple(Source([round(f, 3)], dynamics="oscillator", bandwidth=w) for f, w in peaks)
