import numpy as np

from jaxssm import lattice
from jaxssm.workflows.spindles.training._sampling import to_pieces


def run_of(labels):
    steps = np.arange(len(labels), dtype=float)[:, None]
    return lattice.Features(steps[..., None], steps[..., None], steps, steps >= 0), labels


def test_runs_are_cut_and_padded_without_losing_a_step():
    features, labels = to_pieces([run_of(np.ones(100, int)), run_of(np.zeros(10, int))])
    seen = features.observed[..., 0]
    assert features.means[seen].ravel().tolist() == [*range(100), *range(10)]
    assert labels[seen].tolist() == [1] * 100 + [0] * 10
    assert (labels[~seen] == -1).all()


def test_a_long_run_keeps_its_labels_first_and_their_shares():
    labels = np.full((100, 64), -1)
    labels[:10], labels[10:40] = 1, 0
    for most, expected in {48: [8, 30, 10], 8: [0, 6, 2]}.items():
        kept = to_pieces([run_of(labels.ravel())], most)[1]
        assert np.bincount(kept[:, 0] + 1).tolist() == expected
