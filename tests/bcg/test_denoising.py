import jax
import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

from jaxssm import bcg

pytestmark = pytest.mark.usefixtures("quick_compile")

PHASE = np.arange(600) * 0.27
CLEAN = np.tanh(3 * np.sin(PHASE)) + 0.5 * np.cos(2 * PHASE)
NOISY = CLEAN + 0.2 * np.random.default_rng(0).normal(size=600)


def left(estimate, clean=CLEAN):
    """The share of the noise's power that remains."""
    return np.mean((estimate - clean) ** 2) / 0.2**2


def test_lpnr_is_the_algorithm_written_out():
    y, taper = NOISY[:150], np.hanning(10)[1:-1]
    vectors, total, weight = sliding_window_view(y, 8), np.zeros(150), np.zeros(150)
    for start, vector in enumerate(vectors):
        near = vectors[np.sqrt(np.mean((vectors - vector) ** 2, axis=1)) <= 0.7]
        center = near.mean(axis=0)
        axes = np.linalg.svd(near - center)[2][:2]
        total[start : start + 8] += taper * (center + (vector - center) @ axes.T @ axes)
        weight[start : start + 8] += taper
    np.testing.assert_allclose(bcg.lpnr(y, 8, 2, 0.7, neighbors=1), total / weight, atol=1e-9)


def test_lpnr_denoises_in_any_unit_and_has_the_right_gradient():
    def run(scale, step):
        y = scale * (NOISY + step * CLEAN)
        clean = bcg.lpnr(y, 12, 1, 0.35 * scale, horizon=100, hop=2) / scale
        return (clean**2).sum(), clean

    both = jax.jit(jax.vmap(jax.value_and_grad(run, argnums=1, has_aux=True)))
    (power, clean), slope = both(np.array([1, 1e-9, 1]), np.array([0, 0, 1e-7]))
    assert left(clean[0]) < 0.4
    np.testing.assert_allclose(clean[1], clean[0], atol=1e-8)
    assert slope[0] == pytest.approx(float(power[2] - power[0]) / 1e-7, rel=1e-4)


def test_the_online_form_reuses_its_models_however_the_stream_is_cut():
    start = bcg.OnlineLPNR.start(NOISY[:300], 12, 1, 0.35)
    state, whole = start.update(NOISY[300:])
    assert left(whole[11:], CLEAN[300:-11]) < 0.4
    assert 5 < state.fitted < 60

    def in_two(y):
        return jax.lax.scan(lambda state, part: state.update(part), start, y.reshape(2, -1))[1]

    np.testing.assert_allclose(jax.jit(jax.vmap(in_two))(NOISY[None, 300:]).ravel(), whole)


def test_the_mixture_denoises_and_has_a_mixture_of_gaussians_density():
    fit_each = jax.jit(jax.vmap(lambda y: bcg.fit_ppca_mixture(jax.random.key(0), y, 12, 1, 12)))
    fit = jax.tree.map(lambda x: x[0], fit_each(NOISY[None]))
    model = fit.params
    assert left(model.denoise(NOISY)) < 0.3
    assert np.exp(model.log_noise).mean() == pytest.approx(0.04, rel=0.2)
    terms = [
        weight + stats.multivariate_normal(mean, w @ w.T + np.exp(noise) * np.eye(12)).logpdf(v)
        for v in [sliding_window_view(NOISY, 12)]
        for weight, mean, w, noise in zip(*map(np.asarray, jax.tree.leaves(model)), strict=True)
    ]
    assert float(fit.objective) == pytest.approx(special.logsumexp(terms, axis=0).mean())
    run = jax.jit(jax.vmap(jax.value_and_grad(lambda scale: model.log_prob(scale * NOISY).mean())))
    values, slopes = run(np.array([1, 1 + 1e-7]))
    assert values[0] == pytest.approx(fit.objective)
    assert slopes[0] == pytest.approx(float(values[1] - values[0]) / 1e-7, rel=1e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="rank must be"):
        bcg.lpnr(NOISY, 4, 4, 1.0)
    with pytest.raises(ValueError, match="NaN"):
        bcg.lpnr(NOISY * np.nan, 4, 1, 1.0)
