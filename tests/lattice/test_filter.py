import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal
from statsmodels.tsa.stattools import pacf_burg

from jaxssm import lattice

pytestmark = pytest.mark.usefixtures("quick_compile")

SAMPLES = 64


def segments(poles, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2000, 200 + SAMPLES))
    return signal.lfilter([1], poles, noise)[:, 200:]


def test_coefficients_match_statsmodels():
    x = segments([1, -1.2, 0.7])
    expected = [-pacf_burg(row, 3, demean=False)[0][1:] for row in x[:20]]
    np.testing.assert_allclose(lattice.reflections(x).coefficients[:20], expected, atol=1e-10)


def test_error_bars_match_the_scatter_about_the_truth():
    found = lattice.reflections(segments([1, -0.75, 0.5])).fisher()
    errors = (found.means - np.arctanh([[-0.5, 0.5, 0]])) / np.sqrt(found.variances)
    # A stage takes its residual for white, which holds from the true order on.
    np.testing.assert_allclose(errors.std(axis=0)[1:], 1, atol=0.07)
    np.testing.assert_allclose(errors.mean(axis=0), 0, atol=0.25)


@pytest.mark.parametrize("pole", [0, 0.4, 0.9])
def test_odds_match_quadrature(pole):
    x = segments([1, -pole])[0]
    forward, backward = x[1:], x[:-1]

    def likelihood(r):  # with the noise integrated out, relative to r = 0
        energy = np.sum((forward + r * backward) ** 2 + (backward + r * forward) ** 2)
        return (energy / np.sum(forward**2 + backward**2)) ** (-len(forward) / 2)

    expected = np.log(integrate.quad(likelihood, -1, 1)[0] / 2)
    assert lattice.reflections(x, 1).log_odds == pytest.approx(expected, abs=0.03)


def test_white_noise_is_told_from_a_rhythm():
    assert np.mean(lattice.reflections(segments([1])).probability > 0.5) < 0.02
    assert np.mean(lattice.reflections(segments([1, -1.2, 0.7])).probability > 0.99) > 0.99


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_do_not_matter_even_in_float32(unit):
    x = segments([1, -1.2, 0.7])
    found = lattice.reflections((unit * x).astype(np.float32))
    assert found.coefficients.dtype == found.log_odds.dtype == np.float32
    np.testing.assert_allclose(found.coefficients, lattice.reflections(x).coefficients, atol=1e-4)


def test_degenerate_segments_stay_finite_under_jit_vmap_and_grad():
    def total(x):
        found = lattice.reflections(x).fisher()
        return found.means.sum() + found.log_weight, found.observed

    x = np.stack([np.zeros(SAMPLES), np.full(SAMPLES, np.nan), np.ones(SAMPLES)] * 2)
    x[3:] = np.sin(np.arange(SAMPLES)), (-1.0) ** np.arange(SAMPLES), segments([1, -0.5])[0]
    run = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))
    (values, observed), gradients = run(x)
    assert observed.tolist() == [False, False, True, True, True, True]
    assert jnp.isfinite(values).all()
    assert jnp.isfinite(gradients).all()
    step = 1e-6 * np.random.default_rng(0).normal(size=x.shape)
    difference = (run(x + step)[0][0] - run(x - step)[0][0])[-1] / 2
    assert difference == pytest.approx(float(gradients[-1] @ step[-1]), rel=1e-5)


def test_short_segments_are_refused():
    with pytest.raises(ValueError, match="at least 5 samples"):
        lattice.reflections(np.ones((10, 4)))
