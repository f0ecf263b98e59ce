"""Bands, other subjects, and the past of a stream."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, sosfilt
from sklearn.model_selection import cross_val_score

import jaxssm
from jaxssm.classify import FilterBankICA, GenerativeICA, Population

pytestmark = pytest.mark.usefixtures("quick_compile")

Y = np.tile([0, 1], 30)
MIXING = np.eye(4) + 0.3


def subject(seed, gains=(1.5, 1 / 1.5), y=Y):
    """In class 1, the first source's slow and fast rhythms are multiplied by `gains`."""
    rng, sources = np.random.default_rng(seed), 0
    for band, gain in zip([(8, 13), (18, 30)], gains, strict=True):
        part = sosfilt(
            butter(3, band, "band", fs=100, output="sos"), rng.normal(size=(len(y), 4, 300))
        )
        part = part[..., 100:] / part.std()
        part[y == 1, 0] *= np.sqrt(gain)
        part[y == 0, 0] /= np.sqrt(gain)
        sources = sources + part
    return rng.uniform(0.5, 2, (4, 1)) * MIXING @ sources


def test_changes_that_cancel_in_the_whole_band_are_seen():
    X = subject(0, y=(y := np.tile(Y, 5)))
    models = GenerativeICA(bands=0), GenerativeICA(), FilterBankICA()
    whole, contrasts, bank = (model.fit(X[:30], Y[:30]).score(X[30:], y[30:]) for model in models)
    assert whole < 0.7 and contrasts > 0.9 and bank > 0.9


@pytest.mark.slow
def test_other_subjects_help_a_new_one_and_are_saved_with_it(tmp_path):
    weak = 1.2, 1 / 1.2
    population = Population([subject(n, weak) for n in range(6)], [Y] * 6)
    models, scores = [GenerativeICA(), GenerativeICA(population=population)], []
    for seed in range(10, 16):
        X = subject(seed, weak)
        scores.append([model.fit(X[:6], Y[:6]).score(X[6:], Y[6:]) for model in models])
    assert np.diff(np.mean(scores, axis=0)) > 0.07
    for name, each in {"model": models[1], "population": population}.items():
        each.save(tmp_path / name)
    again = GenerativeICA(population=jaxssm.load(tmp_path / "population")).fit(X[:6], Y[:6])
    for other in (again, jaxssm.load(tmp_path / "model")):
        assert_allclose(other.predict_proba(X), models[1].predict_proba(X))
    assert cross_val_score(models[1], X, Y, cv=2).mean() > 0.7


def test_a_population_must_match():
    population = Population([subject(0), subject(1)], [Y, Y])
    for X, y, what in [(subject(2)[:, :3], Y, "channels are 4"), (subject(2), Y + 1, "classes")]:
        with pytest.raises(ValueError, match=f"population's {what}"):
            GenerativeICA(population=population).fit(X, y)
    with pytest.raises(ValueError, match="each subject's epochs"):
        Population(subject(0), Y)


@pytest.mark.slow
def test_the_past_of_a_stream_helps_and_its_future_is_not_used():
    y = np.tile(np.repeat([0, 1], 15), 5)
    X = subject(0, (1.25, 1 / 1.25), y)
    model = GenerativeICA().fit(X[:60], y[:60])
    running = model.filter_proba(X[60:])
    assert np.mean(running.argmax(axis=1) == y[60:]) > model.score(X[60:], y[60:]) + 0.02
    assert_allclose(model.filter_proba(X[60:100]), running[:40])
