import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, Predictive

from jaxssm import Status, lgssm
from tests.lgssm import dense


@pytest.mark.slow
def test_ten_states_are_pruned_to_the_true_number():
    for angles in ([0.4], [0.3, 1.1], [0.2, 0.7, 1.9]):
        truth = dense.rotations(0.95, angles, 8)
        found = lgssm.fit_bayesian(1e-6 * dense.draw(truth, 500), 10)
        assert found.status == Status.CONVERGED
        assert found.params.active.sum() == 2 * len(angles)
        model = found.params.to_lgssm()
        np.testing.assert_allclose(np.diag(model.emission_cov).mean(), 0.3e-12, rtol=0.1)


@pytest.mark.slow
def test_the_bound_equals_a_monte_carlo_estimate():
    y, rng, draws = (
        dense.draw(dense.rotations(0.9, [0.5], 2), 12),
        np.random.default_rng(0),
        100_000,
    )
    y /= np.sqrt(np.mean(y**2, axis=0))
    found = lgssm.fit_bayesian(y, 2, max_iterations=4)
    states = dense.posterior(found.params.to_lgssm(fluctuations=True), y)
    path = scipy.stats.multivariate_normal(states.means.ravel(), states.cov)
    h = path.rvs(draws, rng).reshape(draws, 12, 2)
    normal, gamma = scipy.stats.norm.logpdf, scipy.stats.gamma
    total = path.entropy() + normal(h[:, 0], 0, 10**0.5).sum(axis=1)
    sides = zip(found.params._weights, (h[:, :-1], h), (h[:, 1:], y[None]), (1, 1e-3), strict=True)
    for (mean, noise, ard, moment), ins, outs, prior in sides:
        shape = prior + ins.shape[1] / 2
        q = gamma(shape, scale=1 / (shape * noise))
        precision = q.rvs((draws, 2), rng)
        row = scipy.stats.multivariate_normal(cov=np.linalg.inv(moment + np.diag(ard)))
        sd, white = precision[..., None] ** -0.5, row.rvs((draws, 2), rng)
        weights = mean + sd * white
        total += normal(outs, ins @ weights.mT, sd.mT).sum(axis=(1, 2))
        total += normal(weights, 0, sd / np.sqrt(ard)).sum(axis=(1, 2))
        total -= (row.logpdf(white) + np.log(precision)).sum(axis=1)
        total += (gamma.logpdf(precision, prior, scale=1 / prior) - q.logpdf(precision)).sum(axis=1)
    error = total.std() / np.sqrt(draws)
    assert error < 0.02 and abs(total.mean() - found.objective) < 4 * error


def oscillator(y, mask=None):
    angle = numpyro.sample("angle", dist.Uniform(0.2, 0.9))
    noise = numpyro.sample("noise", dist.LogNormal(-1, 1))
    cos, sin = jax.numpy.cos(angle), jax.numpy.sin(angle)
    model = dense.rotations(0.95, [0], 1).replace(
        transition=0.95 * jax.numpy.array([[cos, -sin], [sin, cos]]),
        emission=np.eye(1, 2),
        emission_cov=noise * np.eye(1),
    )
    numpyro.sample("y", lgssm.Marginal(model, 300, mask), obs=y)


@pytest.mark.slow
def test_nuts_recovers_an_oscillators_frequency():
    truth = dense.rotations(0.95, [0.5], 1).replace(emission=np.eye(1, 2))
    mask = np.arange(300) % 20 > 0
    y = np.where(mask[:, None], dense.draw(truth, 300), np.nan)
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    sampler = MCMC(NUTS(oscillator), num_warmup=150, num_samples=400, **options)
    sampler.run(jax.random.key(0), y, mask)
    angles = sampler.get_samples(group_by_chain=True)["angle"]
    assert split_gelman_rubin(angles) < 1.01
    assert abs(angles.mean() - 0.5) < 3 * angles.std() < 0.1
    assert Predictive(oscillator, num_samples=3)(jax.random.key(0), None)["y"].shape == (3, 300, 1)


@pytest.mark.slow
def test_the_distribution_takes_plates_and_passes_through_jit():
    model = dense.random_model()
    batch = lgssm.Marginal(model, 5, method="scan").expand([3])
    y = batch.sample(jax.random.key(0))
    expected = [dense.posterior(model, np.asarray(each)).log_likelihood for each in y]
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(y))(batch), expected)
    assert len(set(expected)) == 3
