"""Against the exact engine, a grid in one dimension, a dense Laplace approximation, and dynamax."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy import stats
from numpy.testing import assert_allclose

from jaxssm import Status, nonlinear
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

RNG = np.random.default_rng(0)
Y, INPUTS = RNG.standard_normal((2, 12, 2))
ONE = np.eye(1)


def swing(h):
    return h + 0.3 * jnp.stack([h[1], -jnp.sin(h[0])])


def gaussian(y, mean):
    return stats.norm.logpdf(y, mean, 0.5)


def student(y, mean):
    return stats.t.logpdf(y, 3, mean, 0.5)


def poisson(y, h):
    return stats.poisson.logpmf(y, 10 * jnp.exp(h))


def bernoulli(y, h):
    return jax.nn.log_sigmoid((2 * y - 1) * h)


PENDULUM = nonlinear.Model(np.array([1.0, 0]), 0.1 * np.eye(2), swing, 0.05 * np.eye(2), gaussian)


def test_a_linear_gaussian_model_with_inputs_and_gaps_is_exact():
    linear = dense.random_model(inputs=2).replace(emission_cov=0.25 * np.eye(2))
    mask = RNG.random(Y.shape) < 0.7
    model = nonlinear.Model(
        linear.initial_mean,
        linear.initial_cov,
        lambda h, u: linear.transition @ h + linear.transition_offset + linear.transition_input @ u,
        linear.transition_cov,
        gaussian,
        lambda h, u: linear.emission @ h + linear.emission_offset + linear.emission_input @ u,
    )
    given, exact = (
        (model, np.where(mask, Y, np.nan), mask),
        dense.posterior(linear, Y, mask, INPUTS),
    )
    smoothed, filtered = (f(*given, inputs=INPUTS) for f in (nonlinear.smooth, nonlinear.filter))
    assert smoothed.status == Status.CONVERGED and smoothed.iterations == 2
    for name in ("means", "covs", "cross_covs", "log_likelihood"):
        assert_allclose(getattr(smoothed, name), getattr(exact, name), atol=1e-8)
    so_far = dense.posterior(linear, Y[:7], mask[:7], INPUTS)
    assert_allclose(filtered.means[6], so_far.means[-1], atol=1e-8)
    assert_allclose(filtered.covs[6], so_far.covs[-1], atol=1e-8)
    assert_allclose(filtered.log_likelihood, exact.log_likelihood)


def on_a_grid(model, y):
    """The exact filtered and smoothed means and deviations, and log p(y)."""
    h = np.linspace(-4, 4, 801)
    ahead = np.asarray(model.transition(h))
    moves = stats.norm.pdf(h, ahead[:, None], model.transition_cov.item() ** 0.5) * 0.01
    seen = np.exp(np.asarray(model.log_density(y[:, None], h[:, None])).sum(axis=2))
    belief, filtered, total = stats.norm.pdf(h, 0, model.initial_cov.item() ** 0.5) * 0.01, [], 0
    for row in seen:
        total += np.log(belief @ row)
        filtered.append(belief * row / (belief @ row))
        belief = filtered[-1] @ moves
    later, smoothed = np.ones_like(h), []
    for row, own in zip(seen[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, own * later / (own @ later))
        later = moves @ (row * later) / (own @ later) / row.max()
    both = np.array([filtered, smoothed])
    return both @ h, np.sqrt(both @ h**2 - (both @ h) ** 2), total


@pytest.mark.parametrize("density", [poisson, bernoulli, student], ids=lambda f: f.__name__)
def test_it_is_near_a_grid_filter_and_smoother(density):
    rng, h = np.random.default_rng(1), np.zeros((60, 1))
    model = nonlinear.Model(
        np.zeros(1), 0.3 * ONE, lambda h: 0.7 * h + 0.25 * jnp.sin(h), 0.04 * ONE, density
    )
    for t in range(1, len(h)):
        h[t] = model.transition(h[t - 1]) + 0.2 * rng.standard_normal()
    y = {
        poisson: rng.poisson(10 * np.exp(h)),
        bernoulli: (rng.logistic(size=(60, 5)) < h).astype(int),
        student: h + 0.5 * rng.standard_t(3, (60, 3)) + 30 * (np.arange(60) == 20)[:, None],
    }[density]
    means, spreads, total = on_a_grid(model, y)
    for n, found in enumerate([nonlinear.filter(model, y), nonlinear.smooth(model, y)]):
        assert np.sqrt(np.mean(((found.means[:, 0] - means[n]) / spreads[n]) ** 2)) < 0.2
        assert np.mean(np.abs(np.sqrt(found.covs[:, 0, 0]) / spreads[n] - 1)) < 0.06
        assert abs(found.log_likelihood - total) < 0.015 * len(y)


def test_the_path_is_the_mode_that_scipy_finds_despite_outliers():
    model = dataclasses.replace(
        PENDULUM, log_density=student, emission=lambda h: h[:1] + h[1:] ** 2
    )
    y = np.sin(Y[:, :1]) + 8 * (np.arange(12) == 5)[:, None]

    @jax.jit
    @jax.value_and_grad
    def energy(flat):
        h = flat.reshape(12, 2)
        total = stats.norm.logpdf(h[0], model.initial_mean, 0.1**0.5).sum()
        total += stats.norm.logpdf(h[1:], jax.vmap(swing)(h[:-1]), 0.05**0.5).sum()
        return -total - student(y, jax.vmap(model.emission)(h)).sum()

    found = nonlinear.smooth(model, y)
    best = scipy.optimize.minimize(energy, found.means.ravel() + 0.05, jac=True, tol=1e-9)
    assert found.status == Status.CONVERGED
    assert_allclose(found.means.ravel(), best.x, atol=1e-4)


def test_a_large_count_under_a_wide_prior_does_not_overshoot():
    model = nonlinear.Model(np.zeros(1), 100 * ONE, lambda h: h, ONE, poisson)
    y = np.array([[5000], [5000]])
    assert_allclose(nonlinear.filter(model, y, iterations=12).means, np.log(500), atol=0.01)
    assert_allclose(nonlinear.smooth(model, y).means, np.log(500), atol=0.01)


@pytest.mark.slow
def test_one_iteration_is_the_extended_kalman_filter_of_dynamax():
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")
    model = dataclasses.replace(PENDULUM, emission=jnp.sin)
    given = model.initial_mean, model.initial_cov, swing, model.transition_cov, jnp.sin
    y = 0.7 * np.sin(Y)
    theirs = peer.extended_kalman_smoother(
        peer.ParamsNLGSSM(*given, 0.25 * np.eye(2)), jnp.array(y)
    )
    ours = nonlinear.filter(model, y, iterations=1)
    assert_allclose(ours.means, theirs.filtered_means, atol=1e-6)
    assert_allclose(ours.covs, theirs.filtered_covariances, atol=1e-6)
    assert_allclose(ours.log_likelihood, theirs.marginal_loglik.sum(), atol=1e-5)
    spreads = np.sqrt(np.diagonal(theirs.smoothed_covariances, axis1=1, axis2=2))
    assert np.all(np.abs(nonlinear.smooth(model, y).means - theirs.smoothed_means) < spreads / 2)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_so_and_has_no_derivative():
    def score(pull, limit):
        model = dataclasses.replace(PENDULUM, transition=lambda h: swing(pull * h))
        return nonlinear.log_likelihood(model, Y, max_iterations=limit)

    assert nonlinear.smooth(PENDULUM, Y, max_iterations=1).status == Status.ITERATION_LIMIT
    with pytest.raises(FloatingPointError, match="Raise max_iterations"):
        nonlinear.log_likelihood(PENDULUM, Y, max_iterations=1)
    with pytest.raises(ValueError, match="derivative only at an optimum"):
        jax.grad(score)(1.0, 1)
    assert np.isnan(jax.jit(jax.value_and_grad(score), static_argnums=1)(1.0, 1)).all()


@pytest.mark.parametrize(
    ("changes", "mask", "error", "message"),
    [
        ({"transition": np.eye(2)}, None, TypeError, "transition must be a function"),
        ({"transition": jnp.sum}, None, ValueError, r"must give a state of shape \(2,\)"),
        ({"transition_cov": np.diag([1.0, 0])}, None, ValueError, "positive definite"),
        ({"initial_cov": ONE}, None, ValueError, "initial_cov must have shape"),
        ({"log_density": jnp.dot}, Y > 0, ValueError, "mask whole steps"),
        ({"log_density": lambda y, h: jnp.log(y)}, None, FloatingPointError, "not finite"),
    ],
)
def test_bad_models_are_named(changes, mask, error, message):
    with pytest.raises(error, match=message):
        nonlinear.filter(dataclasses.replace(PENDULUM, **changes), Y, mask)


@pytest.mark.slow
def test_the_slope_where_an_outlier_outweighs_the_prediction():
    """Its density curves upwards by more than the past pins the state, and the future holds it."""
    y = np.zeros((6, 1))
    y[0] = 3

    def score(rate):
        def density(y, h):
            return stats.t.logpdf(y, 4, h, 0.5)

        model = nonlinear.Model(np.zeros(1), 100 * ONE, lambda h: rate * h, 0.1 * ONE, density)
        return nonlinear.log_likelihood(model, y, start=0 * y, tolerance=1e-14)

    both = jax.jit(jax.value_and_grad(score))
    assert_allclose(both(0.9)[1], (both(0.9001)[0] - both(0.8999)[0]) / 2e-4, rtol=1e-4)
