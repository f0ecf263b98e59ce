"""From the model's slots to the rows of the table."""

import numpy as np
import scipy

from jaxssm.factorial import Source
from jaxssm.separation import KINDS, SWITCHING, Model, alike, closure
from jaxssm.workflows.decomposition._model import Smoothed
from jaxssm.workflows.decomposition.prepare import typical_sizes
from jaxssm.workflows.sources import Rows, measure

_ORDER = ("rhythm", "mains", "line", "drift", "broadband", *SWITCHING)


def rows_of(
    model: Model,
    slots: np.ndarray,
    found: Smoothed | None,
    types: list[str],
    shared: tuple[int, ...] = (),
) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The rows, each one's weights on `slots`, and the spans by row among those that come and go.

    Rhythms come first: those of the `shared` slots, and then those that are both large and clear.
    A hum whose phase differs by channel takes several slots, and so does a rhythm whose peak has
    another shape than theirs. Each such group is shown as one source: its main component.
    """
    table, scale, said = describe(model), np.asarray(model._sensors.scale), model._judged
    kinds, pitch, width, evidence = (column[slots] for column in table[:4])
    patterns = table[4][:, slots] / scale[:, None]
    sizes = (scale / typical_sizes(scale, types)) ** 2 @ patterns**2

    def place(members: np.ndarray) -> tuple[float, ...]:
        kind = kinds[members[0]]
        # By evidence alone, steady muscle would lead; by size alone, an amplifier's noise.
        worth = evidence[members].sum() * (1 if kind in SWITCHING else sizes[members].sum())
        rank = int(np.append(np.isin(shared, slots[members]), True).argmax())
        return rank, _ORDER.index(kind), round(pitch[members[0]]) * (kind == "mains"), -worth

    groups = sorted(_groups(model, slots), key=place)
    combination, mixing = np.zeros((len(groups), len(slots))), np.zeros((len(scale), len(groups)))
    for n, members in enumerate(groups):
        cov = np.eye(len(members)) if found is None else np.cov(found.means[members], ddof=0)
        own = patterns[:, members]
        cov = np.atleast_2d(cov) if np.any(cov) else np.eye(len(members))
        if said and kinds[members[0]] == "rhythm":
            weights = said.weights[slots[members]]
        else:
            weights = np.linalg.eigh(own @ cov @ own.T)[1][:, -1] @ own
        weights = weights / np.sqrt(weights @ cov @ weights)
        main = scale * (own @ cov @ weights)
        sign = np.sign(main[np.abs(main).argmax()])
        combination[n, members], mixing[:, n] = sign * weights, sign * main
    leaders = np.array([members[evidence[members].argmax()] for members in groups], int)
    sources, spans, errors = np.zeros((len(groups), 0)), np.zeros((0, 3), int), np.zeros(len(slots))
    pitch, width, switching = pitch[leaders], width[leaders], np.isin(kinds[leaders], SWITCHING)
    if said:
        pitch[~switching] = said.frequencies[slots[leaders[~switching]]]
        pitch[~switching] *= model.sfreq / model._steady.sfreq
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


def _groups(model: Model, slots: np.ndarray) -> list[np.ndarray]:
    steady, labels = model._steady, slots.copy()
    if model._judged:
        leaders = np.rint(model._judged.leaders).astype(int)
    else:
        kinds, background = model.kinds[: len(steady.active)], steady.background_at
        leaders = closure(alike(steady, kinds, background(steady.frequencies), np)).argmax(axis=1)
    labels[slots < len(leaders)] = leaders[slots[slots < len(leaders)]]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def as_sources(frequencies: np.ndarray, widths: np.ndarray) -> tuple[Source, ...]:
    peaks = zip(frequencies.tolist(), widths.tolist(), strict=True)
    return tuple(Source([round(f, 3)], dynamics="oscillator", bandwidth=w) for f, w in peaks)
