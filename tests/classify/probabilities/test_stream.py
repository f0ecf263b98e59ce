"""Running probabilities, and recalibration."""

import copy
import functools

import numpy as np
import pytest

import jaxssm
from jaxssm.classify import GenerativeICA
from tests.classify.simulated import LABELS, STEPS, signals

pytestmark = pytest.mark.usefixtures("quick_compile")


@functools.cache
def fitted():
    return GenerativeICA().partial_fit(signals(), LABELS, classes=["left", "right"])


def test_the_running_probabilities_are_those_of_the_latest_window_however_it_is_cut():
    epochs = signals(1)[:4]
    whole = fitted().stream(hop=50).push(np.hstack(epochs))
    assert np.all(whole[:, : STEPS - 1] == 0.5)
    np.testing.assert_allclose(whole[:, STEPS - 1 :: STEPS].T, fitted().predict_proba(epochs))
    running = fitted().stream(hop=50)
    with pytest.raises(ValueError, match=r"chunk\.T"):
        running.push(epochs[0].T)
    parts = np.split(np.hstack(epochs), [1, 1, 149, 150, 420], axis=1)
    np.testing.assert_array_equal(np.hstack([running.push(part) for part in parts]), whole)


def test_dropped_samples_are_bridged_or_give_no_opinion():
    x = np.hstack(signals(1)[:3])
    x[:, 20:23], x[1, 160:290] = np.nan, np.nan
    left = (
        fitted().stream(STEPS, STEPS, prepare=lambda window: window).push(x)[0, STEPS - 1 :: STEPS]
    )
    assert left[0] > 0.8 and left[1] == 0.5 and left[2] > 0.8
    with pytest.raises(ValueError, match="Give length="):
        fitted().stream(prepare=np.negative)


def test_recalibration_follows_a_change_of_the_electrodes(tmp_path):
    model, gains = copy.deepcopy(fitted()), np.array([[1.8], [1], [0.7]])
    assert model.score(gains * signals(2), LABELS) < 0.75
    for epoch, label in zip(gains * signals(1), LABELS, strict=True):
        model.partial_fit(epoch[None], [label], memory=10)
    model.save(tmp_path / "model")
    assert jaxssm.load(tmp_path / "model").score(gains * signals(2), LABELS) > 0.9
    np.testing.assert_allclose(model.filters_[0, 0] @ model.patterns_[0, 0].T, np.eye(3), atol=1e-9)
    with pytest.raises(ValueError, match="'up' was not in the first epochs"):
        model.partial_fit(signals()[:1], ["up"])
