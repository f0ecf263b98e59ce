import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

from jaxssm import dcm
from jaxssm.dcm import _laplace
from jaxssm.numerics import Status
from tests.dcm.common import groups

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.fixture(scope="module")
def problem():
    study = groups().studies[1]
    return study.prior(), dcm.padded(study.subject())


@pytest.fixture(scope="module")
def fit(problem):
    return jax.device_get(dcm.fit(*problem))


def test_the_truth_is_recovered_and_the_free_energy_never_falls(fit):
    truth = jax.tree.map(lambda field: field[1], groups().parameters).flatten()
    errors = (fit.params.mean.flatten() - truth) / np.sqrt(np.diag(fit.params.cov))
    assert fit.status == Status.CONVERGED and np.abs(errors).max() < 3
    assert np.sqrt(np.diag(fit.params.cov))[12] < 0.15
    assert np.diff(fit.trace).min() >= 0 and fit.trace[-1] == fit.objective


def test_the_free_energy_is_the_evidence_of_the_linearised_model(problem, fit):
    (prior, subject), posterior = problem, fit.params
    mean, scans = posterior.mean.flatten(), len(subject.y)

    def signal(flat):
        return np.ravel(dcm.predict(dcm.Parameters.unflatten(flat, 2, 2), subject.design))

    slopes = (
        np.column_stack([signal(mean + h) - signal(mean - h) for h in 1e-5 * np.eye(20)]) / 2e-5
    )
    # A narrower prior on the confounds keeps the covariance well conditioned.
    cov = slopes * prior.variances @ slopes.T + 1e2 * np.kron(np.ones((scans, scans)), np.eye(2))
    cov += np.diag(np.tile(np.exp(-posterior.log_precision), scans))
    center = signal(mean) - slopes @ (mean - prior.mean.flatten())
    evidence = stats.multivariate_normal(center, cov).logpdf(subject.y.ravel()) - np.log(1e8 / 1e2)
    noise = stats.norm(6, 128**-0.5).logpdf(posterior.log_precision).sum()
    noise += np.log(2 * np.pi / (128 + scans / 2))
    assert fit.objective == pytest.approx(evidence + noise, abs=0.1)


def test_the_free_energy_has_a_gradient_that_vanishes_for_the_noise(problem, fit):
    def objective(log_precision):
        posterior = dataclasses.replace(fit.params, log_precision=log_precision)
        return dcm.free_energy(*problem, posterior)

    value, gradient = jax.jit(jax.value_and_grad(objective))(fit.params.log_precision)
    assert float(value) == pytest.approx(fit.objective, abs=0.01)
    assert np.abs(gradient).max() < 0.1


def test_a_batch_in_float32_has_a_status_for_each_subject_and_start(problem, fit):
    prior, subject = problem
    broken = eqx.tree_at(lambda s: s.y, subject, np.full_like(subject.y, np.nan))
    longer = dataclasses.replace(groups().studies[1], confounds=np.ones((80, 2)) * [1, 0]).subject()
    batch = dcm.stack([subject, broken, longer, groups().studies[0].subject(), subject])
    batch = jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, batch)
    starts = np.zeros((5, 20), np.float32)
    starts[-1] = 5  # explosive
    fits = jax.device_get(jax.jit(jax.vmap(dcm.fit, (None, 0, 0)))(prior, batch, starts))
    assert fits.objective.dtype == np.float32
    assert (fits.status == Status.NON_FINITE).tolist() == [False, True, False, False, True]
    np.testing.assert_allclose(fits.objective[[0, 2]], fit.objective, atol=0.1)
    np.testing.assert_allclose(fits.params.mean.A[2], fit.params.mean.A, atol=0.02)
    assert all(np.isfinite(leaf[[0, 2, 3, 4]]).all() for leaf in jax.tree.leaves(fits.params))


def test_masked_scans_do_not_count_and_nothing_is_traced_again(problem, fit, monkeypatch):
    monkeypatch.setattr(_laplace, "_expand", None)
    prior, subject = problem
    gap = (np.arange(80) == 30)[:, None]
    fits = [
        dcm.fit(prior, dataclasses.replace(subject, y=np.where(gap, x, subject.y), mask=~gap[:, 0]))
        for x in (np.nan, 100)
    ]
    assert float(fits[0].objective) == float(fits[1].objective) != fit.objective
    with pytest.raises(ValueError, match="mask="):
        dcm.fit(prior, dataclasses.replace(subject, y=np.where(gap, np.nan, subject.y)))


def test_many_regions_keep_to_the_leading_modes():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(50, 10))
    study = dcm.DCMStudy(y, np.arange(50) % 2, 2, a=np.ones((10, 10)), c=np.ones(10))
    prior = study.prior()
    modes = np.linalg.eigh(np.cov(y.T))[1][:, 2:]
    expected = np.kron(modes @ modes.T, modes @ modes.T) / 64
    cov = prior.basis * prior.variances @ prior.basis.T
    np.testing.assert_allclose(cov[:100, :100], expected, atol=1e-12)
    assert len(prior.variances) == 64 + 10 + 12
