"""Simulation, posterior paths, forecasts, streaming and the stationary state."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxssm import lgssm
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

RNG = np.random.default_rng(2)
Y, INPUTS = RNG.standard_normal((2, 6, 2))
MASK = np.array([[1, 1], [0, 1], [0, 0], [1, 1], [1, 0], [1, 1]], bool)
KEYS = jax.random.split(jax.random.key(0), 20_000)
VARYING = dense.random_model(inputs=2, varying=6)


def assert_drawn_from(draws, mean, cov):
    """Within five standard errors, entry by entry."""
    draws, spread = np.reshape(draws, (len(draws), -1)), np.sqrt(np.abs(np.diag(cov)))
    error = 5 / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - mean) <= error * spread + 1e-6)
    assert np.all(np.abs(np.cov(draws.T) - cov) <= 1.42 * error * np.outer(spread, spread) + 1e-6)


@pytest.mark.parametrize(("model", "inputs"), [(VARYING, INPUTS), (dense.companion(), None)])
def test_draws_have_the_dense_gaussians_moments(model, inputs):
    states, y = jax.vmap(lambda key: lgssm.simulate(key, model, 6, inputs=inputs))(KEYS)
    both = np.hstack([states.reshape(len(KEYS), -1), y.reshape(len(KEYS), -1)])
    assert_drawn_from(both, *dense.joint(model, 6, inputs)[:2])
    paths = jax.vmap(lambda key: lgssm.sample_path(key, model, Y, MASK, inputs=inputs))(KEYS)
    expected = dense.posterior(model, Y, MASK, inputs)
    assert_drawn_from(paths, expected.means.ravel(), expected.cov)


def test_a_forecast_is_the_conditional_of_the_future():
    found = lgssm.forecast(VARYING, Y[:4], 2, MASK[:4], inputs=INPUTS)
    mean, cov, _ = dense.joint(VARYING, 6, INPUTS)
    seen = 18 + np.flatnonzero(MASK[:4])
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    mean, cov = mean + gain @ (Y[:4][MASK[:4]] - mean[seen]), cov - gain @ cov[seen]
    np.testing.assert_allclose(found.means.ravel(), mean[-4:])
    np.testing.assert_allclose(found.covs, [cov[-4:-2, -4:-2], cov[-2:, -2:]])
    np.testing.assert_allclose(found.state_means.ravel(), mean[12:18])
    np.testing.assert_allclose(found.state_covs[1], cov[15:18, 15:18])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_a_stream_ends_where_the_dense_gaussian_does(dtype, tolerance):
    model = jax.tree.map(dtype, dense.random_model(inputs=2))
    stream = lgssm.Stream.start(model)
    for row, seen, driven in zip(np.where(MASK, Y, np.nan), MASK, INPUTS, strict=True):
        stream = stream.update(model, row, seen, inputs=driven)
    expected = dense.posterior(model, Y, MASK, INPUTS)
    assert stream.mean.dtype == dtype
    np.testing.assert_allclose(stream.mean, expected.means[-1], atol=tolerance)
    np.testing.assert_allclose(stream.cov, expected.covs[-1], atol=tolerance)
    np.testing.assert_allclose(stream.log_likelihood, expected.log_likelihood, rtol=tolerance)


def test_the_stationary_state_solves_its_equations():
    model = dense.random_model(inputs=2)
    found = lgssm.stationary(model)
    lyapunov = scipy.linalg.solve_discrete_lyapunov(model.transition, model.transition_cov)
    np.testing.assert_allclose(found.initial_cov, lyapunov)
    stepped = model.transition @ found.initial_mean + model.transition_offset
    np.testing.assert_allclose(stepped, found.initial_mean)


@pytest.mark.slow
def test_predictions_work_under_jit_vmap_and_grad():
    def total(scale):
        base = dense.random_model()
        model = lgssm.stationary(base.replace(transition=scale * base.transition))
        stream = jax.lax.scan(lambda s, y: (s.update(model, y), None), lgssm.Stream.start(model), Y)
        parts = (
            lgssm.simulate(KEYS[0], model, 6)[1],
            lgssm.sample_path(KEYS[1], model, Y),
            lgssm.forecast(model, Y, 2).covs,
            stream[0].log_likelihood,
        )
        return sum(part.sum() for part in parts)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(1 + np.array([-1e-5, 0, 1e-5]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)
