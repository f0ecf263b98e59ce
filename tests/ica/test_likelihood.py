import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import digamma, gamma
from scipy.stats import gennorm, norm

from jaxssm import ica
from jaxssm.ica._density import power

pytestmark = pytest.mark.usefixtures("quick_compile")

rng = np.random.default_rng(0)
Y, UNMIXING = rng.normal(size=(50, 3)), rng.normal(size=(3, 3))
SCALE, EXPONENT = np.array([0.5, 1, 2]), np.array([0.8, 2, 4])
MODEL = ica.ICA(UNMIXING, SCALE, EXPONENT, rng.normal(size=(3, 2)) / 3)


def test_likelihood_equals_scipys():
    expected = 48 * np.log(abs(np.linalg.det(UNMIXING)))
    for h, sd, alpha, a in zip(UNMIXING @ Y.T, SCALE, EXPONENT, MODEL.autoregression, strict=True):
        errors, density = (
            lfilter([1, *-a], 1, h)[2:],
            gennorm(alpha, scale=sd / gennorm(alpha).std()),
        )
        assert_allclose(ica.log_density(errors, sd, alpha), density.logpdf(errors), rtol=1e-10)
        expected += density.logpdf(errors).sum()
    both = jax.vmap(ica.log_likelihood, (None, 0))(MODEL, np.stack([Y, 2 * Y]))
    assert_allclose(both[0], expected, rtol=1e-12)


def test_gradient_equals_the_formula_of_section_4_2():
    steps, alpha, h = len(Y), EXPONENT, Y @ UNMIXING.T
    powers = np.abs(h) ** alpha
    total = powers.sum(axis=0)
    g = (gamma(3 / alpha) / gamma(1 / alpha)) ** (alpha / 2)
    best_scale = (g * alpha * total / steps) ** (1 / alpha)
    b = np.sign(h) * np.abs(h) ** (alpha - 1) / total
    by_exponent = (steps / alpha) * (
        1
        + (digamma(1 / alpha) + np.log(alpha * total / steps)) / alpha
        - (powers * np.log(np.abs(h))).sum(axis=0) / total
    )
    model = ica.ICA(UNMIXING, best_scale, alpha, np.zeros((3, 0)))
    gradient = jax.jit(jax.grad(ica.log_likelihood))(model, Y)
    assert_allclose(gradient.scale, 0, atol=1e-10)
    assert_allclose(gradient.unmixing, steps * (np.linalg.inv(UNMIXING).T - b.T @ Y), rtol=1e-9)
    assert_allclose(gradient.exponent, by_exponent, rtol=1e-9)


def test_float32_and_a_finite_gradient_at_the_cusp():
    model = jax.tree.map(np.float32, MODEL)
    value, gradient = jax.jit(jax.value_and_grad(ica.log_likelihood))(model, np.zeros((5, 3), "f"))
    assert value.dtype == jnp.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_fast_logarithm_keeps_double_precision():
    e = np.geomspace(1e-8, 1e15, 200)
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda e: power(e**2, 1.3, 0.02))))(e)
    squares = e**2 + 0.02**2
    assert_allclose(found, [squares**0.65, 1.3 * e * squares**-0.35], rtol=1e-10)


def test_a_transposed_signal_is_named():
    with pytest.raises(ValueError, match="transpose it"):
        ica.log_likelihood(MODEL, Y.T)


def test_a_mixture_scores_each_regime_and_has_a_gradient():
    regimes = jax.tree.map(lambda leaf: np.stack([leaf, 1.1 * leaf])[None], MODEL)
    mixture = ica.Mixture(regimes, np.log([[0.25, 0.75]]))

    def second(mixture):
        return ica.regime_log_likelihoods(mixture, Y[None])[0, 0, 1]

    value, gradient = jax.jit(jax.value_and_grad(second))(mixture)
    alone = ica.log_likelihood(jax.tree.map(lambda leaf: 1.1 * leaf, MODEL), Y)
    assert_allclose(value, alone + np.log(0.75), rtol=1e-3)
    assert_allclose(gradient.log_weights, [[0, 1]])
    assert not gradient.regimes.unmixing[0, 0].any()


def test_a_floor_averages_the_gaussian_likelihood_over_noise_in_the_past():
    rng = np.random.default_rng(0)
    unmixing, scale, taps = rng.normal(size=(2, 2)), np.array([0.7, 2]), rng.normal(size=(2, 2))
    y, floor = rng.normal(size=(12, 2)), 0.4
    past = (y + floor**0.5 * rng.normal(size=(40_000, 12, 2))) @ unmixing.T
    errors = y[2:] @ unmixing.T - taps[:, 0] * past[:, 1:-1] - taps[:, 1] * past[:, :-2]
    expected = norm(scale=scale).logpdf(errors).sum(axis=(1, 2)).mean()
    expected += 10 * np.linalg.slogdet(unmixing)[1]
    model = ica.ICA(unmixing, scale, np.full(2, 2.0), taps, np.array(floor))
    assert ica.log_likelihood(model, y) == pytest.approx(expected, rel=0.003)


def test_gtica_without_dynamics_is_gica():
    y, static = np.random.default_rng(0).normal(size=(12, 2)), (np.eye(2) + 0.3, *np.ones((2, 2)))
    temporal = ica.log_likelihood(ica.ICA(*static, np.zeros((2, 2)), np.array(3.0)), y)
    assert temporal == pytest.approx(ica.log_likelihood(ica.ICA(*static, np.zeros((2, 0))), y[2:]))
