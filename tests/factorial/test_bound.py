"""The objective, against dense computations that share no code with it."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from jaxssm import Source, Status, factorial
from tests.lgssm import dense

pytestmark = pytest.mark.usefixtures("quick_compile")

Y = dense.draw(dense.rotations(0.9, [0.6, 2], 2), 15)
SOURCES = [[0.1], Source(order=3), [0]]


def gaussian_over(mean, noise_cov, precision, moment):
    """The covariance of a matrix's entries, row by row, and its KL divergence from the prior."""
    prior = np.diag(np.tile(precision * np.ones(len(moment)), len(mean)))
    cov = np.linalg.inv(np.kron(np.linalg.inv(noise_cov), moment) + prior)
    energy = np.trace(prior @ cov) + mean.ravel() @ prior @ mean.ravel()
    return cov.reshape(*mean.shape * 2), (
        energy - mean.size - np.linalg.slogdet(prior @ cov)[1]
    ) / 2


def test_the_bound_equals_a_dense_computation():
    found = factorial.fit(factorial.initialize(Y, SOURCES), Y, max_iterations=6)
    model = found.params
    chain, readout = model.to_lgssm(), np.asarray(model.projection)
    cov, divergence = gaussian_over(*map(np.asarray, model._mixing))
    seen = readout.T @ np.einsum("iajb,ij->ab", cov, np.linalg.inv(model.noise_cov)) @ readout
    blocks, radius = [], np.exp(-np.pi)
    centers = dense.rotations(radius, [0.2 * np.pi], 1).transition, np.zeros((3, 3)), [[radius]]
    for n, center in enumerate(centers):
        mean, noise_cov, precision, moment = (np.asarray(part[n]) for part in model._dynamics)
        own = np.s_[: len(center), : len(center)]
        cov, cost = gaussian_over(mean[own] - center, noise_cov[own], precision[0], moment[own])
        blocks.append(np.einsum("iajb,ij->ab", cov, np.linalg.inv(noise_cov[own])))
        divergence += cost
    tilted = chain.replace(
        emission_fluctuation=seen, transition_fluctuation=scipy.linalg.block_diag(*blocks)
    )
    expected = dense.posterior(tilted, Y)
    np.testing.assert_allclose(found.objective, expected.log_likelihood - divergence, atol=1e-8)
    np.testing.assert_allclose(factorial.bound(model, Y), found.objective, atol=1e-8)
    np.testing.assert_allclose(factorial.separate(model, Y), expected.means @ readout.T, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("inference", ["ml", "map"])
def test_the_point_estimates_objectives(inference):
    start = factorial.initialize(Y, [Source(order=2)] * 2, inference=inference, noise="diagonal")
    found = factorial.fit(start, Y, max_iterations=6, accelerate=False)
    model = found.params
    expected = dense.posterior(model.to_lgssm(), Y).log_likelihood
    if inference == "map":
        density = scipy.stats.norm.logpdf
        expected += density(model.mixing, 0, model.mixing_precision**-0.5).sum()
        expected += density(model.transitions.T, 0, model.transition_precision**-0.5).sum()
    np.testing.assert_allclose(found.objective, expected, atol=1e-8)
    assert found.status == Status.ITERATION_LIMIT and np.all(np.diff(found.trace) > 0)
    assert model.noise_cov[0, 1] == 0
