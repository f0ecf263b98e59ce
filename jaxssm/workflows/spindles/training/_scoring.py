"""How well detected events agree with marked ones."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxssm.workflows.spindles._events import Events


def count_matches(found: Events, marked: Events, overlap: float = 0.2) -> int:
    return int(matched(found, marked, overlap).sum())


def matched(found: Events, marked: Events, overlap: float = 0.2) -> np.ndarray:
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
    return 2 * count_matches(found, marked) / max(len(found) + len(marked), 1)
