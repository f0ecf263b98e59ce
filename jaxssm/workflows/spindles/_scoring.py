"""How well detected events agree with marked ones."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxssm.workflows.spindles._events import Events


def count_matches(found: Events, marked: Events, overlap: float = 0.2) -> int:
    """The most pairs, one to one, whose intersection over union is at least `overlap`."""
    rows, columns = [], []
    for row, (onset, duration) in enumerate(found):
        shared = np.minimum(onset + duration, marked.sum(axis=1)) - np.maximum(onset, marked[:, 0])
        close = np.flatnonzero(shared >= overlap * (duration + marked[:, 1] - shared))
        rows += [row] * len(close)
        columns += list(close)
    if not rows:
        return 0
    graph = csr_array((np.ones(len(rows)), np.int32([rows, columns])), shape=(len(found), len(marked)))
    return int(np.sum(csgraph.maximum_bipartite_matching(graph) >= 0))


def event_f1(found: Events, marked: Events) -> float:
    return 2 * count_matches(found, marked) / max(len(found) + len(marked), 1)
