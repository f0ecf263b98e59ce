"""Models that see a state exactly, or drive only some, against a smoother in 80 digits."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxssm import lgssm
from jaxssm.numerics import _backend
from tests.lgssm import dense, exact

pytestmark = pytest.mark.usefixtures("quick_compile")

AR, MA = np.array([1.2, -0.6, 0]), np.poly([0.7, 0.5])
Y = lfilter(MA, [1, *-AR], np.random.default_rng(0).standard_normal((100, 1)), axis=0)


def arma(form):
    transition = np.eye(3, k=1) + np.outer(AR, [1, 0, 0])
    parts = transition, np.outer(MA, MA), np.eye(1, 3)
    if form == "lags":
        parts = transition.T, np.diag([1.0, 0, 0]), MA[None]
    return lgssm.LGSSM(np.zeros(3), 100 * np.eye(3), *parts, np.zeros((1, 1)))


def assert_near(found, expected, tolerance):
    for name, wanted in vars(expected).items():
        assert np.abs(getattr(found, name) - wanted).max() < tolerance * np.abs(wanted).max(), name


def test_the_reference_equals_a_dense_gaussian():
    model, y = dense.companion(), np.random.default_rng(0).standard_normal((8, 2))
    assert_near(dense.posterior(model, y), exact.smooth(model, y), 1e-9)


@pytest.mark.parametrize("method", ["auto", "scan", "sqrt", "parallel"])
def test_an_arma_process_is_smoothed_to_nine_digits(method):
    for model in map(arma, ("lags", "innovations")):
        found = lgssm.smooth(model, Y, None, method)
        assert found.method == ("parallel" if method == "parallel" else "two-filter")
        assert_near(found, exact.smooth(model, Y), 1e-9)


@pytest.mark.parametrize("method", ["auto", "sqrt"])
def test_in_float32_without_x64(method):
    for form in ("lags", "innovations"):
        single = jax.tree.map(np.float32, (arma(form), Y))
        with jax.enable_x64(False):
            found = jax.jit(lgssm.smooth, static_argnums=3)(*single, None, method)
        assert found.method.endswith(" in float64") and found.covs.dtype == np.float32
        assert_near(found, exact.smooth(*single), 1e-5)


@pytest.mark.slow
def test_two_filters_with_gaps_inputs_fluctuations_padding_and_chunks(monkeypatch):
    monkeypatch.setattr(lgssm._sequential, "_STORED_ENTRIES", 0)
    rng = np.random.default_rng(0)
    (y, inputs), mask = rng.standard_normal((2, 27, 2)), rng.random((27, 2)) < 0.7
    model = dense.random_model(inputs=2, fluctuations=True)
    model = model.replace(transition_cov=np.outer(MA, MA), emission_cov=np.diag([1e-10, 1]))
    found = lgssm.expected_statistics(model, y, mask, inputs=inputs, length=22)
    assert found.method == "two-filter"
    dense.assert_matches(found, dense.posterior(model, y[:22], mask[:22], inputs), 1e-6)


@pytest.mark.slow
def test_two_filters_under_vmap_and_grad():
    def score(scale, smooth):
        model = arma("lags")
        found = smooth(model.replace(emission=model.emission + scale * np.eye(1, 3, 1)), Y)
        return found.covs[0].sum() + found.means[0].sum()

    scales = np.array([0, 0.1])
    found = jax.jit(jax.vmap(jax.grad(lambda scale: score(scale, lgssm.smooth))))(scales)
    steps = [score(x + 1e-6, exact.smooth) - score(x - 1e-6, exact.smooth) for x in scales]
    np.testing.assert_allclose(found, np.divide(steps, 2e-6), rtol=1e-6)


def test_paths_of_an_arma_process_have_the_smoothed_moments():
    model, keys = (
        arma("lags").replace(initial_mean=np.ones(3)),
        jax.random.split(jax.random.key(0), 4000),
    )
    shifted = model.replace(emission_offset=np.ones(1))
    paths = jax.vmap(lambda key: lgssm.sample_path(key, shifted, Y + 1))(keys)[:, :10]
    expected = exact.smooth(model, Y)
    spreads = np.sqrt(np.diagonal(expected.covs[:10], axis1=1, axis2=2))
    assert np.all(np.abs(paths.mean(axis=0) - expected.means[:10]) < 0.07 * spreads)
    np.testing.assert_allclose(paths.std(axis=0), spreads, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_accelerator_smooths_and_differentiates_an_arma_process(monkeypatch, dtype):
    data = jax.tree.map(dtype, (arma("lags"), Y[:24]))
    expected = jax.grad(lgssm.log_likelihood)(*data, None, "scan").emission
    monkeypatch.setattr(_backend, "_platform", lambda: "gpu")
    found = lgssm.smooth(*data)
    assert found.method.startswith("parallel")
    assert_near(found, exact.smooth(*data), 1e-3)
    np.testing.assert_allclose(jax.grad(lgssm.log_likelihood)(*data).emission, expected, rtol=1e-5)


def test_the_associative_scan_follows_an_unstable_state_without_noise():
    model = dense.rotations(1.5, [0.3], 2).replace(transition_cov=np.zeros((2, 2)))
    y = np.random.default_rng(0).standard_normal((128, 2))
    found, expected = (lgssm.filter(model, y, None, method) for method in ("parallel", "sqrt"))
    dense.assert_matches(found, expected)


def test_the_associative_scan_raises_if_it_has_lost_its_digits(monkeypatch):
    monkeypatch.setattr(_backend, "_platform", lambda: "gpu")
    model = dense.rotations(1.0, [0.01], 1, 1e-12)
    model = model.replace(initial_cov=1e12 * np.eye(2), transition_cov=1e-12 * np.eye(2))
    with pytest.raises(FloatingPointError, match="method='scan' or 'sqrt'"):
        lgssm.log_likelihood(model, Y[:8])
    assert np.isfinite(lgssm.log_likelihood(model, Y[:8], method="sqrt"))
