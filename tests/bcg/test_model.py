import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxssm import Status, bcg

pytestmark = pytest.mark.usefixtures("quick_compile")

BEATS = jnp.array([0.3, 1.1, 2.05, 2.8, 3.7, jnp.inf])
SFREQ, STEPS = 32.0, 128
KEY = jax.random.key(0)


def process(clock="phase"):
    width = 0.6 if clock == "phase" else 0.1
    return bcg.WaveformProcess(
        1.0, width, 8.0, jnp.array([0.3, 0.1]), jnp.array([1.0, 0.15]), 0.1, clock
    )


@pytest.mark.parametrize("shape", [4.0, 4000.0])
def test_prior_is_scipys_inverse_gaussian(shape):
    law = stats.invgauss(0.85 / shape, scale=shape)
    expected = law.logsf(0.3) - np.log(0.85) + law.logpdf(np.diff(BEATS[:5])).sum() + law.logsf(0.9)

    def log_prob(mean):
        return bcg.Renewal(mean, shape).log_prob(BEATS, 4.6)

    means = 0.85 + jnp.array([-1e-6, 0, 1e-6])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(means)
    assert values[1] == pytest.approx(expected)
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-5)


def test_prior_draws_are_stationary_and_give_their_parameters_back():
    prior = bcg.Renewal(0.8, 8.0)
    draw = jax.jit(jax.vmap(lambda key: prior.sample(key, 200.0, 8)))
    times = np.asarray(draw(jax.random.split(KEY, 5000)))
    intervals = np.diff(times).ravel()
    assert stats.kstest(intervals, stats.invgauss(0.1, scale=8.0).cdf).pvalue > 0.01
    assert (times < 0.4).sum(axis=1).mean() == pytest.approx(0.5, abs=0.02)
    found = jax.jit(bcg.Renewal.fit)(intervals)
    np.testing.assert_allclose([found.mean, found.shape], [0.8, 8.0], rtol=0.03)


def written_out(clock):
    """The covariance, from the equations."""
    t, beats = np.arange(STEPS) / SFREQ, np.array([-0.5, *BEATS[:5], 4.6])
    if clock == "phase":
        phase = np.pi * np.interp(t, beats, np.arange(7))
        cycle = np.exp(-2 * np.sin(phase[:, None] - phase) ** 2 / 0.6**2)
    else:
        elapsed = t - beats[np.searchsorted(beats, t) - 1]
        cycle = np.exp(-((elapsed[:, None] - elapsed) ** 2) / 0.02)
    bell = np.exp(-((t[:, None] - t)[..., None] ** 2) / 2 / np.array([8, 1, 0.15]) ** 2)
    return cycle * bell[..., 0] + bell[..., 1:] @ [0.09, 0.01] + 0.01 * np.eye(STEPS)


@pytest.mark.parametrize("clock", ["phase", "elapsed"])
def test_both_likelihoods_and_the_filled_gap_match_a_dense_gaussian(clock):
    model, cov = process(clock), written_out(clock)
    y = np.array(model.sample(KEY, STEPS, SFREQ, BEATS))
    assert stats.kstest(np.linalg.solve(np.linalg.cholesky(cov), y), "norm").pvalue > 0.01
    seen = np.arange(STEPS) // 20 != 3
    y[~seen] = np.nan
    expected = stats.multivariate_normal(cov=cov[seen][:, seen]).logpdf(y[seen])
    assert model.log_likelihood(y, SFREQ, BEATS, seen) == pytest.approx(expected)
    fast = bcg.FourierLikelihood.of(model, y, SFREQ, seen)
    assert fast(BEATS) == pytest.approx(expected, abs=1e-3)
    (mean,), (variance,) = jax.jit(jax.vmap(lambda y: model.fill(y, SFREQ, BEATS, seen)))(y[None])
    gain = np.linalg.solve(cov[seen][:, seen], cov[seen])
    np.testing.assert_allclose(mean, y[seen] @ gain, atol=1e-8)
    np.testing.assert_allclose(variance, np.diag(cov - cov[:, seen] @ gain), atol=1e-8)


def test_gradients_of_both_likelihoods_match_finite_differences():
    y = process().sample(KEY, STEPS, SFREQ, BEATS)
    fast = bcg.FourierLikelihood.of(process(), y, SFREQ)

    def both(step):
        model = dataclasses.replace(process(), width=0.6 + step)
        beats = BEATS.at[2].add(step)
        quick = eqx.tree_at(lambda f: f.process, fast, model)
        values = jnp.stack([model.log_likelihood(y, SFREQ, beats), quick(beats)])
        return values.sum(), values

    run = jax.jit(jax.vmap(jax.grad(both, has_aux=True)))
    slopes, values = run(jnp.array([-1e-6, 0, 1e-6]))
    np.testing.assert_allclose((values[2] - values[0]) / 2e-6, slopes[1] / 2, rtol=1e-3)


@pytest.mark.slow
def test_fit_recovers_the_hyperparameters():
    y = process().sample(KEY, STEPS, SFREQ, BEATS)
    start = dataclasses.replace(process(), width=1.0, noise_sd=0.4)
    fits = jax.jit(jax.vmap(lambda y: start.fit(y, SFREQ, BEATS)))(y[None])
    fit = jax.tree.map(lambda x: x[0], fits)
    assert Status(int(fit.status)) == Status.CONVERGED
    assert fit.objective > process().log_likelihood(y, SFREQ, BEATS)
    np.testing.assert_allclose([fit.params.width, fit.params.noise_sd], [0.6, 0.1], rtol=0.25)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="mask="):
        process().log_likelihood(np.full(STEPS, np.nan), SFREQ, BEATS)
    with pytest.raises(ValueError, match="ascending"):
        process().log_likelihood(np.zeros(STEPS), SFREQ, BEATS[::-1])
    with pytest.raises(ValueError, match="clock"):
        process("wall")
