import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

from jaxssm import dcm
from jaxssm.dcm import _ascent, _linear
from jaxssm.numerics import Status, from_log_cholesky
from tests.dcm.common import CAPACITY, groups

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def problem():
    studies = groups().studies
    return dcm.Population(studies[0].prior(), CAPACITY), dcm.stack([s.subject() for s in studies])


@pytest.fixture(scope="module")
def pooled(problem):
    return jax.device_get(dcm.fit_group(*problem))


@pytest.fixture(scope="module")
def split(problem, pooled):
    keys = jax.random.split(jax.random.key(0), 3)
    restart = jax.vmap(lambda key, size: dcm.regroup(key, problem[0], pooled.params.state, size))
    tried = jax.device_get(jax.jit(restart)(keys, np.array([1, 2, 3])))
    assert tried.status.tolist() == [Status.CONVERGED] * 3
    best = jax.tree.map(lambda leaf: leaf[tried.objective.argmax()], tried.params)
    return jax.device_get(dcm.fit_group(*problem, best))


def test_restarts_find_the_groups_and_the_free_energy_never_falls(pooled, split):
    labels = split.params.responsibilities.argmax(axis=1)
    np.testing.assert_array_equal(labels != labels[0], groups().labels)
    assert split.objective > pooled.objective + 3
    for fit in (pooled, split):
        assert fit.status == Status.CONVERGED and np.diff(fit.trace).min() > -1e-8


def test_steps_into_explosive_dynamics_are_undone(problem, pooled, monkeypatch):
    monkeypatch.setattr(_ascent, "expand", None)  # A second call traces nothing.
    population, subjects = problem
    loud = dataclasses.replace(subjects, y=subjects.y * np.r_[300, np.ones(11)][:, None, None])
    fit = jax.device_get(dcm.fit_group(dataclasses.replace(population, offered=1), loud))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(fit))
    assert fit.objective > fit.trace[0] and np.diff(fit.trace).min() > -1e-6


def test_the_free_energy_is_the_expected_log_joint_less_the_log_posterior(problem, split):
    """Every density is SciPy's, and the expectation is a mean over draws."""
    population, state, rng, draws = problem[0], split.params.state, np.random.default_rng(0), 1500
    (expansions, (mixture, log_precisions)), size = state, population.connections
    beliefs, _ = jax.device_get(jax.jit(_linear.infer)(population, *state))
    covs, precisions = (
        np.asarray(jax.jit(jax.vmap(from_log_cholesky))(free))
        for free in (mixture.uncertainties, mixture.tightness)
    )
    counts, nu0, ratios = mixture.root_counts**2, size + 50, np.exp(mixture.log_ratios)
    total = np.full(draws, np.sum(1 + np.log(ratios) - ratios) / 4)

    def draw(posterior, prior, arrange=lambda x: x):
        x = posterior.rvs(draws, random_state=rng)
        total[:] += prior.logpdf(arrange(x)) - posterior.logpdf(arrange(x))
        return x

    weights = draw(stats.dirichlet(0.5 + counts), stats.dirichlet([0.5] * CAPACITY), np.transpose)
    scale0 = np.diag(1 / (nu0 * np.repeat(ratios, [4, 8, 4]) / 16))
    normal, centers, tightness = stats.multivariate_normal, [], []
    for mean, cov, precision, nu in zip(mixture.means, covs, precisions, nu0 + counts, strict=True):
        centers.append(draw(normal(mean, cov), normal(np.zeros(size))))
        tightness.append(
            draw(stats.wishart(nu, precision / nu), stats.wishart(nu0, scale0), np.transpose)
        )

    for n, k in enumerate(beliefs.responsibilities.argmax(axis=1)):
        assert beliefs.responsibilities[n, k] > 0.999
        point, _, grams, pulls, squares, freedom = (field[n] for field in expansions)
        scatter = normal(cov=beliefs.covs[n, k])
        shift = scatter.rvs(draws, random_state=rng)
        total += np.log(weights[:, k]) - scatter.logpdf(shift)
        shift += (centers[k] - mixture.means[k]) @ precisions[k] @ beliefs.covs[n, k, :size]
        gap = (point + shift)[:, :size] - centers[k]
        total += np.linalg.slogdet(tightness[k] / (2 * np.pi))[1] / 2
        total -= np.einsum("di,dij,dj->d", gap, tightness[k], gap) / 2
        total += stats.norm.logpdf((point + shift)[:, size:]).sum(axis=1)
        assert freedom == len(groups().studies[n].y) - 1
        for r, shape in enumerate([1 + freedom / 2] * 2):
            posterior = stats.gamma(shape, scale=np.exp(log_precisions[n, r]) / shape)
            noise = draw(posterior, stats.gamma(1, scale=1e4))
            error = squares[r] - 2 * shift @ pulls[r] + np.sum(shift @ grams[r] * shift, axis=1)
            total += (freedom * np.log(noise / (2 * np.pi)) - noise * error) / 2
    assert stats.sem(total) < 0.25
    assert split.objective == pytest.approx(total.mean(), abs=4 * stats.sem(total))
