import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jaxssm import ica
from jaxssm.numerics import Status

# The shapes and options are those of tests/classify, so that both share their compilations.
EPOCHS, STEPS = 40, 150
OPTIONS = {"max_iterations": 500, "tolerance": 1e-7}
MIXING = 1e-6 * np.array([[1, 0.6, 0.3], [-0.5, 1, 0.7], [0.4, -0.8, 1]])


def crosstalk(unmixing):
    """The largest share of another source in any estimate, and which source each one is."""
    gains = np.abs(unmixing @ MIXING)
    assert sorted(gains.argmax(axis=1)) == [0, 1, 2]
    return np.sort(gains / gains.max(axis=1, keepdims=True))[:, -2].max(), gains.argmax(axis=1)


def test_gica_unmixes_sub_and_super_gaussian_sources_with_a_status_for_each_member():
    rng, shape = np.random.default_rng(0), (EPOCHS, STEPS)
    sources = [rng.laplace(size=shape), rng.uniform(-2, 2, shape), rng.uniform(-2, 2, shape)]
    y = np.stack(sources, axis=-1) @ MIXING.T
    found = jax.vmap(lambda y: ica.fit(y, 0, **OPTIONS))(np.stack([y, y * np.nan]))
    assert found.status.tolist() == [Status.CONVERGED, Status.NON_FINITE]
    error, which = crosstalk(np.asarray(found.params.unmixing[0]))
    exponents = np.asarray(found.params.exponent[0])[which.argsort()]
    assert error < 0.04
    assert_allclose(exponents[0], 1, atol=0.1)
    assert exponents[1:].min() > 6


def test_gtica_unmixes_gaussian_autoregressions_which_gica_cannot():
    rng = np.random.default_rng(1)
    coefficients = np.array([[1.2, -0.6], [0.2, -0.5], [0.6, 0.0]])
    sources = np.stack(
        [lfilter([1], [1, *-a], rng.normal(size=EPOCHS * STEPS)) for a in coefficients]
    )
    y = (sources.T / sources.std(axis=1) @ MIXING.T).reshape(EPOCHS, STEPS, 3)
    temporal, static = (ica.fit(jax.device_put(y), order, **OPTIONS).params for order in (2, 0))
    error, which = crosstalk(np.asarray(temporal.unmixing))
    assert error < 0.05
    assert_allclose(temporal.autoregression, coefficients[which], atol=0.05)
    gains = np.sort(np.abs(static.unmixing @ MIXING))
    assert np.max(gains[:, -2] / gains[:, -1]) > 0.3


def test_labels_must_match_the_epochs():
    pooled = ica.ICA(np.eye(3), np.ones(3), np.ones(3), np.zeros((3, 0)))
    with pytest.raises(ValueError, match=r"labels must have shape \(epochs,\)"):
        ica.fit_classes(pooled, np.ones((4, 9, 3)), np.zeros(3, int), 2)
