import numpy as np
import pytest
from scipy import signal
from sklearn.base import clone

import jaxssm
from jaxssm import LatticeClassifier

pytestmark = pytest.mark.usefixtures("quick_compile")

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
POLES = {"rest": [1, -0.8], "count": [1, -1.2, 0.7], "move": [1, 0.3, 0.7]}


def tasks(seed):
    """Blocks of eight segments, in which two channels follow the task's dynamics."""
    rng = np.random.default_rng(seed)
    y = np.repeat(rng.permutation(list(POLES) * 4), 8)
    return np.stack([signal.lfilter([1], POLES[t], rng.normal(size=(2, 32))) for t in y]), y


@pytest.fixture(scope="module")
def classifier():
    X, y = tasks(0)
    y = np.where(np.arange(len(y)) % 2, None, y)
    return clone(LatticeClassifier(chains=1, warmup=10, draws=20)).fit(X, y)


@pytest.mark.slow
def test_three_classes_from_half_the_labels(classifier, tmp_path):
    X, y = tasks(1)
    assert classifier.score(X, y) > 0.95
    classifier.save(tmp_path / "model.safetensors")
    np.testing.assert_array_equal(
        jaxssm.load(tmp_path / "model.safetensors").predict(X), classifier.predict(X)
    )


@pytest.mark.slow
def test_expected_features_see_through_a_noisy_channel(classifier):
    X, y = tasks(1)
    X[:, 0] = np.random.default_rng(0).normal(size=X[:, 0].shape)
    expected = classifier.expected_features(X)[y == "count", 0]
    truth = np.arctanh([-1.2 / 1.7, 0.7, 0])
    np.testing.assert_allclose(np.median(expected, axis=0), truth, atol=0.2)


def test_mistakes_are_named(classifier):
    X, y = tasks(1)
    with pytest.raises(ValueError, match="fitted to 2"):
        classifier.predict(X[:, :1])
    with pytest.raises(ValueError, match="sum to 96"):
        classifier.predict(X, lengths=[10, 10])
    with pytest.raises(ValueError, match="at least two classes"):
        LatticeClassifier().fit(X, ["rest"] * len(y))
