import numpy as np
import pytest

from jaxssm import SpindleDetector
from jaxssm.simulate import sleep_eeg
from jaxssm.workflows.spindles._events import to_events
from jaxssm.workflows.spindles.training._bursts import find_bursts, fit_weights

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def night():
    return SpindleDetector()._prepare(sleep_eeg(3600, 100, seed=0)[0], 100, None, None, None)


def test_a_scorers_habit_is_learnt_with_true_probabilities(night):
    bursts = find_bursts(night.windows)
    power = bursts.measures[:, 0]
    chance = 1 / (1 + np.exp(-2 * (power - np.median(power)) / power.std()))
    marked = np.random.default_rng(0).uniform(size=len(chance)) < chance
    marks = to_events(bursts.spans[marked], night.windows.times, night.windows.hop)
    weights = fit_weights([night.marked([marks], None)], [bursts])
    assert np.mean(np.abs(bursts.chances(weights) - chance)) < 0.07


def test_marks_that_are_few_or_no_bursts_teach_nothing(night):
    bursts = find_bursts(night.windows)
    some = to_events(bursts.spans[:20], night.windows.times, night.windows.hop)
    elsewhere = np.column_stack([np.arange(1000.0, 3000, 20), np.ones(100)])
    for marks in (some[:5], np.vstack([some, elsewhere])):
        assert fit_weights([night.marked([marks], None)], [bursts]) is None
