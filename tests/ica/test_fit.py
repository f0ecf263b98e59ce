import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxssm import ica
from jaxssm.numerics import Status

pytestmark = pytest.mark.usefixtures("quick_compile")

# The shapes and options are those of tests/classify, so that both share their compilations.
EPOCHS, STEPS = 40, 150
OPTIONS = {"max_iterations": 500, "tolerance": 1e-7}
MIXING = 1e-6 * np.array([[1, 0.6, 0.3], [-0.5, 1, 0.7], [0.4, -0.8, 1]])
COEFFICIENTS = np.array([[1.2, -0.6], [0.2, -0.5], [0.6, 0.0]])


def mix(sources):
    sources = np.array(sources)
    return (sources.T / sources.std(axis=1) @ MIXING.T).reshape(EPOCHS, STEPS, 3)


rng, SIZE = np.random.default_rng(0), EPOCHS * STEPS
WHITE = mix([rng.laplace(size=SIZE), *rng.uniform(-1, 1, (2, SIZE))])
GAUSSIAN = mix([lfilter([1], [1, *-a], rng.normal(size=SIZE)) for a in COEFFICIENTS])


def crosstalk(unmixing):
    """The largest share of another source in any estimate, and which source each one is."""
    gains = np.abs(np.asarray(unmixing) @ MIXING)
    return np.sort(gains / gains.max(axis=1, keepdims=True))[:, -2].max(), gains.argmax(axis=1)


@pytest.fixture(scope="module")
def static():
    batch = np.stack([WHITE, GAUSSIAN, WHITE * np.nan])
    return jax.device_get(jax.vmap(lambda y: ica.fit(y, 0, **OPTIONS))(batch))


def test_each_member_has_a_status(static):
    assert static.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]


def test_gica_unmixes_sub_and_super_gaussian_sources(static):
    error, which = crosstalk(static.params.unmixing[0])
    exponents = static.params.exponent[0, which.argsort()]
    assert sorted(which) == [0, 1, 2]
    assert error < 0.04
    assert_allclose(exponents[0], 1, atol=0.1)
    assert exponents[1:].min() > 6


def test_gtica_unmixes_gaussian_autoregressions_which_gica_cannot(static):
    temporal = ica.fit(jax.device_put(GAUSSIAN), 2, **OPTIONS).params
    error, which = crosstalk(temporal.unmixing)
    assert sorted(which) == [0, 1, 2]
    assert error < 0.05
    assert_allclose(temporal.autoregression, COEFFICIENTS[which], atol=0.05)
    assert crosstalk(static.params.unmixing[1])[0] > 0.3


@pytest.mark.slow
def test_gtica_restarts_under_vmap_reach_one_optimum():
    keys = jax.random.split(jax.random.key(0), 3)
    found = jax.vmap(lambda key: ica.fit(GAUSSIAN, 2, key=key, **OPTIONS))(keys)
    assert np.ptp(found.trace[:, 0]) > 0.01 and np.all(found.status == Status.CONVERGED)
    assert np.ptp(found.objective) < 1e-3


@pytest.mark.slow
def test_a_validation_loss_is_differentiable_in_the_shrinkage(static):
    pooled, labels = jax.tree.map(lambda leaf: leaf[0], static.params), np.arange(EPOCHS) % 2
    y = WHITE * (1 + 0.02 * labels)[:, None, None]

    @jax.jit
    @jax.value_and_grad
    def loss(shrinkage):
        options = {"shrinkage": shrinkage, "max_iterations": 500, "tolerance": 0}
        fitted = ica.fit_classes(pooled, y[:20], labels[:20], 2, **options).params
        scores = ica.regime_log_likelihoods(fitted, y[20:])
        return -jax.nn.log_softmax(scores[..., 0])[np.arange(20), labels[20:]].mean()

    assert_allclose(loss(0.5)[1], (loss(0.51)[0] - loss(0.49)[0]) / 0.02, rtol=0.01)


def test_labels_must_match_the_epochs():
    pooled = ica.ICA(np.eye(3), np.ones(3), np.ones(3), np.zeros((3, 0)))
    with pytest.raises(ValueError, match=r"labels must have shape \(epochs,\)"):
        ica.fit_classes(pooled, np.ones((4, 9, 3)), np.zeros(3, int), 2)


@pytest.mark.slow
def test_classes_are_fitted_and_tuned_under_vmap(static):
    pooled, labels = jax.tree.map(lambda leaf: leaf[0], static.params), np.arange(EPOCHS) % 2
    louder = WHITE * (1 + 0.5 * labels)[:, None, None]

    def both(y):
        fitted = ica.fit_classes(pooled, y, labels, 2, max_iterations=30)
        tuned = ica.finetune(fitted.params, y, labels, sharpness=10, freedom=0.01, max_iterations=5)
        return fitted.status, tuned.objective - tuned.trace[0]

    status, gain = jax.jit(jax.vmap(both))(np.stack([louder, louder * np.nan]))
    assert status[0] <= Status.ITERATION_LIMIT and status[1] == Status.NON_FINITE and gain[0] > 0
