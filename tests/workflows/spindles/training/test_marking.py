"""The upper level, on bursts whose chances are known."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxssm.workflows.spindles._settings import SETTINGS
from jaxssm.workflows.spindles.training import Bursts, best_threshold, chances, sample_marking
from jaxssm.workflows.spindles.training._marking import Verdicts

pytestmark = pytest.mark.usefixtures("quick_compile")

SLOPES, STRICTNESS = np.array([2, 0.5, 1, 0, 1, 0]), np.array([0.0, 2.0])
SLEEPERS = np.array([-1.0, -0.3, 0.3, 1.0])


def test_slopes_scorers_and_sleepers_are_learnt_with_true_probabilities():
    rng = np.random.default_rng(0)
    evidence, sleeper, scorer = (
        rng.normal(size=(4096, 6)),
        *rng.integers([[4], [2]], size=(2, 4096)),
    )
    marked = rng.uniform(size=4096) < expit(
        evidence @ SLOPES + SLEEPERS[sleeper] - STRICTNESS[scorer]
    )
    real = np.arange(4096) < 3000
    verdicts = Verdicts(evidence, sleeper, scorer, marked | ~real, real)
    draws = sample_marking(0, verdicts, SETTINGS["default"].marking, 4, 2, 1, 150, 50)
    assert_allclose(draws["slopes"].mean(axis=(0, 1)), SLOPES, atol=0.2)

    bursts = Bursts(None, None, None, rng.normal(size=(500, 6)))
    logits = bursts.evidence @ SLOPES
    for one, other in itertools.product(range(4), range(2)):
        truth = expit(logits + SLEEPERS[one] - STRICTNESS[other])
        assert np.abs(chances(draws, bursts, one, other) - truth).mean() < 0.03
    anyone = expit(logits[:, None] + SLEEPERS).mean(axis=1)
    assert np.abs(chances(draws, bursts, scorer=0) - anyone).mean() < 0.03


def test_the_threshold_keeps_the_events_that_raise_the_expected_f1():
    p = np.random.default_rng(0).uniform(size=10)
    subsets = np.array(list(itertools.product([False, True], repeat=10)))
    best = subsets[np.argmax(subsets @ p / (subsets.sum(axis=1) + p.sum()))]
    assert (p > best_threshold(p)).tolist() == best.tolist()
