"""Events as (onset, duration) in seconds: from flags and back, and how two lists agree."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph, csr_array

from jaxssm.numerics import runs
from jaxssm.workflows.spindles._settings import SHORTEST

Events = Float[np.ndarray, "_events 2"]  # Any two may differ in length.


def lasting_runs(flags: Bool[np.ndarray, " steps"], hop: float) -> Int[np.ndarray, "runs 2"]:
    """The runs that are as long as a spindle, to the nearest step."""
    found = runs(flags)
    return found[found[:, 1] - found[:, 0] >= round(SHORTEST / hop)]


def to_events(spans: Int[np.ndarray, "runs 2"], times: np.ndarray, hop: float) -> Events:
    return np.column_stack([times[spans[:, 0]] - hop / 2, (spans[:, 1] - spans[:, 0]) * hop])


def merge(events: Events) -> Events:
    """The union of events that may overlap, in order of time."""
    if not len(events):
        return events
    onsets, durations = events[np.argsort(events[:, 0])].T
    ends = np.maximum.accumulate(onsets + durations)
    first = np.concatenate([[True], onsets[1:] > ends[:-1]])
    return np.column_stack([onsets[first], ends[np.roll(first, -1)] - onsets[first]])


def coverage(events: Events, times: np.ndarray, width: float) -> Float[np.ndarray, " steps"]:
    """The share of each window, centred on `times`, that lies within an event."""
    if not len(events):
        return np.zeros(len(times))
    onsets, durations = merge(events).T
    edges = np.column_stack([onsets, onsets + durations]).ravel()
    elapsed = np.cumsum(np.column_stack([0 * durations, durations]))
    before, after = (np.interp(times + side * width / 2, edges, elapsed) for side in (-1, 1))
    return (after - before) / width


def matched(found: Events, marked: Events, overlap: float = 0.2) -> Bool[np.ndarray, " found"]:
    """Which events get a mark, one to one, at an intersection over union of `overlap`."""
    rows, columns = [], []
    for row, (onset, duration) in enumerate(found):
        shared = np.minimum(onset + duration, marked.sum(axis=1)) - np.maximum(onset, marked[:, 0])
        close = np.flatnonzero(shared >= overlap * (duration + marked[:, 1] - shared))
        rows += [row] * len(close)
        columns += list(close)
    if not rows:
        return np.zeros(len(found), bool)
    edges = np.ones(len(rows)), np.array([rows, columns], np.int32)
    graph = csr_array(edges, shape=(len(found), len(marked)))
    return csgraph.maximum_bipartite_matching(graph, "column") >= 0


def event_f1(found: Events, marked: Events) -> float:
    return 2 * int(matched(found, marked).sum()) / max(len(found) + len(marked), 1)
