"""What all the estimators promise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import jaxssm
from jaxssm.classify import (
    FilterBankICA,
    GenerativeICA,
    HMMClassifier,
    IOHMMClassifier,
    StateSpaceClassifier,
)
from jaxssm.classify.probabilities._calibration import assign_folds
from tests.classify.simulated import LABELS, MIXING, frames, rhythms, signals

pytestmark = pytest.mark.usefixtures("quick_compile")

CASES = {
    "gica": (GenerativeICA(), signals),
    "filter bank": (FilterBankICA(), signals),
    "hmm": (HMMClassifier(n_states=2), lambda seed: frames(seed, ordered=True)),
    "iohmm": (IOHMMClassifier(n_states=2), frames),
    "state space": (StateSpaceClassifier(), rhythms),
}
X = signals()


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, simulate = CASES[request.param]
    return clone(model).fit(simulate(0), LABELS), simulate


def test_it_classifies_new_epochs(case):
    model, simulate = case
    assert model.status_ == jaxssm.Status.CONVERGED
    assert model.score(simulate(1), LABELS) >= 0.9
    probabilities = model.predict_proba(simulate(1))
    assert_allclose(probabilities.sum(axis=1), 1)
    assert_array_equal(model.decision_function(simulate(1)) > 0, probabilities[:, 1] > 0.5)


def test_units_do_not_matter(case):
    model, simulate = case
    volts = clone(model).fit(1e-6 * simulate(0), LABELS)
    expected = model.predict_proba(simulate(1))
    assert_allclose(volts.predict_proba(1e-6 * simulate(1)), expected, atol=0.01)


def test_a_saved_model_predicts_the_same(case, tmp_path):
    model, simulate = case
    model.save(tmp_path / "model")
    loaded = jaxssm.load(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    assert loaded.classes_.tolist() == ["left", "right"]
    assert_array_equal(loaded.predict_proba(simulate(1)), model.predict_proba(simulate(1)))
    with pytest.raises(FileExistsError):
        model.save(tmp_path / "model")


def test_bad_epochs_are_named(case):
    model, simulate = case
    spoilt = simulate(1)
    with pytest.raises(ValueError, match=r"X has 1 \w+, but .* was fitted on"):
        model.predict(spoilt[:, :1])
    with pytest.raises(ValueError, match="only one class, 'left'"):
        clone(model).fit(spoilt, ["left"] * 40)
    with pytest.raises(NotFittedError):
        clone(model).predict(spoilt)
    spoilt[7, 0, 3] = np.nan
    for use in (model.predict, lambda X: clone(model).fit(X, LABELS)):
        with pytest.raises(
            ValueError, match="NaN or infinity in 1 of its epochs, first in epoch 7"
        ):
            use(spoilt)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (GenerativeICA(), (X[0], LABELS), r"shape \(epochs, channels, times\)"),
        (GenerativeICA(), (X,), "y is missing"),
        (GenerativeICA(), (X, LABELS[1:]), "one label for each of 40"),
        (GenerativeICA(), (X, ["rare", *LABELS[1:]]), "'rare' has one epoch"),
        (GenerativeICA(), (X, LABELS, [0, 1]), "groups must have"),
        (GenerativeICA(), (0 * X, LABELS), "constant"),
        (GenerativeICA(ar_order=149), (X, LABELS), "too short"),
        (GenerativeICA(n_mixtures=1.5), (X, LABELS), "n_mixtures must be a whole number"),
        (GenerativeICA(compression=1), (X, LABELS), "compression must be from 0"),
        (HMMClassifier(covariance="tied"), (X, LABELS), "'diagonal' or 'full'"),
        (IOHMMClassifier(n_folds=1), (X, LABELS), "n_folds must be"),
        (StateSpaceClassifier([[10]]), (X, LABELS), "Pass sfreq="),
    ],
)
def test_mistakes_are_named(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*arguments)


def test_given_sources_are_used_and_saved(tmp_path):
    sources = [[10], jaxssm.Source([24], bandwidth=4), [37]]
    StateSpaceClassifier(sources, 100, plain=True).fit(rhythms(), LABELS).save(tmp_path / "model")
    loaded = jaxssm.load(tmp_path / "model")
    assert loaded.sources == sources
    assert loaded.score(rhythms(1), LABELS) > 0.9
    assert_allclose(
        loaded.patterns_[0] / loaded.patterns_[0].diagonal()[:, None], MIXING.T, atol=0.15
    )


def test_an_hmm_scores_a_path_that_training_never_took():
    model = HMMClassifier(n_states=2, plain=True).fit(frames(ordered=True).round() * 9, LABELS)
    assert np.isfinite(model.predict_log_proba(np.tile([15.0, -15.0], (40, 2, 3)))).all()


def test_inner_folds_keep_neighbours_and_runs_together():
    labels = np.tile([0, 1], 6)
    assert assign_folds(labels, None, 3).tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert assign_folds(labels, ["b"] * 2 + ["a"] * 10, 3).tolist() == [1] * 2 + [0] * 10
    assert_array_equal(assign_folds(labels, labels, 3), assign_folds(labels, None, 3))
