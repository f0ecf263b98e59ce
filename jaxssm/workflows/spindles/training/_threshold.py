"""How well detected events agree with marked ones, and the threshold at which they do best."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special
from scipy.sparse import csgraph, csr_array

from jaxssm import lattice
from jaxssm.workflows.spindles._events import Events, lasting_runs, to_events
from jaxssm.workflows.spindles.features import Prepared
from jaxssm.workflows.spindles.training._sampling import Labelled, predict_windows

_CANDIDATES = special.expit(np.linspace(-4, 3, 57))
_SEED_SHARE = 0.7  # of the seeds' median probability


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


def threshold_from_marks(
    recordings: Sequence[Prepared], probabilities: Sequence[Float[np.ndarray, " windows"]]
) -> float:
    """The one with the best event F1 where there are labels, smoothed so that luck does not win."""
    matches, sizes = np.zeros((2, len(_CANDIDATES)))
    for one, probability in zip(recordings, probabilities, strict=True):
        windows, marks = one.windows, one.searched_marks()
        chance = probability * (one.labels() >= 0)
        for n, threshold in enumerate(_CANDIDATES):
            spans = lasting_runs(chance > threshold, windows.hop)
            matches[n] += count_matches(to_events(spans, windows.times, windows.hop), marks)
            sizes[n] += len(spans) + len(marks)
    scores = ndimage.gaussian_filter1d(2 * matches / np.maximum(sizes, 1), 2, mode="constant")
    best = np.flatnonzero(scores >= scores.max() - 1e-3)
    return float(_CANDIDATES[best[len(best) // 2]])


def threshold_from_seeds(posterior: lattice.Posterior, runs: Sequence[Labelled]) -> float:
    """Somewhat below the seeds' typical probability, which is lower the fewer they are."""
    chances = [predict_windows(posterior, x).probabilities[labels == 1, 1] for x, labels in runs]
    return _SEED_SHARE * float(np.median(np.concatenate(chances)))
